import { MAX_WISHED_SOURCES } from '../core/constants.ts';
import { ANY_SOURCE, mergeSources, NO_SOURCE, type SourceFilter } from '../core/interest/sources.ts';
import type { Address } from './address.ts';
import { type GroupRecord, MEMBERSHIP_TIMEOUT_MS, RecordType } from './igmp.ts';

const MAX_GROUPS = 16_384;
/** A host may spread one list of sources over several reports (RFC 3376, 4.2.16), which follow each other at once. */
const CONTINUATION_MS = 50;

interface Membership {
  filter: SourceFilter;
  /** When its sources were last listed in full. */
  listedAtMs: number;
  expiresAtMs: number;
}

function filterAfter({ type, sources: listed }: GroupRecord, old: SourceFilter, continues: boolean): SourceFilter {
  const sources = new Set(listed);
  const named = { isExclude: false, sources };
  if (type === RecordType.allow) return mergeSources(old, named);
  if (type === RecordType.block)
    return { ...old, sources: old.sources[old.isExclude ? 'union' : 'difference'](sources) };
  if (type === RecordType.isExclude || type === RecordType.toExclude) return { isExclude: true, sources };
  return continues && sources.size > 0 ? mergeSources(old, named) : named;
}

const isSame = (a: SourceFilter, b: SourceFilter): boolean =>
  a.isExclude === b.isExclude && a.sources.size === b.sources.size && a.sources.isSubsetOf(b.sources);

/**
 * The groups that one pod has joined, with their source filters. A veth has one host behind it, so its reports are the whole truth,
 * and a leave needs no query. A filter that names too many sources counts as none, and the pod's kernel still applies it.
 */
export class Memberships {
  readonly #byGroup = new Map<Address, Membership>();

  *all(): Generator<[Address, SourceFilter]> {
    for (const [group, { filter }] of this.#byGroup) yield [group, filter];
  }

  has(group: Address): boolean {
    return this.#byGroup.has(group);
  }

  apply(record: GroupRecord, nowMs: number): 'changed' | 'same' | 'overLimit' {
    const { type, group } = record;
    if (type < RecordType.isInclude || type > RecordType.block) return 'same';
    const known = this.#byGroup.get(group);
    const { filter: old = NO_SOURCE, listedAtMs = Number.NEGATIVE_INFINITY } = known ?? {};
    const exact = filterAfter(record, old, nowMs - listedAtMs < CONTINUATION_MS);
    const filter = exact.sources.size > MAX_WISHED_SOURCES ? ANY_SOURCE : exact;
    const isList = type === RecordType.isInclude || type === RecordType.toInclude;
    if (isSame(filter, NO_SOURCE)) this.#byGroup.delete(group);
    else if (!known && this.#byGroup.size >= MAX_GROUPS) return 'overLimit';
    else
      this.#byGroup.set(group, {
        filter,
        listedAtMs: isList ? nowMs : Number.NEGATIVE_INFINITY,
        expiresAtMs: nowMs + MEMBERSHIP_TIMEOUT_MS,
      });
    return isSame(filter, old) ? 'same' : 'changed';
  }

  /** Returns whether any has run out. */
  expire(nowMs: number): boolean {
    const before = this.#byGroup.size;
    for (const [group, { expiresAtMs }] of this.#byGroup) if (nowMs >= expiresAtMs) this.#byGroup.delete(group);
    return this.#byGroup.size < before;
  }
}
