import { SHAPING } from '../../util/constants.ts';
import { Samples } from '../../util/samples.ts';

/** How much enters a tree at this node. It is the median of the last few seconds, so neither a burst nor a stall changes it. */
export class SendRate {
  bytesPerSecond = 0;
  readonly #samples = new Samples(SHAPING.rateSeconds);
  #last: { bytes: number; atMs: number };

  constructor(bytes: number, nowMs: number) {
    this.#last = { bytes, atMs: nowMs };
    for (let second = 0; second < SHAPING.rateSeconds; second++) this.#samples.add(0);
  }

  /** In the last second, steadily or not. */
  get isSending(): boolean {
    return this.#samples.latest() > 0;
  }

  /** Call with each refresh. */
  note(bytes: number, nowMs: number): void {
    if (bytes === this.#last.bytes && this.#samples.max() === 0) {
      this.#last.atMs = nowMs;
      return;
    }
    this.#samples.add((1_000 * (bytes - this.#last.bytes)) / Math.max(nowMs - this.#last.atMs, 1));
    this.#last = { bytes, atMs: nowMs };
    this.bytesPerSecond = Math.ceil(this.#samples.median());
  }
}
