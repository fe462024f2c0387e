import type { CatchUp } from '../../delivery/catch-up/catch-up.ts';
import type { CatchUpGapCause, CatchUpSink, CatchUpStart } from '../../delivery/catch-up/sink.ts';
import {
  complementOf,
  isNoSource,
  mergeSources,
  NO_SOURCE,
  passes,
  type SourceFilter,
  withoutSources,
} from '../../forward/filter/sources.ts';
import { isDeliverable } from '../../forward/pipeline.ts';
import type { Output, Port } from '../../forward/ports.ts';
import { Order } from '../../forward/qos.ts';
import { CATCH_UP } from '../../util/constants.ts';
import { LayerBits } from '../../wire/frame.ts';
import type { Address } from '../../wire/ip/address.ts';
import { destinationOf, sourceOf } from '../../wire/ip/ip.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { PortHost } from '../io/host.ts';
import type { Veth } from '../veth/veth.ts';

type AddressFilters = ReadonlyMap<Address, SourceFilter>;

/** Addresses and sources that a pod has joined together. Their live packets are kept from it until it has caught up. */
export interface LateJoin extends CatchUpStart {
  readonly filters: Map<Address, SourceFilter>;
  readonly startsAtMs: number;
  catchUp?: CatchUp | undefined;
}

export interface LateJoinerListener {
  onGap(joiner: LateJoiner, layer: number, missed: number | undefined, cause: CatchUpGapCause): void;
  onLive(joiner: LateJoiner): void;
}

function covers(filters: AddressFilters, packet: Buffer, start: number): boolean {
  const filter = filters.get(destinationOf(packet, start));
  return filter !== undefined && passes(filter, sourceOf(packet, start));
}

function subtract(filters: Map<Address, SourceFilter>, takenOf: (address: Address) => SourceFilter | undefined): void {
  for (const [address, filter] of filters) {
    const taken = takenOf(address);
    const left = taken ? withoutSources(filter, taken) : filter;
    if (isNoSource(left)) filters.delete(address);
    else filters.set(address, left);
  }
}

/**
 * The output of one pod that is catching up on some of a group. It also serves a pod that filters sources, whose kernel would take the
 * live packets of a further source as soon as a socket had joined it.
 */
export class LateJoiner implements Output {
  readonly order = Order.source;
  readonly veth: Veth;
  readonly group: GroupEntry;
  joins: LateJoin[] = [];
  readonly #host: Pick<PortHost, 'loop' | 'slot' | 'counters'>;
  readonly #listener: LateJoinerListener;
  #filters: AddressFilters = new Map();
  #output: Output | undefined;

  constructor(
    host: Pick<PortHost, 'loop' | 'slot' | 'counters'>,
    veth: Veth,
    group: GroupEntry,
    listener: LateJoinerListener,
  ) {
    this.#host = host;
    this.veth = veth;
    this.group = group;
    this.#listener = listener;
  }

  /** It gets nothing of the live stream yet. */
  get isBehind(): boolean {
    const live = new Map(this.#filters);
    for (const { filters } of this.joins) subtract(live, (address) => filters.get(address));
    return live.size === 0;
  }

  /** The pod has joined `filters`, of which `added` are new, and `output` writes into its veth alone. */
  update(filters: AddressFilters, added: AddressFilters, output: Output): void {
    this.#filters = filters;
    this.#output = output;
    for (const join of this.joins) {
      subtract(join.filters, (address) => complementOf(filters.get(address)));
      subtract(join.filters, (address) => added.get(address));
    }
    this.#drop(({ filters: left }) => left.size === 0);
    if (added.size > 0) this.#add(added);
  }

  write(packet: Buffer, start: number, length: number, flags: number, layer: number, from: Port | undefined): void {
    if (!covers(this.#filters, packet, start)) return;
    for (const { filters } of this.joins) if (covers(filters, packet, start)) return;
    this.#output?.write(packet, start, length, flags, layer, from);
  }

  /** Starts the catch-ups whose time has come. */
  handleTick(): void {
    const { loop, slot } = this.#host;
    for (const join of this.joins.slice(0, CATCH_UP.maxOfJoiner)) {
      if (join.catchUp || loop.nowMs < join.startsAtMs) continue;
      join.catchUp = this.veth.limits.startCatchUp(() =>
        slot.overlay?.catchUp(this.group.id, this.#sinkOf(join), join),
      );
    }
  }

  /** The pod gets the live stream from here on. */
  cancel(): void {
    this.#drop(() => true);
  }

  /** What is joined before a catch-up starts goes with it. */
  #add(added: AddressFilters): void {
    const { nowMs } = this.#host.loop;
    const last = this.joins.at(-1);
    if (last && !last.catchUp && !last.positions) {
      for (const [address, filter] of added)
        last.filters.set(
          address,
          mergeSources(filter, last.filters.get(address) ?? NO_SOURCE, Number.POSITIVE_INFINITY),
        );
      return;
    }
    // A new pod joins a moment before it is known.
    const [first] = added.keys();
    const reportedAtMs = this.veth.joinTable.sinceMs(first as Address) ?? nowMs;
    const joinedAtMs = nowMs - reportedAtMs < CATCH_UP.bindingMs ? reportedAtMs : nowMs;
    const sinceMs = joinedAtMs - 1_000 * (this.group.config.replaySeconds ?? 0);
    this.joins.push({ filters: new Map(added), sinceMs, startsAtMs: nowMs + CATCH_UP.gatherMs });
  }

  #drop(isOver: (join: LateJoin) => boolean): void {
    for (const join of this.joins.filter(isOver)) join.catchUp?.cancel();
    this.joins = this.joins.filter((join) => !isOver(join));
  }

  #sinkOf(join: LateJoin): CatchUpSink {
    const { veth, group } = this;
    const isServed = (): boolean => group.outputs.has(this);
    return {
      order: this.order,
      layers: LayerBits.layers,
      isPaced: true,
      get hasRoom(): boolean {
        return isServed();
      },
      write: (packet, start, length, flags, layer, isLocal) => {
        if (!isDeliverable(group, this.#host.counters, packet, start, length, flags)) return false;
        const source = sourceOf(packet, start);
        const isOwn = isLocal && (veth.addresses.includes(source) || veth.rights?.addresses.includes(source));
        if (isOwn || !covers(join.filters, packet, start)) return false;
        this.#host.counters.packets.replayed++;
        this.#output?.write(packet, start, length, flags, layer, undefined);
        return true;
      },
      writeGap: (layer, missed, cause) => this.#listener.onGap(this, layer, missed, cause),
      goLive: () => {
        this.#drop((each) => each === join);
        this.#listener.onLive(this);
      },
    };
  }
}
