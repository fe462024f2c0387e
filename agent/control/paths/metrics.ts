import { DETOUR_COST_MS } from '../../util/constants.ts';
import type { PathMetric } from '../../wire/messages.ts';
import type { LossEstimate } from './loss-window.ts';

/** Of a path in the direction of the data. */
export interface Quality extends LossEstimate {
  roundTripMs: number;
}

/** What a path delivered when it was last full, and how much of that is not in use. Both are infinite until it has been full. */
export interface Room {
  capacityBytesPerMs: number;
  freeBytesPerMs: number;
}

export const UNMEASURED: Room = {
  capacityBytesPerMs: Number.POSITIVE_INFINITY,
  freeBytesPerMs: Number.POSITIVE_INFINITY,
};

export const isFull = ({ freeBytesPerMs }: Room): boolean => freeBytesPerMs === 0;

/** To the data that is on the path already. */
export const deliveredRateOf = (room: Room): number =>
  isFull(room) ? room.capacityBytesPerMs : Number.POSITIVE_INFINITY;

/** Of two links in a row, the one with less to spare. */
export function narrowerOf(a: Room, b: Room): Room {
  return (a.freeBytesPerMs - b.freeBytesPerMs || a.capacityBytesPerMs - b.capacityBytesPerMs) < 0 ? a : b;
}

export interface Evaluator {
  /** Lower is better. A detour pays a little extra, since it takes a third node's time and a second link. */
  cost(quality: Quality, isDetour: boolean): number;
  /** The hysteresis: a detour is taken when its cost is below this share of the present path's. */
  margin: number;
  weighsLoss: boolean;
  /** What is added for a path that is known to deliver no more than this. Absent: full links are put up with. */
  rateCost?(bytesPerMs: number): number;
}

/** Without this floor, single losses would swing the estimate of throughput widely. */
const MIN_LOSS = 0.02;
/** On shorter round trips it is not the round trip that limits a flow. */
const MIN_ROUND_TRIP_MS = 10;

export const EVALUATORS: Record<PathMetric, Evaluator> = {
  Latency: {
    cost: ({ roundTripMs }, isDetour) => roundTripMs + (isDetour ? DETOUR_COST_MS : 0),
    margin: 0.95,
    weighsLoss: false,
  },
  // A loss that is measured on a hundred frames is noisy, hence the wide margins of these two.
  Loss: {
    cost: ({ share, roundTripMs }, isDetour) => share + (isDetour ? 0.01 + roundTripMs / 1e6 : 0),
    margin: 0.5,
    weighsLoss: true,
  },
  /** The inverse of the rate that the TCP equation gives. A rate that has been measured outweighs that estimate. */
  Throughput: {
    cost: ({ share, roundTripMs }, isDetour) =>
      (Math.max(roundTripMs, MIN_ROUND_TRIP_MS) + Number(isDetour)) * Math.sqrt((2 * Math.max(share, MIN_LOSS)) / 3),
    rateCost: (bytesPerMs) => 1e9 / Math.max(bytesPerMs, 1),
    margin: 0.8,
    weighsLoss: true,
  },
};

/** Delays add up, and a frame must survive both links. */
export function combine(first: Quality, second: Quality): Quality {
  return {
    roundTripMs: first.roundTripMs + second.roundTripMs,
    share: 1 - (1 - first.share) * (1 - second.share),
    frames: Math.min(first.frames, second.frames),
  };
}
