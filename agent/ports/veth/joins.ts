import {
  ANY_SOURCE,
  mergeSources,
  NO_SOURCE,
  type SourceFilter,
  withoutSources,
} from '../../forward/filter/sources.ts';
import type { Address } from '../../wire/ip/address.ts';
import { type GroupRecord, MEMBERSHIP_TIMEOUT_MS, RecordType } from '../../wire/ip/igmp.ts';

const MAX_GROUPS = 16_384;
const MAX_SOURCES = { ofGroup: 1_024, ofPod: 262_144 };
/**
 * A host may spread one list of sources over several reports (RFC 3376, 4.2.16). Until an answer to a query is complete, it only
 * adds sources. A change of mode takes effect at once, so its parts must follow closely.
 */
const CONTINUATION_MS = { answer: 1_000, change: 50 };

interface JoinState {
  filter: SourceFilter;
  /** The sources of a list that may not be complete yet, and when its last part came. */
  listing: { filter: SourceFilter; atMs: number } | undefined;
  /** The filter with which the pod has last been given the group, by this agent or an earlier one. */
  served: SourceFilter;
  sinceMs: number;
  expiresAtMs: number;
}

function filterAfter({ type, sources: listed }: GroupRecord, old: SourceFilter, continues: boolean): SourceFilter {
  // Most records name no source, and these need no set.
  if (listed.length === 0 && type !== RecordType.allow && type !== RecordType.block)
    return type === RecordType.isExclude || type === RecordType.toExclude ? ANY_SOURCE : NO_SOURCE;
  const sources = new Set(listed);
  if (type === RecordType.block)
    return { ...old, sources: old.sources[old.isExclude ? 'union' : 'difference'](sources) };
  if (type === RecordType.isExclude || type === RecordType.toExclude) return { isExclude: true, sources };
  const named = { isExclude: false, sources };
  const adds = type === RecordType.allow || continues;
  return adds ? mergeSources(old, named, Number.POSITIVE_INFINITY) : named;
}

function stateAfter(record: GroupRecord, known: JoinState | undefined, nowMs: number): JoinState {
  const { type } = record;
  const { filter = NO_SOURCE, served = NO_SOURCE, listing } = known ?? {};
  const isAnswer = type === RecordType.isInclude;
  const continues = listing !== undefined && nowMs - listing.atMs < CONTINUATION_MS[isAnswer ? 'answer' : 'change'];
  const listed = filterAfter(record, listing?.filter ?? NO_SOURCE, continues);
  const isAmendment = type === RecordType.allow || type === RecordType.block;
  const atMs = isAnswer || type === RecordType.toInclude ? nowMs : isAmendment ? listing?.atMs : undefined;
  return {
    filter: filterAfter(record, filter, isAnswer || continues),
    listing: atMs === undefined ? undefined : { filter: listed, atMs },
    // The rest of an answer names no new sources.
    served: isAnswer && continues && served !== NO_SOURCE ? ANY_SOURCE : served,
    sinceMs: known?.sinceMs ?? nowMs,
    expiresAtMs: nowMs + MEMBERSHIP_TIMEOUT_MS,
  };
}

const sourcesIn = (state: JoinState | undefined): number =>
  Math.max(state?.filter.sources.size ?? 0, state?.listing?.filter.sources.size ?? 0);

const isSame = (a: SourceFilter, b: SourceFilter): boolean =>
  a === b || (a.isExclude === b.isExclude && a.sources.size === b.sources.size && a.sources.isSubsetOf(b.sources));

/**
 * The groups that one pod has joined, with their source filters. A veth has one host behind it, so its reports are the whole truth,
 * and a leave needs no query. A filter that names too many sources counts as none, and the pod's kernel still applies it.
 */
export class JoinTable {
  readonly #byGroup = new Map<Address, JoinState>();
  /** Joins that no report tells of: those of hostNetwork programs on the node's own interfaces. */
  #unreported = new Map<Address, Pick<JoinState, 'filter' | 'served' | 'sinceMs'>>();
  /** How a new one of those counts as served. The first that are read may have been, by an earlier agent. */
  #servedAtFirst = ANY_SOURCE;
  #sources = 0;
  /** Records that have named too many sources. */
  widened = 0;
  /** It rises with each new join. */
  revision = 0;

