import { TICK_MS } from '../../util/constants.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { GroupEntry, GroupTable } from '../groups/group-table.ts';
import type { LayerEvents } from '../groups/layer-events.ts';
import { reliableLayersOf } from '../groups/source-gaps.ts';
import type { TxLink } from '../io/tx-link.ts';
import type { Veth } from './veth.ts';
import type { Veths } from './veths.ts';

/** Writes fail while a pod ends, so they count only if its veth is still there after this long. */
const ENDING_MS = 1_000;
/** Pods have answered the first two queries by then. It is counted in ticks, which a stalled agent does not have. */
const JOIN_TICKS = 3_000 / TICK_MS;
/** A host repeats a join for a second. Until it has answered the first query, the repeat of an old join looks like a new one. */
const ANSWER_TICKS = 200 / TICK_MS;

/** Tells the pods themselves, whatever the group's delivery. */
export interface PodNotifier {
  handleRefusedPackets(veth: Veth, group: GroupEntry, count: number): void;
  handleOutage(groups: Iterable<GroupEntry>): void;
  handleMissedJoin(veth: Veth, group: GroupEntry): void;
}

/** Reports what a `Reliable` group's receivers here have missed although the group's streams are whole. */
export class ReceiverGaps {
  readonly #veths: Veths;
  readonly #groups: GroupTable;
  readonly #events: LayerEvents;
  readonly #pods: PodNotifier;
  readonly #refused = new Map<Veth, { sinceMs: number; packets: Map<GroupEntry, number> }>();
  readonly #lapsed = new WeakMap<Veth, Set<number>>();
  /** `interrupted` has the groups that were not delivered meanwhile, and `groups` those of them whose gap is yet to be reported. */
  #outage: { veths: Set<Veth>; interrupted: Set<GroupEntry>; groups: Set<number>; ticks: number } | undefined;

  constructor(veths: Veths, groups: GroupTable, events: LayerEvents, pods: PodNotifier) {
    this.#pods = pods;
    this.#veths = veths;
    this.#groups = groups;
    this.#events = events;
  }

  handleLostWrite(txLink: TxLink, address: Address, count: number, nowMs: number): void {
    const veth = this.#veths.get(txLink.interfaceIndex);
    const group = veth === txLink ? veth.groupAt(address) : undefined;
    if (veth && group) this.#pods.handleRefusedPackets(veth, group, count);
    if (!veth || !group?.isReliable) return;
    const refused = this.#refused.get(veth) ?? { sinceMs: nowMs, packets: new Map<GroupEntry, number>() };
    refused.packets.set(group, (refused.packets.get(group) ?? 0) + count);
    this.#refused.set(veth, refused);
  }

  /**
   * Nothing has been delivered for a while, and nobody knows since when. Pods were `receiving` those groups. The record of that may be
   * stale or missing, so any other counts too if a pod that is here now turns out to have joined it before.
   */
  handleOutage(receiving: number[]): void {
    const groups = this.#groups.reliable;
    const known = groups.filter(({ config, receivers }) => receivers.size > 0 || receiving.includes(config.id));
    for (const group of known) this.#announce(group, undefined);
    const ids = new Set(groups.filter((group) => !known.includes(group)).map(({ config }) => config.id));
    this.#beginOutage(this.#groups.all, ids);
  }

  /** The agent goes on exactly where the last one stopped, which it can only in `Reliable` groups. That one had notices of the `untold` left. */
  handleResumption(untold: ReadonlySet<number>): void {
    const others = this.#groups.all.filter(({ id, isReliable }) => !isReliable || untold.has(id));
    this.#beginOutage(others, new Set());
  }

  /** Joins also run out when the agent has been frozen, or its queries have not reached the pod. */
  handleLapse(veth: Veth): void {
    this.#lapsed.set(veth, new Set(veth.rights?.receives.keys().map(({ config }) => config.id)));
  }

  /** Call for a join that was not known. One that is first heard of in an answer to a query may have been made while no agent listened. */
  handleJoin(veth: Veth, address: Address, isAnswer: boolean): void {
    if (!isAnswer && (this.#outage?.ticks ?? 0) <= JOIN_TICKS - ANSWER_TICKS) return;
    const group = veth.groupAt(address);
    if (!group || !veth.rights?.receives.has(group)) return;
    const wasInterrupted = this.#outage?.veths.has(veth) && this.#outage.interrupted.has(group);
    if (wasInterrupted || this.#lapsed.has(veth)) {
      // It must not catch up on what it may have had.
      veth.joinTable.serve(address);
      this.#pods.handleMissedJoin(veth, group);
    }
    if (!group.isReliable) return;
    const { id } = group;
    const followsOutage = this.#outage?.veths.has(veth) && this.#outage.groups.delete(id);
    if (followsOutage || this.#lapsed.get(veth)?.delete(id)) this.#announce(group, undefined);
  }

  handleTick(nowMs: number): void {
    for (const [veth, { sinceMs, packets }] of this.#refused) {
      if (nowMs - sinceMs < ENDING_MS) continue;
      this.#refused.delete(veth);
      if (!veth.isGone) for (const [group, count] of packets) this.#announce(group, count);
    }
    if (this.#outage && --this.#outage.ticks === 0) this.#outage = undefined;
  }

  #beginOutage(interrupted: GroupEntry[], groups: Set<number>): void {
    this.#outage = { veths: new Set(this.#veths.all()), interrupted: new Set(interrupted), groups, ticks: JOIN_TICKS };
    this.#pods.handleOutage(interrupted);
  }

  #announce(group: GroupEntry, missed: number | undefined): void {
    for (const layer of reliableLayersOf(group))
      this.#events.announceGap(group, layer, group.config.layers.length > 1 ? undefined : missed);
  }
}
