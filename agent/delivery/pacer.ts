import { TokenBucket } from '../util/token-bucket.ts';

export interface PacingRate {
  /** How many times faster than the source's own pace a backlog may go. */
  speed: number;
  /** What may go whatever the source's pace was: in a millisecond, and at once. */
  perMs: number;
  burst: number;
  /** So much of a longer stall is made up for by going faster, or an agent with a CPU limit would fall ever further behind. */
  arrearsMs?: number;
}

/** The longest stall of our own that is made up for in one go. */
const MAX_STEP_MS = 20;
const ARREARS_SPEED = 6;

/** Plays a backlog at a multiple of the pace at which it was sent, so that it shrinks at any rate and floods no buffer. */
export class Pacer {
  readonly #pacing: PacingRate;
  readonly #credit: TokenBucket;
  #atMs = Number.NEGATIVE_INFINITY;
  /** The source's time up to which frames may go. */
  #cursorMs = Number.NEGATIVE_INFINITY;
  #isWaiting = false;
  #arrearsMs = 0;

  constructor(pacing: PacingRate) {
    this.#pacing = pacing;
    this.#credit = new TokenBucket(pacing.perMs, pacing.burst, 0);
  }

  /** Whether what was sent at `timeMs` may go now, or up to `leadMs` early. If not, ask again in a millisecond. */
  allows(timeMs: number, nowMs: number, leadMs = 0): boolean {
    const { speed } = this.#pacing;
    const elapsedMs = nowMs - this.#atMs;
    this.#atMs = nowMs;
    if (this.#isWaiting) this.#cursorMs += speed * Math.min(elapsedMs, MAX_STEP_MS) + this.#takeArrears(elapsedMs);
    else if (elapsedMs > 0) this.#arrearsMs = 0;
    if (this.#credit.has(nowMs)) this.#cursorMs = Math.max(timeMs, Math.min(this.#cursorMs, timeMs + MAX_STEP_MS));
    this.#isWaiting = timeMs > this.#cursorMs + leadMs;
    return !this.#isWaiting;
  }

  spend(count: number): void {
    this.#credit.spend(count);
  }

  #takeArrears(elapsedMs: number): number {
    const takenMs = elapsedMs > MAX_STEP_MS ? 0 : Math.min(this.#arrearsMs, ARREARS_SPEED * Math.min(elapsedMs, 2));
    this.#arrearsMs = Math.min(
      this.#arrearsMs - takenMs + Math.max(elapsedMs - MAX_STEP_MS, 0),
      this.#pacing.arrearsMs ?? 0,
    );
    return takenMs;
  }
}
