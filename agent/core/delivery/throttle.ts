const ROUND_FRAMES = 32;
const ROUND_MS = 200;
const HIGH_REPEATS = 0.4;
const MAX_SPACING_MS = 25;

/**
 * Slows the repairs for one neighbour while many of them are lost in turn. That is the only sign of a full link beyond the first
 * hop, as behind a gateway or a relay.
 */
export class Throttle {
  #spacingMs = 0;
  #nextAtMs = 0;
  #round = { frames: 0, repeats: 0, startedAtMs: 0 };

  allows(nowMs: number): boolean {
    return nowMs >= this.#nextAtMs;
  }

  /** `isRepeat`: the frame has been sent again before. */
  note(isRepeat: boolean, nowMs: number): void {
    const round = this.#round;
    if (round.frames++ === 0) round.startedAtMs = nowMs;
    round.repeats += Number(isRepeat);
    this.#nextAtMs = Math.max(this.#nextAtMs, nowMs - 2) + this.#spacingMs;
    if (round.frames < (nowMs - round.startedAtMs < ROUND_MS ? ROUND_FRAMES : ROUND_FRAMES / 4)) return;
    const slower = 1.5 * Math.max(this.#spacingMs, (nowMs - round.startedAtMs) / round.frames, 0.05);
    this.#spacingMs =
      round.repeats > HIGH_REPEATS * round.frames ? Math.min(slower, MAX_SPACING_MS) : 0.6 * this.#spacingMs;
    this.#round = { frames: 0, repeats: 0, startedAtMs: 0 };
  }
}
