import type { Prefix } from '../../wire/messages.ts';

/** A channel is an address's offset in its group's range. A set of them is the rising bounds of its runs: first, end, first, end. */
export type Channels = readonly number[];

/** How many bounds are at or below the channel. */
function rankOf(channels: Channels, channel: number): number {
  let [low, high] = [0, channels.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((channels[middle] as number) <= channel) low = middle + 1;
    else high = middle;
  }
  return low;
}

export const hasChannel = (channels: Channels, channel: number): boolean => rankOf(channels, channel) % 2 === 1;

export function* runsOf(channels: Channels): Generator<[first: number, end: number]> {
  for (let index = 0; index < channels.length; index += 2)
    yield [channels[index] as number, channels[index + 1] as number];
}

/** The runs may overlap, and come in any order. */
export function channelsIn(runs: Iterable<[first: number, end: number]>): Channels {
  const bounds: number[] = [];
  for (const [first, end] of [...runs].sort((a, b) => a[0] - b[0])) {
    const last = bounds.at(-1) ?? -1;
    if (first > last) bounds.push(first, end);
    else bounds[bounds.length - 1] = Math.max(last, end);
  }
  return bounds;
}

export const mergeChannels = (a: Channels, b: Channels): Channels =>
  a.length === 0 ? b : b.length === 0 ? a : channelsIn([...runsOf(a), ...runsOf(b)]);

/** How many of the channels lie from `first` to before `end`. */
export function countWithin(channels: Channels, first: number, end: number): number {
  let count = 0;
  for (let index = rankOf(channels, first) & ~1; (channels[index] ?? end) < end; index += 2)
    count += Math.min(channels[index + 1] as number, end) - Math.max(channels[index] as number, first);
  return count;
}

/** A node of the radix trie, with the entries that it takes below an unwanted and below a wanted one. */
interface Branch extends Omit<Prefix, 'isWanted'> {
  entries: [number, number];
  halves: Branch[];
}

/** The smallest table whose longest matches give these channels. One that nothing matches is unwanted. Shorter prefixes come first. */
export function toPrefixes(channels: Channels, rangeBits: number): Prefix[] {
  const grow = (first: number, bits: number): Branch => {
    const rank = rankOf(channels, first);
    if ((channels[rank] ?? Number.POSITIVE_INFINITY) >= first + 2 ** bits)
      return { first, bits, entries: [rank % 2, 1 - (rank % 2)], halves: [] };
    const halves = [grow(first, bits - 1), grow(first + 2 ** (bits - 1), bits - 1)];
    const [unwanted, wanted] = [entriesIn(halves, 0), entriesIn(halves, 1)];
    return { first, bits, entries: [Math.min(unwanted, wanted + 1), Math.min(wanted, unwanted + 1)], halves };
  };
  const entriesIn = (halves: Branch[], above: 0 | 1): number =>
    halves.reduce((sum, { entries }) => sum + entries[above], 0);
  const prefixes: Prefix[] = [];
  const mark = ({ first, bits, entries, halves }: Branch, above: 0 | 1): void => {
    const turns = entries[above] !== entriesIn(halves, above);
    if (turns) prefixes.push({ first, bits, isWanted: above === 0 });
    for (const half of halves) mark(half, turns ? ((1 - above) as 0 | 1) : above);
  };
  mark(grow(0, rangeBits), 0);
  return prefixes;
}

export function fromPrefixes(prefixes: Prefix[]): Channels {
  const runs: [number, number][] = [];
  const open: { end: number; isWanted: boolean }[] = [];
  let at = 0;
  const advance = (to: number): void => {
    for (let inner = open.at(-1); inner; inner = open.at(-1)) {
      const end = Math.min(inner.end, to);
      if (inner.isWanted && at < end) runs.push([at, end]);
      at = Math.max(at, end);
      if (inner.end > to) break;
      open.pop();
    }
    at = to;
  };
  for (const { first, bits, isWanted } of prefixes.toSorted((a, b) => a.first - b.first || b.bits - a.bits)) {
    advance(first);
    open.push({ end: Math.min(first + 2 ** bits, 2 ** 32), isWanted });
  }
  advance(Number.POSITIVE_INFINITY);
  return channelsIn(runs);
}
