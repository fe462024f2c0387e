import { MAX_FILTER_SOURCES } from '../../util/constants.ts';

/** Four bytes as a signed number, or more as a string of one character each. */
export type SourceAddress = number | string;

/** RFC 3376's source filter: only these, or all but these. */
export interface SourceFilter {
  readonly isExclude: boolean;
  readonly sources: ReadonlySet<SourceAddress>;
}

export const ANY_SOURCE: SourceFilter = { isExclude: true, sources: new Set() };
export const NO_SOURCE: SourceFilter = { isExclude: false, sources: new Set() };

export const passes = ({ isExclude, sources }: SourceFilter, source: SourceAddress): boolean =>
  sources.has(source) !== isExclude;

export const isAnySource = ({ isExclude, sources }: SourceFilter): boolean => isExclude && sources.size === 0;

export const isNoSource = ({ isExclude, sources }: SourceFilter): boolean => !isExclude && sources.size === 0;

export const complementOf = ({ isExclude, sources } = NO_SOURCE): SourceFilter => ({ isExclude: !isExclude, sources });

/** What either lets pass (RFC 3376, 3.2). One that would name too many sources lets all pass. */
export function mergeSources(a: SourceFilter, b: SourceFilter, limit = MAX_FILTER_SOURCES): SourceFilter {
  if (!a.isExclude && b.isExclude) return mergeSources(b, a, limit);
  if (isAnySource(a)) return a;
  const operation = b.isExclude ? 'intersection' : a.isExclude ? 'difference' : 'union';
  const sources = a.sources[operation](b.sources);
  return sources.size > limit ? ANY_SOURCE : { isExclude: a.isExclude, sources };
}

/** What the first lets pass, and the second does not. */
export const withoutSources = (a: SourceFilter, b: SourceFilter): SourceFilter =>
  a === b ? NO_SOURCE : complementOf(mergeSources(complementOf(a), b, Number.POSITIVE_INFINITY));
