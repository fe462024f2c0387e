import type { DropReason } from '../../forward/counters.ts';
import type { MemberCounters, PortCounters } from '../../forward/ports.ts';
import type { DropCounts, GroupCounters, GroupCounterTable, Volume } from '../counters/group-counters.ts';
import type { GroupEntry } from './group-table.ts';
import type { PodRights } from './rights.ts';

export type Direction = 'sent' | 'delivered';

/** What one pod has sent to one group, or got from it. Each count goes to the group's row too, so nothing has to add pods up. */
export class PodGroupCounters implements MemberCounters, Volume {
  packets = 0;
  bytes = 0;
  readonly drops: DropCounts = {};
  /** The name under which reports list the pod. */
  readonly member: string;
  readonly direction: Direction;
  readonly row: GroupCounters;
  /** Those from which `member` and `row` follow. */
  rights: PodRights;
  readonly #total: Volume;

  constructor(member: string, direction: Direction, row: GroupCounters, rights: PodRights) {
    this.member = member;
    this.direction = direction;
    this.row = row;
    this.rights = rights;
    this.#total = row[direction];
  }

  add(packets: number, bytes: number): void {
    this.packets += packets;
    this.bytes += bytes;
    this.#total.packets += packets;
    this.#total.bytes += bytes;
  }

  drop(reason: DropReason, count = 1): void {
    this.drops[reason] = (this.drops[reason] ?? 0) + count;
    this.row.drop(reason, count);
  }
}

/** The counters of one veth, for the groups that its pod has used. */
export class PodCounters implements PortCounters {
  readonly #table: GroupCounterTable;
  readonly #sent = new Map<GroupEntry, PodGroupCounters>();
  readonly #delivered = new Map<GroupEntry, PodGroupCounters>();
  #pruneAtSize = 16;

  constructor(table: GroupCounterTable) {
    this.#table = table;
  }

  all(): [GroupEntry, PodGroupCounters][] {
    return [...this.#sent, ...this.#delivered];
  }

  sent(group: GroupEntry, rights: PodRights): PodGroupCounters {
    const known = this.#sent.get(group);
    return known?.rights === rights ? known : this.#renew(this.#sent, 'sent', group, rights);
  }

  delivered(group: GroupEntry, rights: PodRights): PodGroupCounters {
    const known = this.#delivered.get(group);
    return known?.rights === rights ? known : this.#renew(this.#delivered, 'delivered', group, rights);
  }

  #renew(
    entries: Map<GroupEntry, PodGroupCounters>,
    direction: Direction,
    group: GroupEntry,
    rights: PodRights,
  ): PodGroupCounters {
    // The host's port has no sender's name for a group that its pods may only receive.
    const member = (direction === 'sent' && rights.senderName(group)) || rights.receiverName(group);
    const [, foreign] = member.split('/').reverse();
    const row = this.#table.in(group, foreign ?? group.config.namespace);
    const known = entries.get(group);
    if (known?.member === member && known.row === row) return Object.assign(known, { rights });
    if (this.#sent.size + this.#delivered.size >= this.#pruneAtSize) this.#prune(rights);
    const fresh = new PodGroupCounters(member, direction, row, rights);
    entries.set(group, fresh);
    return fresh;
  }

  /** Forgets the groups in which the pod takes no part any more. The rows keep what was counted. */
  #prune(rights: PodRights): void {
    for (const entries of [this.#sent, this.#delivered])
      for (const [group, counters] of entries)
        if (counters.rights !== rights && !rights.sends.has(group) && !rights.receives.has(group))
          entries.delete(group);
    this.#pruneAtSize = 16 + 2 * (this.#sent.size + this.#delivered.size);
  }
}
