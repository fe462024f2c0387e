import type { DropReason } from '../../forward/counters.ts';
import { groupAt } from '../../forward/pipeline.ts';
import { SENDER_LINGER_MS } from '../../util/constants.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { Senders } from '../groups/senders.ts';
import { addMissed, type SourceGaps } from '../groups/source-gaps.ts';
import type { PortHost } from '../io/host.ts';
import { type Backlog, type FlowKey, type Loss, MAX_SOURCE_FLOWS } from './backlog.ts';
import type { Veth } from './veth.ts';
import type { Veths } from './veths.ts';

const UPKEEP_MS = 1_000;

/** A group that promises order does so across all its addresses. In any other, one address does not hold up the next. */
export function flowKeyOf({ rights, former }: Veth, address: Address): FlowKey {
  const groups = (rights ?? former?.rights)?.groups;
  const group = groups && groupAt(groups, address);
  return group?.config.delivery && group.config.delivery !== 'BestEffort' ? group : address;
}

/** Finds the groups to which lost packets were sent, and their place among the packets that are held. */
export class Losses {
  readonly #host: Pick<PortHost, 'loop' | 'slot' | 'counters'>;
  readonly #veths: Veths;
  readonly #groups: ReadonlyMap<number, GroupEntry>;
  readonly #senders: Senders;
  readonly #backlog: Backlog<Veth>;
  readonly #gaps: SourceGaps;
  /** What veths have lost, ahead of all that is held for them, before their pod was known. */
  readonly #early = new Map<Veth, Map<Address, number | undefined>>();
  /** Veths that may have lost packets to any group, and whose pods are not known yet. */
  readonly #unwatched = new Set<Veth>();
  #upkeepAtMs = 0;

  constructor(
    host: Pick<PortHost, 'loop' | 'slot' | 'counters'>,
    veths: Veths,
    groups: ReadonlyMap<number, GroupEntry>,
    backlog: Backlog<Veth>,
    gaps: SourceGaps,
    senders: Senders,
  ) {
    this.#host = host;
    this.#veths = veths;
    this.#groups = groups;
    this.#senders = senders;
    this.#backlog = backlog;
    this.#gaps = gaps;
  }

  /** The latest packets that the veth has sent to an address are dropped. */
  drop(veth: Veth, loss: Loss, reason: DropReason): void {
    const { nowMs } = this.#host.loop;
    const group = this.#groupOf(veth, loss.address, nowMs);
    if (group) this.#senders.noteDrop(group, reason);
    if (group && veth.rights) veth.counters.sent(group, veth.rights).drop(reason);
    if (veth.rights && !group?.isReliable) return;
    if (!this.#backlog.holdLoss(veth, loss, nowMs)) this.dropFirst(veth, loss, nowMs);
  }

  /** The same, for packets ahead of which nothing is held. */
  dropFirst(veth: Veth, { address, missed }: Loss, readAtMs: number): void {
    if (veth.rightsAt(readAtMs)) {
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
    const { nowMs } = this.#host.loop;
    const waiting = this.#backlog.addressesOf(veth);
    this.doubt(veth);
    for (const address of waiting) this.#backlog.holdLoss(veth, { address, missed: undefined }, nowMs);
    const rights = veth.rights ?? veth.former?.rights;
    const waitingGroups = new Set(waiting.map((address) => rights && groupAt(rights.groups, address)));
    for (const group of rights?.sends ?? []) {
      if (rights && group.sentAtMs.has(rights.senderName(group))) this.#senders.noteDrop(group, reason);
      if (veth.sentTo.get(group.id) && !waitingGroups.has(group)) this.#gaps.add(group, undefined);
    }
  }

  /** The kernel has dropped a run unread. Its group is unknown, so it is put down to those that its sender is busy with. */
  dropUnreadRun(sender: Veth | undefined): void {
    const { sends = [], senderName } = sender?.rights ?? {};
    for (const group of sends) {
      const name = senderName?.(group) ?? '';
      if (group.sentAtMs.has(name)) this.#senders.noteLostRun(group, name);
    }
    for (const veth of sender ? [sender] : this.#veths.all().filter(({ sendsRuns }) => sendsRuns))
      this.dropUnread(veth, 'segmentationUnsupported');
    this.#host.counters.drops.segmentationUnsupported++;
  }

  /** All that is held is given up. */
  dropHeld(): void {
    for (const veth of this.#backlog.sources)
      for (const address of this.#backlog.addressesOf(veth))
        this.dropFirst(veth, { address, missed: undefined }, this.#host.loop.nowMs);
  }

  doubt(veth: Veth, forMs = SENDER_LINGER_MS): void {
    veth.doubtedUntilMs = Math.max(veth.doubtedUntilMs, this.#host.loop.nowMs + forMs);
  }

  /** Nobody has watched what it sent, so every group to which its pod may send is told. */
  dropUnwatched(veth: Veth): void {
    if (!veth.rights) return void this.#unwatched.add(veth);
    for (const group of veth.rights.sends) this.#gaps.add(group, undefined);
  }

  /** Whether it has lost packets, or would with this agent, of which no group can be told yet. */
  isUnexplained(veth: Veth): boolean {
    return this.#early.has(veth) || this.#unwatched.has(veth) || (!veth.rights && this.#backlog.holdsFor(veth));
  }

  /** Call when veths have been bound, before their packets are released. */
  handleBindings(): void {
    this.#backlog.rekey();
    for (const veth of this.#unwatched) {
      if (veth.rights || veth.isGone) this.#unwatched.delete(veth);
      if (veth.rights) this.dropUnwatched(veth);
    }
    for (const [veth, early] of this.#early) {
      if (veth.rights || this.#veths.sourceAt(veth.link.index) !== veth) this.#early.delete(veth);
      if (veth.rights)
        for (const [address, missed] of early) this.dropFirst(veth, { address, missed }, this.#host.loop.nowMs);
    }
  }

  /** While a pod that has sent to a `Reliable` group lives, its node stays a source, so a receiver learns what it has missed. */
  handleTick(): void {
    const [{ overlay }, { nowMs }] = [this.#host.slot, this.#host.loop];
    if (nowMs < this.#upkeepAtMs) return;
    this.#upkeepAtMs = nowMs + UPKEEP_MS;
    for (const { sentTo, rights } of this.#veths.all()) {
      for (const id of rights ? sentTo.keys() : []) {
        const group = this.#groups.get(id);
        if (group?.isReliable && rights?.sends.has(group)) overlay?.prepareToSend(id);
        else sentTo.delete(id);
      }
    }
  }

  #groupOf(veth: Veth, address: Address, readAtMs: number): GroupEntry | undefined {
    const rights = veth.rightsAt(readAtMs);
    const group = rights && groupAt(rights.groups, address);
    return group && rights.sends.has(group) ? (this.#groups.get(group.id) ?? group) : undefined;
  }
}
