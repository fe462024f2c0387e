import { MAX_WISHED_PREFIXES, PREFIXES_PER_MESSAGE } from '../constants.ts';
import { nodeId } from '../contact.ts';
import type { MessageOf } from '../wire/messages.ts';
import { type Channels, fromPrefixes, hasChannel, mergeChannels, toPrefixes } from './channels.ts';
import { ANY_SOURCE, isAnySource, mergeSources, NO_SOURCE, passes, type Source, type SourceFilter } from './sources.ts';

/** What some receivers want of a group: any of these sources on any of these channels. A group of one address has the channel zero. */
export interface Wish {
  readonly sources: SourceFilter;
  readonly channels: Channels;
}

export const NOTHING: Wish = { sources: NO_SOURCE, channels: [] };
export const EVERYTHING: Wish = { sources: ANY_SOURCE, channels: [0, 2 ** 32] };

/** The digest of what a neighbour assumes when it has been told nothing. */
export const UNSAID = 0;

export const covers = ({ sources, channels }: Wish, source: Source, channel: number): boolean =>
  passes(sources, source) && hasChannel(channels, channel);

export function mergeWishes(a: Wish, b: Wish): Wish {
  if (a === NOTHING || b === EVERYTHING) return b;
  if (b === NOTHING || a === EVERYTHING) return a;
  return { sources: mergeSources(a.sources, b.sources), channels: mergeChannels(a.channels, b.channels) };
}

/** A group of one address says nothing unless it filters sources, so the usual group costs no messages. */
export function messagesFor(
  group: number,
  rangeBits: number,
  { sources: filter, channels }: Wish,
): MessageOf<'wish'>[] {
  const isUnsaid = rangeBits === 0 && (channels.length === 0 || isAnySource(filter));
  const table = toPrefixes(channels, rangeBits);
  const prefixes = table.length > MAX_WISHED_PREFIXES ? toPrefixes(EVERYTHING.channels, rangeBits) : table;
  const [{ isExclude }, sources] = [filter, [...filter.sources].sort()];
  const digest = isUnsaid ? UNSAID : (nodeId(JSON.stringify([isExclude, sources, prefixes])) % (2 ** 32 - 1)) + 1;
  const count = Math.ceil(prefixes.length / PREFIXES_PER_MESSAGE) || 1;
  return Array.from({ length: count }, (_, index) => ({
    type: 'wish',
    group,
    digest,
    index,
    count,
    isExclude,
    sources: index === 0 ? sources : [],
    prefixes: prefixes.slice(index * PREFIXES_PER_MESSAGE, (index + 1) * PREFIXES_PER_MESSAGE),
  }));
}

export function wishIn(messages: MessageOf<'wish'>[]): Wish {
  const sources = {
    isExclude: messages[0]?.isExclude ?? true,
    sources: new Set(messages.flatMap((each) => each.sources)),
  };
  return { sources, channels: fromPrefixes(messages.flatMap(({ prefixes }) => prefixes)) };
}
