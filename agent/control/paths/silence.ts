import { FAST_REPAIR, RETRY_MS, TICK_MS } from '../../util/constants.ts';

/**
 * Notices in about 200 ms that a peer on which a busy stream depends has fallen silent, long before it counts as down. Any frame is a
 * sign of life, so a peer is pinged only while nothing comes from it. The wait is counted in ticks, so that a stall of our own adds to it.
 */
export class SilenceWatch {
  /** The peer has left its pings unanswered. That is a guess, and may be acted on only at little cost. */
  isSuspect = false;
  readonly #clock: { readonly nowMs: number };
  readonly #ping: () => void;
  #untilMs = Number.NEGATIVE_INFINITY;
  /** Since the first ping of the present silence. */
  #waitedMs: number | undefined;
  #askedAtMs = 0;
  #falseAlarms = { count: 0, atMs: Number.NEGATIVE_INFINITY };

  constructor(clock: { readonly nowMs: number }, ping: () => void) {
    this.#clock = clock;
    this.#ping = ping;
  }

  keepUntil(untilMs: number): void {
    this.#untilMs = untilMs;
  }

  /** Returns whether the peer has just become suspect. */
  handleTick(heardAtMs: number, roundTripMs: number, lagMs: number): boolean {
    const { nowMs } = this.#clock;
    if (heardAtMs >= this.#askedAtMs) {
      if (this.isSuspect) this.#falseAlarms = { count: this.#recentFalseAlarms + 1, atMs: nowMs };
      this.isSuspect = false;
      this.#waitedMs = undefined;
    }
    if (this.isSuspect || nowMs - heardAtMs < FAST_REPAIR.silenceMs) return false;
    if (nowMs > this.#untilMs) {
      this.#waitedMs = undefined;
      return false;
    }
    if (this.#waitedMs === undefined) this.#askedAtMs = nowMs;
    this.#waitedMs = (this.#waitedMs ?? -TICK_MS) + TICK_MS;
    if (this.#waitedMs <= TICK_MS) this.#ping();
    // The peer's lag counts only after a false alarm, and each further one doubles the wait, so that there are only a few.
    const [timeoutMs, alarms] = [Math.max(1.25 * roundTripMs, RETRY_MS), this.#recentFalseAlarms];
    this.isSuspect = this.#waitedMs >= (alarms === 0 ? timeoutMs : Math.max(timeoutMs * 2 ** (alarms - 1), lagMs));
    return this.isSuspect;
  }

  get #recentFalseAlarms(): number {
    const { count, atMs } = this.#falseAlarms;
    return this.#clock.nowMs - atMs < FAST_REPAIR.memoryMs ? count : 0;
  }
}
