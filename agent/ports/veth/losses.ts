import type { DropReason } from '../../forward/counters.ts';
import { SENDER_LINGER_MS } from '../../util/constants.ts';
import { Recurrence } from '../../util/recurrence.ts';
import { type Address, lowBitsOf } from '../../wire/ip/address.ts';
import type { EdgeGroup } from '../groups/rights.ts';
import type { SourceGaps } from '../groups/source-gaps.ts';
import type { EdgeHost } from '../pod-edge.ts';
import type { Roster } from '../roster.ts';
import { addMissed, type Backlog, type Loss, MAX_SOURCE_FLOWS } from './backlog.ts';
import { senderOf, type Veth } from './veths.ts';

const UPKEEP_MS = 1_000;

export const flowOf = (veth: Veth, group: Address): number =>
  veth.link.index * 2 ** 28 + (lowBitsOf(group) & 0x0fffffff);

/** Finds the groups to which lost packets were sent, and their place among the packets that are held. */
export class Losses {
  readonly #host: EdgeHost;
  readonly #roster: Roster;
  readonly #backlog: Backlog<Veth>;
  readonly #gaps: SourceGaps;
  /** What veths have lost, ahead of all that is held for them, before their pod was known. */
  readonly #early = new Map<Veth, Map<Address, number | undefined>>();
  /** Veths that may have lost packets to any group, and whose pods are not known yet. */
  readonly #unwatched = new Set<Veth>();
  #upkeepAtMs = 0;

  constructor(host: EdgeHost, roster: Roster, backlog: Backlog<Veth>, gaps: SourceGaps) {
    this.#host = host;
    this.#roster = roster;
    this.#backlog = backlog;
    this.#gaps = gaps;
  }

  /** Call before a pod's packet to a `Reliable` group goes on. */
  noteSending(veth: Veth, group: EdgeGroup, bySocket: boolean, readAtMs: number): void {
    const hadBySocket = veth.sentTo.get(group.config.id);
    if (hadBySocket || hadBySocket === bySocket) return;
    veth.sentTo.set(group.config.id, bySocket);
    if (bySocket && readAtMs < veth.doubtedUntilMs) this.#gaps.add(group, undefined);
    this.#host.onNewSender();
  }

  /** A packet that has been admitted to the group is dropped. */
  dropIn(group: EdgeGroup, reason: DropReason, missed: number | undefined, layer?: number): void {
    this.#count(group, reason);
    this.#gaps.add(group, missed, layer);
  }

  /** The latest packets that the veth has sent to an address are dropped. */
  drop(veth: Veth, loss: Loss, reason: DropReason): void {
    const { nowMs } = this.#host;
    const group = this.#groupOf(veth, loss.address, nowMs);
    if (group) this.#count(group, reason);
    if (veth.pod && group?.config.delivery !== 'Reliable') return;
    if (!this.#backlog.holdLoss(flowOf(veth, loss.address), loss, nowMs)) this.dropFirst(veth, loss, nowMs);
  }

  /** The same, for packets ahead of which nothing is held. */
  dropFirst(veth: Veth, { address, missed }: Loss, readAtMs: number): void {
    if (senderOf(veth, readAtMs)) {
      const group = this.#groupOf(veth, address, readAtMs);
      return group && this.#gaps.add(group, missed);
    }
    const early = this.#early.get(veth) ?? new Map<Address, number | undefined>();
    this.#early.set(veth, early);
    if (early.has(address)) early.set(address, addMissed(early.get(address), missed));
    else if (early.size < MAX_SOURCE_FLOWS) early.set(address, missed);
    else this.doubt(veth);
  }

  /** Frames of the veth may be lost that nobody has read. They are put down to the groups that it has sent to, or soon does. */
  dropUnread(veth: Veth, reason: DropReason): void {
    const { nowMs } = this.#host;
    const waiting = this.#backlog.addressesOf(veth);
    this.doubt(veth);
    for (const address of waiting) this.#backlog.holdLoss(flowOf(veth, address), { address, missed: undefined }, nowMs);
    for (const [group, member] of (veth.pod ?? veth.former?.pod)?.sends ?? []) {
      if (group.sentAtMs.has(member)) this.#count(group, reason);
      const isWaiting = waiting.some((address) => group.span.has(address));
      if (veth.sentTo.get(group.config.id) && !isWaiting) this.#gaps.add(group, undefined);
    }
  }

  /** All that is held is given up. */
  dropHeld(): void {
    for (const veth of this.#backlog.sources)
      for (const address of this.#backlog.addressesOf(veth))
        this.dropFirst(veth, { address, missed: undefined }, this.#host.nowMs);
  }

  doubt(veth: Veth, forMs = SENDER_LINGER_MS): void {
    veth.doubtedUntilMs = Math.max(veth.doubtedUntilMs, this.#host.nowMs + forMs);
  }

  /** Nobody has watched what it sent, so every group to which its pod may send is told. */
  dropUnwatched(veth: Veth): void {
    if (!veth.pod) return void this.#unwatched.add(veth);
    for (const group of veth.pod.sends.keys()) this.#gaps.add(group, undefined);
  }

  /** Whether it has lost packets, or would with this agent, of which no group can be told yet. */
  isUnexplained(veth: Veth): boolean {
    return this.#early.has(veth) || this.#unwatched.has(veth) || (!veth.pod && this.#backlog.holdsFor(veth));
  }

  /** Call when veths have been bound, before their packets are released. */
  handleBindings(): void {
    for (const veth of this.#unwatched) {
      if (veth.pod || veth.isGone) this.#unwatched.delete(veth);
      if (veth.pod) this.dropUnwatched(veth);
    }
    for (const [veth, early] of this.#early) {
      if (veth.pod || this.#roster.veths.sourceAt(veth.link.index) !== veth) this.#early.delete(veth);
      if (veth.pod) for (const [address, missed] of early) this.dropFirst(veth, { address, missed }, this.#host.nowMs);
    }
  }

  /** While a pod that has sent to a `Reliable` group lives, its node stays a source, so a receiver learns what it has missed. */
  handleTick(): void {
    const { overlay, nowMs } = this.#host;
    if (nowMs < this.#upkeepAtMs) return;
    this.#upkeepAtMs = nowMs + UPKEEP_MS;
    for (const { sentTo, pod } of this.#roster.veths.all()) {
      for (const id of pod ? sentTo.keys() : []) {
        const group = this.#roster.policy?.groups.get(id);
        if (group?.config.delivery === 'Reliable' && pod?.sends.has(group)) overlay?.prepareToSend(id);
        else sentTo.delete(id);
      }
    }
  }

  #groupOf(veth: Veth, address: Address, readAtMs: number): EdgeGroup | undefined {
    const pod = senderOf(veth, readAtMs);
    const group = pod?.groups.get(address);
    return group && pod?.sends.has(group) ? this.#roster.latest(group) : undefined;
  }

  #count({ drops }: EdgeGroup, reason: DropReason): void {
    if (!drops.has(reason)) drops.set(reason, new Recurrence());
    drops.get(reason)?.note(this.#host.nowMs);
  }
}
