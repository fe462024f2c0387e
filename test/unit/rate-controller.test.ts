import { expect, test } from 'vitest';
import { RateController } from '../../agent/delivery/congestion/controller.ts';

const RECEIVER_REPORT_MS = 50;
const FRAME_BYTES = 1_000;

/** Each step is the frames that are sent, and those that arrive, between two tallies. */
function cutsAfter(steps, lagMs) {
  const base = { nowMs: 0, congestion: { cuts: 0 } };
  const outbound = { frames: 0, bytes: 0 };
  const controller = new RateController(base, {
    outbound,
    lagMs,
    isOverloaded: false,
    bytesPerMs: Number.POSITIVE_INFINITY,
    shedder: { demand: { all: 0, fixed: 0 }, divide() {} },
  });
  let bytes = 0;
  for (const [sent, arrived] of steps) {
    base.nowMs += RECEIVER_REPORT_MS;
    outbound.frames += sent;
    outbound.bytes += sent * FRAME_BYTES;
    bytes += arrived * FRAME_BYTES;
    controller.handleReceiverReport({ type: 'receiverReport', bytes, timeMs: base.nowMs });
  }
  return controller.cuts;
}

const repeat = (times, ...steps) => Array.from({ length: times }, () => steps).flat();

test('a full link gets a limit though its sender stalls twice a second', () => {
  expect(cutsAfter(repeat(6, ...repeat(9, [300, 60]), [2, 60]), 400)).toBeGreaterThan(0);
});

test('a receiver that falls behind by its lag, and then catches up, gets none', () => {
  expect(cutsAfter(repeat(6, ...repeat(9, [300, 60]), [300, 2_460]), 400)).toBe(0);
});

test('a full link gets a limit though its sender pauses after each burst of repairs', () => {
  expect(cutsAfter(repeat(20, [300, 60], [15, 60]), 0)).toBeGreaterThan(0);
});

test('a link whose queue takes each such burst gets none', () => {
  expect(cutsAfter(repeat(40, [300, 160], [20, 160]), 0)).toBe(0);
});
