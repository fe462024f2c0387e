import { BURST_LIMIT } from '../util/constants.ts';
import { TokenBucket } from '../util/token-bucket.ts';

const { perMs, burst, headroom, windowMs, windows, stallMs } = BURST_LIMIT;

/**
 * Spreads a burst that no socket's buffer would take. A rate that the source keeps up has credit of its own, which outlasts a stall
 * of this process, so a stream is never held below its own pace for long.
 */
export class BurstLimiter {
  readonly #credit = new TokenBucket(perMs, burst, burst);
  readonly #steady = new TokenBucket(0, 0, burst);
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
    return Math.max(this.#credit.balance(nowMs), this.#steady.balance(nowMs)) > 0;
  }

  spend(packets: number): void {
    this.#credit.spend(packets);
    this.#steady.spend(packets);
  }

  #open(window: number): void {
    const counts = this.#counts;
    if (window > this.#window + 1) counts.length = 0;
    counts.splice(0, counts.length - windows);
    const steadyPerMs = counts.length === windows ? (headroom * Math.min(...counts)) / windowMs : 0;
    this.#steady.resize(steadyPerMs, steadyPerMs * stallMs);
    counts.push(0);
    this.#window = window;
  }
}
