/** This folder serves a group's `replay` to plain sockets: it keeps the live stream from a pod that has just joined, until that has caught up. */

import type { Overlay } from '../../control/overlay.ts';
import { isAnySource, isNoSource, type SourceFilter } from '../../forward/filter/sources.ts';
import type { Output, Port, PortJoin } from '../../forward/ports.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { Membership } from '../groups/membership.ts';
import type { PortHost } from '../io/host.ts';
import type { Injector } from '../io/injector.ts';
import type { Notices } from '../notices/notices.ts';
import { VethOutput } from '../veth/output.ts';
import type { Veth } from '../veth/veth.ts';
import { type LateJoin, LateJoiner, type LateJoinerListener } from './late-joiner.ts';

const NO_FILTERS: ReadonlyMap<Address, SourceFilter> = new Map();

/** Makes the outputs of each group's veths: one for each late joiner, and one for all others. */
export class LateJoiners {
  readonly #host: Pick<PortHost, 'loop' | 'slot' | 'counters'>;
  readonly #injector: Pick<Injector, 'inject'>;
  readonly #notices: Notices;
  readonly #listener: LateJoinerListener;
  readonly #byGroup = new WeakMap<GroupEntry, Map<Veth, LateJoiner>>();
  /** Those that have not caught up on everything. */
  readonly #busy = new Set<LateJoiner>();
  /** The one in which their catch-ups run. */
  #overlay: Overlay | undefined;

  constructor(
    host: Pick<PortHost, 'loop' | 'slot' | 'counters'>,
    injector: Pick<Injector, 'inject'>,
    notices: Notices,
    membership: Pick<Membership, 'updateGroup'>,
  ) {
    this.#host = host;
    this.#injector = injector;
    this.#notices = notices;
    this.#listener = {
      onGap: ({ veth, group }, layer, missed, cause) => notices.handleCatchUpGap(veth, group, layer, missed, cause),
      onLive: ({ group }) => membership.updateGroup(group),
    };
  }

  get busy(): LateJoiner[] {
    return [...this.#busy];
  }

  combine(group: GroupEntry, joins: [Port, PortJoin][]): Output[] {
    const joiners = new Map<Port, LateJoiner>();
    for (const [veth, join] of joins as [Veth, PortJoin][]) {
      const joiner = this.#joinerFor(veth, group, join);
      if (joiner) joiners.set(veth, joiner);
    }
    this.#byGroup.set(group, joiners as Map<Veth, LateJoiner>);
    const onGap = this.#notices.setJoins(group, joins, (veth) => joiners.get(veth)?.isBehind ?? false);
    const others = joins.filter(([veth]) => !joiners.has(veth));
    return [new VethOutput(this.#injector, group, others, onGap), ...joiners.values()];
  }

  /** Goes on with a catch-up of the node's last agent. Call before the pod's joins are put in force. */
  resume(veth: Veth, group: GroupEntry, join: LateJoin): void {
    const joiners = this.#byGroup.get(group) ?? new Map<Veth, LateJoiner>();
    const joiner = joiners.get(veth) ?? new LateJoiner(this.#host, veth, group, this.#listener);
    this.#byGroup.set(group, joiners.set(veth, joiner));
    joiner.joins.push(join);
    this.#busy.add(joiner);
  }

  handleTick(): void {
    const { overlay } = this.#host.slot;
    if (this.#overlay && overlay !== this.#overlay) this.cancel();
    this.#overlay = overlay;
    for (const joiner of this.#busy) {
      if (joiner.group.outputs.has(joiner)) joiner.handleTick();
      else joiner.cancel();
      if (joiner.joins.length === 0) this.#busy.delete(joiner);
    }
  }

  /** All get the live stream from here on. The caller sees to it that they hear of an outage. */
  cancel(): void {
    for (const joiner of this.#busy) joiner.cancel();
    this.#busy.clear();
  }

  /** Undefined if the veth can share the group's usual output. */
  #joinerFor(veth: Veth, group: GroupEntry, join: PortJoin): LateJoiner | undefined {
    const { filters = NO_FILTERS } = join;
    const { overlay, isResuming } = this.#host.slot;
    // A pod gets a flooded group before it joins, and without an overlay there is no history.
    const mayCatchUp = group.config.replaySeconds !== undefined && !group.span.isFlooded && overlay !== undefined;
    const added = new Map<Address, SourceFilter>();
    // Until the agent has taken over, it does not know which joins the last one has served.
    for (const [address, filter] of isResuming ? NO_FILTERS : filters) {
      const unserved = veth.joinTable.serve(address, filter);
      if (mayCatchUp && !isNoSource(unserved)) added.set(address, unserved);
    }
    const known = this.#byGroup.get(group)?.get(veth);
    const filtersSources = mayCatchUp && !filters.values().every(isAnySource);
    if (added.size === 0 && !known?.joins.length && !filtersSources) return undefined;
    const joiner = known ?? new LateJoiner(this.#host, veth, group, this.#listener);
    joiner.update(filters, added, new VethOutput(this.#injector, group, [[veth, join]]));
    if (joiner.joins.length > 0) this.#busy.add(joiner);
    return joiner;
  }
}
