import { LAG, SHAPING } from '../../util/constants.ts';
import type { Paths } from '../paths/paths.ts';

/** What the probes of an edge say of its one-way delay. */
export interface DelayBounds {
  /** Zero until there are enough probes. */
  lowMs: number;
  highMs: number;
}

/**
 * No path is slower than its quickest probe. It may be quicker by as much as waiting explains, which shows in how the probes scatter.
 * A standing backlog delays all alike, and shows in the lag. So the bounds are tight on a quiet network of any scale, and a busy processor only widens them.
 */
export function delayBounds(paths: Paths, peerId: number): DelayBounds {
  const roundTrips = paths.get(peerId)?.control.prober.roundTrips;
  if (!roundTrips?.size) return { lowMs: 0, highMs: Number.POSITIVE_INFINITY };
  const quickestMs = roundTrips.min(SHAPING.probes.most);
  const scatterMs = roundTrips.median(SHAPING.probes.most) - quickestMs;
  const lagMs = paths.lagMs(peerId);
  const noiseMs = SHAPING.scatterFactor * scatterMs + (lagMs >= LAG.busyMs ? lagMs : 0);
  const isMeasured = roundTrips.size >= SHAPING.probes.least;
  return { lowMs: isMeasured ? Math.max(quickestMs - noiseMs, 0) / 2 : 0, highMs: quickestMs / 2 };
}

/** An estimate changes only when it has been shown to be wrong. */
export const revised = (delayMs: number, { lowMs, highMs }: DelayBounds): number =>
  Math.min(Math.max(delayMs, lowMs), highMs);