  *all(): Generator<[Address, SourceFilter]> {
    for (const [group, { filter }] of this.#byGroup) {
      const other = this.#unreported.get(group)?.filter;
      yield [group, other ? mergeSources(filter, other, Number.POSITIVE_INFINITY) : filter];
    }
    for (const [group, { filter }] of this.#unreported) if (!this.#byGroup.has(group)) yield [group, filter];
  }

  *allReported(): Generator<[Address, SourceFilter]> {
    for (const [group, { filter }] of this.#byGroup) yield [group, filter];
  }

  has(group: Address): boolean {
    return this.#byGroup.has(group) || this.#unreported.has(group);
  }

  /** The filter that the veth's own far end has asked for. */
  reported(group: Address): SourceFilter | undefined {
    return this.#byGroup.get(group)?.filter;
  }

  /** Returns whether anything has changed. */
  setUnreported(filters: ReadonlyMap<Address, SourceFilter>, nowMs: number): boolean {
    const [old, servedAtFirst] = [this.#unreported, this.#servedAtFirst];
    this.#servedAtFirst = NO_SOURCE;
    const isKnown = ([group, filter]: [Address, SourceFilter]): boolean =>
      isSame(filter, old.get(group)?.filter ?? NO_SOURCE);
    if (filters.size === old.size && filters.entries().every(isKnown)) return false;
    this.#unreported = new Map(
      filters.entries().map(([group, filter]) => {
        const { served = servedAtFirst, sinceMs = nowMs } = old.get(group) ?? this.#byGroup.get(group) ?? {};
        return [group, { filter, served, sinceMs }];
      }),
    );
    this.revision++;
    return true;
  }

  sinceMs(group: Address): number | undefined {
    return (this.#byGroup.get(group) ?? this.#unreported.get(group))?.sinceMs;
  }

  isServed(group: Address): boolean {
    return (this.#byGroup.get(group)?.served ?? NO_SOURCE) !== NO_SOURCE;
  }

  /** Notes that the pod is given the group with this filter. Returns the sources that are new to it. */
  serve(group: Address, filter = ANY_SOURCE): SourceFilter {
    const [reported, unreported] = [this.#byGroup.get(group), this.#unreported.get(group)];
    if (!reported && !unreported) return NO_SOURCE;
    const added = withoutSources(
      withoutSources(filter, reported?.served ?? NO_SOURCE),
      unreported?.served ?? NO_SOURCE,
    );
    if (reported) reported.served = filter;
    if (unreported) unreported.served = filter;
    return added;
  }

  apply(record: GroupRecord, nowMs: number): 'changed' | 'same' | 'overLimit' {
    const { type, group } = record;
    if (type < RecordType.isInclude || type > RecordType.block) return 'same';
    const known = this.#byGroup.get(group);
    const next = stateAfter(record, known, nowMs);
    if (!known && this.#byGroup.size >= MAX_GROUPS && !isSame(next.filter, NO_SOURCE)) return 'overLimit';
    const room = Math.min(MAX_SOURCES.ofGroup, MAX_SOURCES.ofPod - this.#sources + sourcesIn(known));
    if (sourcesIn(next) > room) {
      this.widened++;
      Object.assign(next, { filter: ANY_SOURCE, listing: next.listing && { ...next.listing, filter: ANY_SOURCE } });
    }
    return this.#set(group, next) ? 'changed' : 'same';
  }

  /** Ends the joins that have run out, and puts complete lists in force. Returns whether anything has changed. */
  expire(nowMs: number): boolean {
    let hasChanged = false;
    for (const [group, { listing, served, sinceMs, expiresAtMs }] of this.#byGroup) {
      const isListed = listing && nowMs - listing.atMs >= CONTINUATION_MS.answer;
      const filter = nowMs >= expiresAtMs ? NO_SOURCE : isListed && listing.filter;
      if (filter && this.#set(group, { filter, listing: undefined, served, sinceMs, expiresAtMs })) hasChanged = true;
    }
    return hasChanged;
  }

  /** Returns whether the filter has changed. */
  #set(group: Address, state: JoinState): boolean {
    const known = this.#byGroup.get(group);
    if (isSame(state.filter, NO_SOURCE)) this.#byGroup.delete(group);
    else this.#byGroup.set(group, state);
    if (!known) this.revision++;
    this.#sources += sourcesIn(this.#byGroup.get(group)) - sourcesIn(known);
    return !isSame(state.filter, known?.filter ?? NO_SOURCE);
  }
}
