/** Something lasts when it has happened in this many seconds, with no longer pause between them than this. */
const LASTING = { seconds: 3, pauseMs: 10_000 };

/** Tells failures that keep coming from those of a moment, such as while a pod starts or ends. */
export class Recurrence {
  #seconds = 0;
  #countedAtMs = Number.NEGATIVE_INFINITY;

  note(nowMs: number): void {
    if (nowMs - this.#countedAtMs < 1_000) return;
    this.#seconds = this.areRecent(nowMs) ? this.#seconds + 1 : 1;
    this.#countedAtMs = nowMs;
  }

  areRecent(nowMs: number): boolean {
    return nowMs - this.#countedAtMs <= LASTING.pauseMs;
  }

  areLasting(nowMs: number): boolean {
    return this.areRecent(nowMs) && this.#seconds >= LASTING.seconds;
  }
}
