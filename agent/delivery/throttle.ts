const ROUND_FRAMES = 32;
const ROUND_MS = 200;
const HIGH_REPEATS = 0.4;
const PATIENCE_MS = 200;
const MAX_SPACING_MS = 25;

/**
 * Slows the repairs for one neighbour while many of them are lost in turn. That is the only sign of a full link beyond the first
 * hop, as behind a zone gateway or a relay.
 */
export class RepairThrottle {
  /** What a frame is given to arrive, beyond the direct round trip. Repeats may only mean that the way is longer, so this is tried first. */
  patienceMs = 0;
  #spacingMs = 0;
  #nextAtMs = 0;
  #round = { frames: 0, repeats: 0, startedAtMs: 0 };

  allows(nowMs: number): boolean {
    return nowMs >= this.#nextAtMs;
  }

  /** `isRepeat`: the frame has only just been sent again. */
  note(isRepeat: boolean, nowMs: number): void {
    const round = this.#round;
    if (round.frames++ === 0) round.startedAtMs = nowMs;
    round.repeats += Number(isRepeat);
    this.#nextAtMs = Math.max(this.#nextAtMs, nowMs - 2) + this.#spacingMs;
    if (round.frames < (nowMs - round.startedAtMs < ROUND_MS ? ROUND_FRAMES : ROUND_FRAMES / 4)) return;
    const slower = 1.5 * Math.max(this.#spacingMs, (nowMs - round.startedAtMs) / round.frames, 0.05);
    const isHigh = round.repeats > HIGH_REPEATS * round.frames;
    this.#spacingMs = isHigh && this.patienceMs > 0 ? Math.min(slower, MAX_SPACING_MS) : 0.6 * this.#spacingMs;
    if (isHigh) this.patienceMs = PATIENCE_MS;
    this.#round = { frames: 0, repeats: 0, startedAtMs: 0 };
  }
}
