import { HIGH_LOSS, HIGH_QUEUE_MS, LOSSPRINT_INTERVAL_MS, MIN_JUDGED_FRAMES } from '../../util/constants.ts';
import type { Comparison } from './lossprints.ts';

/** What the lossprints of one downstream neighbour say about the edge to it. */
export class EdgeRecord {
  loss = 0;
  /** How far the round trip lies above the least that was seen. */
  queueMs = 0;
  /** Verdicts in a row with high loss, and with a long queue. */
  strikes = 0;
  queueStrikes = 0;
  isJudged = false;
  usedAtMs = 0;
  /** What has been sent since the last lossprint. */
  #unanswered = { frames: 0, intervals: 0 };
  #floorMs = Number.POSITIVE_INFINITY;
  #pending: Comparison = { span: 0, sent: 0, received: 0 };

  add(comparison: Comparison, toleratedLoss: number, roundTripMs: number | undefined): void {
    this.#unanswered = { frames: 0, intervals: 0 };
    this.#judge(comparison, toleratedLoss, roundTripMs);
  }

  /** A neighbour that gets nothing at all, as when only large frames are dropped, has nothing to print. */
  expect(frames: number, toleratedLoss: number, roundTripMs: number): void {
    const unanswered = this.#unanswered;
    unanswered.frames += frames;
    if (++unanswered.intervals < 4 + roundTripMs / LOSSPRINT_INTERVAL_MS) return;
    this.#judge({ span: unanswered.frames, sent: unanswered.frames, received: 0 }, toleratedLoss, undefined);
    unanswered.frames = 0;
  }

  /** What has lately happened is not the edge's doing. */
  excuse(): void {
    this.#unanswered = { frames: 0, intervals: 0 };
    this.#pending = { span: 0, sent: 0, received: 0 };
    this.strikes = this.queueStrikes = this.queueMs = 0;
  }

  /** Gives a verdict whenever there are enough frames for one. */
  #judge(comparison: Comparison, toleratedLoss: number, roundTripMs: number | undefined): void {
    for (const field of ['span', 'sent', 'received'] as const) this.#pending[field] += comparison[field];
    const { span, sent, received } = this.#pending;
    if (sent < MIN_JUDGED_FRAMES) return;
    this.#pending = { span: 0, sent: 0, received: 0 };
    this.isJudged = true;
    this.loss = 1 - received / sent;
    // A node that loses much itself is on a lossy network, or below the real trouble.
    const ownLoss = 1 - sent / span;
    this.strikes = this.loss > HIGH_LOSS + ownLoss + toleratedLoss ? this.strikes + 1 : 0;
    if (!roundTripMs) return;
    this.#floorMs = Math.min(this.#floorMs, roundTripMs);
    this.queueMs = roundTripMs - this.#floorMs;
    this.queueStrikes = this.queueMs > HIGH_QUEUE_MS ? this.queueStrikes + 1 : 0;
  }
}
