import { BurstLimiter } from '../../delivery/burst-limiter.ts';
import { Pacer } from '../../delivery/pacer.ts';
import { ByteLimit, Fifo } from '../../util/fifo.ts';
import type { Address } from '../../wire/ip/address.ts';
import { addMissed } from '../groups/source-gaps.ts';

/** A pod's address reaches the agent through the kubelet, the API server and the operator, which can take seconds. */
export const HOLD_MS = 10_000;

/** It takes 60,000 full datagrams. */
const MAX_SOURCE_BYTES = 96 * 2 ** 20;
export const MAX_SOURCE_FLOWS = 1_024;
const MAX_BYTES = 128 * 2 ** 20;
const BOOKKEEPING_BYTES = 128;
/** A flow catches up in twice the time that it has waited. A receiver's default socket buffer holds about 90 full-sized datagrams. */
const PACING = { speed: 1.5, perMs: 4, burst: 16, arrearsMs: 200 };

/** Packets to an address that will never be sent, and how many if that is known. */
export interface Loss {
  address: Address;
  missed: number | undefined;
}

export interface Held {
  /** A loss stands in the place of its packets. */
  readonly item: Buffer | Loss;
  readonly flags: number;
  readonly heldAtMs: number;
  /** Rises with each that is held. */
  readonly serial: number;
}

/** A source's packets with one key stay in order. */
export type FlowKey = Address | object;

interface Flow {
  /** That of its first packet. */
  readonly address: Address;
  readonly queue: Fifo<Held>;
  readonly pacer: Pacer;
  readonly ceiling: BurstLimiter;
}

/** What is held for one source. */
interface Usage {
  readonly limit: ByteLimit;
  flows: Map<FlowKey, Flow>;
}

export interface Releaser<Source> {
  /** Returns false to leave it where it is. */
  route(source: Source, held: Held): boolean;
  expire(source: Source, held: Held): void;
}

const newFlow = (address: Address, limit: ByteLimit): Flow => ({
  address,
  queue: new Fifo(limit),
  pacer: new Pacer(PACING),
  ceiling: new BurstLimiter(),
});

function append({ queue, ceiling }: Flow, held: Held): void {
  const { item, heldAtMs } = held;
  if (!('missed' in item)) ceiling.note(heldAtMs, 1);
  queue.push(held, BOOKKEEPING_BYTES + ('missed' in item ? 0 : item.length));
}

/** Empties the flows into a new one, in the order in which their packets came. */
function merge(flows: Flow[], limit: ByteLimit): Flow {
  const merged = newFlow((flows[0] as Flow).address, limit);
  const all: Held[] = [];
  for (const { queue } of flows) for (let held = queue.shift(); held; held = queue.shift()) all.push(held);
  for (const held of all.sort((a, b) => a.serial - b.serial)) append(merged, held);
  return merged;
}

/** Keeps packets, in order, until their pod is known and their node is on the tree, then lets them go gently. */
export class Backlog<Source> {
  readonly #keyOf: (source: Source, address: Address) => FlowKey;
  readonly #usage = new Map<Source, Usage>();
  readonly #limit = new ByteLimit(MAX_BYTES);
  #serial = 0;

  constructor(keyOf: (source: Source, address: Address) => FlowKey = (_source, address) => address) {
    this.#keyOf = keyOf;
  }

  get isEmpty(): boolean {
    return this.#usage.size === 0;
  }

  get sources(): Source[] {
    return [...this.#usage.keys()];
  }

  /** Whether a packet to that address would have to wait behind others. */
  has(source: Source, address: Address): boolean {
    return this.#flowOf(source, address) !== undefined;
  }

  holdsFor(source: Source): boolean {
    return this.#usage.has(source);
  }

  /** One for each flow. */
  addressesOf(source: Source): Address[] {
    return [...(this.#usage.get(source)?.flows.values() ?? [])].map(({ address }) => address);
  }

  /** Copies the packet. Returns false if there is no room. */
  hold(source: Source, address: Address, packet: Buffer, flags: number, nowMs: number): boolean {
    const usage = this.#usage.get(source) ?? { limit: new ByteLimit(MAX_SOURCE_BYTES, this.#limit), flows: new Map() };
    const key = this.#keyOf(source, address);
    let flow = usage.flows.get(key);
    if (!usage.limit.fits(BOOKKEEPING_BYTES + packet.length) || (!flow && usage.flows.size >= MAX_SOURCE_FLOWS))
      return false;
    if (!flow) {
      flow = newFlow(address, usage.limit);
      usage.flows.set(key, flow);
      this.#usage.set(source, usage);
    }
    append(flow, { item: Buffer.from(packet), flags, heldAtMs: nowMs, serial: this.#serial++ });
    return true;
  }

  /** Puts a loss behind its flow's packets. Returns false if that has none. */
  holdLoss(source: Source, loss: Loss, nowMs: number): boolean {
    const flow = this.#flowOf(source, loss.address);
    const last = flow?.queue.last?.item;
    if (!flow || !last) return false;
    if ('missed' in last) last.missed = addMissed(last.missed, loss.missed);
    else append(flow, { item: loss, flags: 0, heldAtMs: nowMs, serial: this.#serial++ });
    return true;
  }

  /** Call when keys may have changed. Flows that have come to share one are merged. */
  rekey(): void {
    for (const [source, usage] of this.#usage) {
      const byKey = Map.groupBy(usage.flows.values(), ({ address }) => this.#keyOf(source, address));
      usage.flows = new Map(
        byKey.entries().map(([key, flows]) => [key, flows.length > 1 ? merge(flows, usage.limit) : (flows[0] as Flow)]),
      );
    }
  }

  /** Offers each flow's oldest packets. Returns true if a flow is moving, and should be released again in a millisecond. */
  release(nowMs: number, releaser: Releaser<Source>): boolean {
    let moving = false;
    for (const [source, { flows }] of this.#usage) {
      for (const [key, { pacer, ceiling, queue }] of flows) {
        for (let held = queue.first; held; held = queue.first) {
          const isDue = ceiling.allows(nowMs) && pacer.allows(held.heldAtMs, nowMs);
          moving ||= !isDue;
          if (!isDue) break;
          if (releaser.route(source, held)) {
            pacer.spend(1);
            ceiling.spend(1);
          } else if (nowMs - held.heldAtMs >= HOLD_MS) releaser.expire(source, held);
          else break;
          queue.shift();
        }
        if (!queue.first) flows.delete(key);
      }
      if (flows.size === 0) this.#usage.delete(source);
    }
    return moving;
  }

  #flowOf(source: Source, address: Address): Flow | undefined {
    return this.#usage.get(source)?.flows.get(this.#keyOf(source, address));
  }
}
