/** This folder holds the counters of each group, from which come the operator's group metrics and `top`. */

import type { GroupConfig } from '../../../bus/config.ts';
import type { CounterSnapshot, GroupCounts } from '../../../bus/counters.ts';
import type { DropReason } from '../../forward/counters.ts';
import { RunMap } from '../../util/collections.ts';

/** A row whose group has left the config stays until it has not changed for this long, so that the operator can collect it. */
const LINGER_MS = 3_600_000;
const REVIEW_MS = 60_000;
/** A relay takes the ids of groups from other nodes' frames. */
const MAX_GROUPS = 65_536;

/** Datagrams, and their bytes with the IP header. */
export class Volume {
  packets = 0;
  bytes = 0;
}

type ConfiguredGroup = { readonly id: number; readonly config: GroupConfig };

export type DropCounts = Partial<Record<DropReason, number>>;

/** What this node has counted of one group, or of one namespace's import of it. */
export class GroupCounters {
  readonly sent = new Volume();
  readonly delivered = new Volume();
  readonly drops: DropCounts = {};
  readonly gaps = { guaranteed: 0, other: 0 };
  crossZoneBytes = 0;
  repairs = 0;
  readonly row: number;
  readonly group: number;
  /** `namespace/name` */
  readonly importer: string | undefined;
  /** Its counts when they were last seen to change. */
  idle = { counts: '', sinceMs: 0 };

  constructor(row: number, group: number, importer?: string) {
    this.row = row;
    this.group = group;
    this.importer = importer;
  }

  get counts(): GroupCounts {
    const { sent, delivered, gaps } = this;
    const counts: GroupCounts = { ...this.drops };
    if (sent.bytes) counts.sentBytes = sent.bytes;
    if (sent.packets) counts.sentPackets = sent.packets;
    if (delivered.bytes) counts.deliveredBytes = delivered.bytes;
    if (delivered.packets) counts.deliveredPackets = delivered.packets;
    if (this.crossZoneBytes) counts.crossZoneBytes = this.crossZoneBytes;
    if (this.repairs) counts.repairs = this.repairs;
    if (gaps.guaranteed) counts.guaranteedGaps = gaps.guaranteed;
    if (gaps.other) counts.otherGaps = gaps.other;
    return counts;
  }

  drop(reason: DropReason, count = 1): void {
    this.drops[reason] = (this.drops[reason] ?? 0) + count;
  }
}

/** The counters of all groups. They outlast pods, trees and the group's entry in the group table. */
export class GroupCounterTable {
  readonly #owners = new RunMap<GroupCounters>();
  readonly #importers = new Map<string, GroupCounters>();
  /** Takes what no row may. */
  readonly #discarded = new GroupCounters(0, 0);
  #lastRow = 0;
  #reviewAtMs = 0;

  all(): GroupCounters[] {
    return [...this.#owners.values(), ...this.#importers.values()];
  }

  /** The row of the group's own namespace, which also has all that happens between nodes. */
  of(group: number): GroupCounters {
    let counters = this.#owners.get(group);
    if (counters) return counters;
    if (this.#owners.size >= MAX_GROUPS) return this.#discarded;
    counters = new GroupCounters(++this.#lastRow, group);
    this.#owners.set(group, counters);
    return counters;
  }

  /** The row for the pods of that namespace. */
  in({ id, config }: ConfiguredGroup, namespace: string): GroupCounters {
    if (namespace === config.namespace) return this.of(id);
    const name = config.imports?.find((each) => each.namespace === namespace)?.name;
    if (name === undefined) return this.#discarded;
    const key = `${id} ${namespace}/${name}`;
    const counters = this.#importers.get(key) ?? new GroupCounters(++this.#lastRow, id, `${namespace}/${name}`);
    this.#importers.set(key, counters);
    return counters;
  }

  /** Those that have counted something. */
  rows(): CounterSnapshot['rows'] {
    return this.all()
      .map(({ row, group, importer, counts }) => ({ row, group, importer, counts }))
      .filter(({ counts }) => Object.keys(counts).length > 0);
  }

  expire(groups: ReadonlyMap<number, ConfiguredGroup>, nowMs: number): void {
    if (nowMs < this.#reviewAtMs) return;
    this.#reviewAtMs = nowMs + REVIEW_MS;
    for (const table of [this.#owners, this.#importers] as Map<unknown, GroupCounters>[]) {
      for (const [key, counters] of table) {
        const counts = nameOf(counters, groups) ? '' : JSON.stringify(counters.counts);
        if (counts === '' || counts !== counters.idle.counts) counters.idle = { counts, sinceMs: nowMs };
        else if (nowMs - counters.idle.sinceMs >= LINGER_MS) table.delete(key);
      }
    }
  }
}

/** The MulticastGroup that a row is about, if the config lists it. */
export function nameOf(
  { group, importer }: GroupCounters,
  groups: ReadonlyMap<number, ConfiguredGroup>,
): { namespace: string; name: string } | undefined {
  const config = groups.get(group)?.config;
  return importer ? config?.imports?.find(({ namespace, name }) => `${namespace}/${name}` === importer) : config;
}
