/** This folder has subscription filters: sets of sources and channels, and how they merge. */
import {
  JOINS_PER_MESSAGE,
  MAX_FILTER_PREFIXES,
  MAX_FILTER_SOURCES,
  MAX_UPSTREAM_JOINS,
  PREFIXES_PER_MESSAGE,
} from '../../util/constants.ts';
import { digestOf } from '../../wire/contact.ts';
import { LayerBits } from '../../wire/frame.ts';
import type { MessageOf } from '../../wire/messages.ts';
import { type Channels, fromPrefixes, hasChannel, mergeChannels, toPrefixes } from './channels.ts';
import { type Joins, joinedRuns, joinsIn } from './joins.ts';
import {
  ANY_SOURCE,
  isAnySource,
  mergeSources,
  NO_SOURCE,
  passes,
  type SourceAddress,
  type SourceFilter,
} from './sources.ts';

/** What some receivers want of a group: any of these sources on any of these channels. A group of one address has the channel zero. */
export interface SubscriptionFilter {
  readonly sources: SourceFilter;
  readonly channels: Channels;
  /** In a group that takes in from a LAN, what its LAN gateway is to join there. That may be far less than the two above let pass. */
  readonly joins?: Joins | undefined;
  /** Only so many layers, the most important. Undefined: all. */
  readonly layers?: number | undefined;
}

export const NOTHING: SubscriptionFilter = { sources: NO_SOURCE, channels: [] };
export const EVERYTHING: SubscriptionFilter = { sources: ANY_SOURCE, channels: [0, 2 ** 32] };

/** The digest of what a neighbour assumes when it has been told nothing. */
export const NO_FILTER_DIGEST = 0;

export const MAX_FILTER_MESSAGES =
  Math.ceil(MAX_FILTER_PREFIXES / PREFIXES_PER_MESSAGE) + Math.ceil((MAX_UPSTREAM_JOINS + 1) / JOINS_PER_MESSAGE);

export const covers = ({ sources, channels }: SubscriptionFilter, source: SourceAddress, channel: number): boolean =>
  passes(sources, source) && hasChannel(channels, channel);

/** How many layers the filter wants. Undefined is a neighbour that has said nothing. */
export const layersOf = (filter: SubscriptionFilter | undefined): number => filter?.layers ?? LayerBits.layers;

/** Whether one who wants so many layers is spared a frame of this index. Beacons and pings belong to no layer. */
export const isPruned = (index: number, layers: number): boolean => index >= layers && index < LayerBits.layers;

export const joinsOf = ({ joins, sources: { isExclude, sources }, channels }: SubscriptionFilter): Joins =>
  joins ?? new Map((isExclude ? [undefined] : [...sources]).map((source) => [source, channels]));

export function mergeFilters(a: SubscriptionFilter, b: SubscriptionFilter): SubscriptionFilter {
  if (a === NOTHING || (b === EVERYTHING && !a.joins)) return b;
  if (b === NOTHING || (a === EVERYTHING && !b.joins)) return a;
  const merged = {
    sources: mergeSources(a.sources, b.sources),
    channels: mergeChannels(a.channels, b.channels),
    layers: a.layers && b.layers && Math.max(a.layers, b.layers),
  };
  return a.joins || b.joins ? { ...merged, joins: joinsIn([a, b].map(joinsOf).flatMap(joinedRuns)) } : merged;
}

function slices<T>(items: T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}

/** A group of one address says nothing unless it filters sources or layers, so the usual group costs no messages. */
export function messagesFor(
  group: number,
  rangeBits: number,
  { sources: filter, channels, joins, layers }: SubscriptionFilter,
): MessageOf<'filter'>[] {
  const isUnsaid = rangeBits === 0 && !joins && (channels.length === 0 || (isAnySource(filter) && !layers));
  const table = toPrefixes(channels, rangeBits);
  const prefixes = table.length > MAX_FILTER_PREFIXES ? toPrefixes(EVERYTHING.channels, rangeBits) : table;
  const [{ isExclude }, sources] = [filter, [...filter.sources].sort()];
  const runs = joins && joinedRuns(joins);
  const summary = JSON.stringify([isExclude, sources, prefixes, runs]) + (layers ?? '');
  const digest = isUnsaid ? NO_FILTER_DIGEST : digestOf(summary);
  const blank = { sources: [], prefixes: [], joins: runs && [] };
  const parts = [
    { sources, prefixes: prefixes.slice(0, PREFIXES_PER_MESSAGE) },
    ...slices(prefixes.slice(PREFIXES_PER_MESSAGE), PREFIXES_PER_MESSAGE).map((slice) => ({ prefixes: slice })),
    ...slices(runs ?? [], JOINS_PER_MESSAGE).map((slice) => ({ joins: slice })),
  ];
  return parts.map((part, index) => ({
    type: 'filter',
    group,
    digest,
    index,
    count: parts.length,
    isExclude,
    layers,
    ...blank,
    ...part,
  }));
}

export function filterIn(messages: MessageOf<'filter'>[]): SubscriptionFilter {
  const named = new Set(messages.flatMap((each) => each.sources));
  const sources =
    named.size > MAX_FILTER_SOURCES ? ANY_SOURCE : { isExclude: messages[0]?.isExclude ?? true, sources: named };
  const channels = fromPrefixes(messages.flatMap(({ prefixes }) => prefixes));
  const joins = messages[0]?.joins && joinsIn(messages.flatMap((each) => each.joins ?? []));
  return { sources, channels, joins, layers: messages[0]?.layers || undefined };
}
