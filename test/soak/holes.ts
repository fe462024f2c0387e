import type { Run } from './records.ts';

/** Numbers of one sender that a receiver never got. */
export interface Hole {
  first: number;
  last: number;
  /** When the number before it came, and the one behind it. Infinite if there is none. */
  openedAtMs: number;
  passedAtMs: number;
}

/** The holes that one sender's runs leave among its `count` numbers. */
export function holesIn(runs: Run[], count: number): Hole[] {
  const holes = [];
  let [next, openedAtMs] = [0, Number.NEGATIVE_INFINITY];
  const end = { first: count, last: count, fromMs: Number.POSITIVE_INFINITY };
  for (const { first, last, fromMs, toMs } of [...runs.toSorted((a, b) => a.first - b.first), end]) {
    if (next < Math.min(first, count))
      holes.push({ first: next, last: Math.min(first, count) - 1, openedAtMs, passedAtMs: fromMs });
    if (last >= next) [next, openedAtMs] = [last + 1, toMs];
  }
  return holes;
}
