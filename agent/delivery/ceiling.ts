import { RELEASE_CEILING } from '../util/constants.ts';

const { perMs, burst, headroom, windowMs, windows, stallMs } = RELEASE_CEILING;

/**
 * Spreads a burst that no socket's buffer would take. A rate that the source keeps up has credit of its own, which outlasts a stall
 * of this process, so a stream is never held below its own pace for long.
 */
export class Ceiling {
  #credit: number = burst;
  #steady = { perMs: 0, credit: 0 };
  #atMs = 0;
  /** Packets in the latest windows of the source's time, the open one last. */
  readonly #counts = [0];
  #window = 0;

  /** Call as packets come, with the time at which they were sent. */
  note(timeMs: number, packets: number): void {
    const window = Math.floor(timeMs / windowMs);
    if (window > this.#window) this.#open(window);
    (this.#counts[this.#counts.length - 1] as number) += packets;
  }

  /** If not, ask again in a millisecond. */
  allows(nowMs: number): boolean {
    const [steady, elapsedMs] = [this.#steady, nowMs - this.#atMs];
    this.#atMs = nowMs;
    this.#credit = Math.min(this.#credit + perMs * elapsedMs, burst);
    steady.credit = Math.min(steady.credit + steady.perMs * elapsedMs, steady.perMs * stallMs);
    return this.#credit > 0 || steady.credit > 0;
  }

  spend(packets: number): void {
    this.#credit = Math.max(this.#credit - packets, -burst);
    this.#steady.credit = Math.max(this.#steady.credit - packets, -burst);
  }

  #open(window: number): void {
    const counts = this.#counts;
    if (window > this.#window + 1) counts.length = 0;
    counts.splice(0, counts.length - windows);
    this.#steady.perMs = counts.length === windows ? (headroom * Math.min(...counts)) / windowMs : 0;
    counts.push(0);
    this.#window = window;
  }
}
