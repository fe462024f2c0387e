import { MAX_UPSTREAM_JOINS } from '../../util/constants.ts';
import type { JoinedRun } from '../../wire/messages.ts';
import { type Channels, channelsIn, runsOf } from './channels.ts';
import type { SourceAddress } from './sources.ts';

/** The channels that are joined for each source, and under `undefined` those that are joined for any. */
export type Joins = ReadonlyMap<SourceAddress | undefined, Channels>;

export function joinsIn(runs: Iterable<JoinedRun>): Joins {
  return new Map(
    Map.groupBy(runs, ({ source }) => source)
      .entries()
      .map(([source, own]) => [source, channelsIn(own.map(({ first, last }) => [first, last + 1]))]),
  );
}

/** In an order that depends on nothing else, and at most one more than a LAN gateway can hold. */
export function joinedRuns(joins: Joins): JoinedRun[] {
  return [...joins.keys()]
    .sort()
    .values()
    .flatMap((source) => runsOf(joins.get(source) ?? []).map(([first, end]) => ({ source, first, last: end - 1 })))
    .take(MAX_UPSTREAM_JOINS + 1)
    .toArray();
}
