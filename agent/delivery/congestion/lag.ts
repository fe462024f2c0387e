import { LAG, TICK_MS } from '../../util/constants.ts';
import { Samples } from '../../util/samples.ts';
import type { StatedLag } from '../../wire/messages.ts';

export const NO_LAG: StatedLag = { recentMs: 0, worstMs: 0 };

/** The ticks of about a second. */
interface Period {
  sinceMs: number;
  peakMs: number;
  /** For how long work has waited. */
  behindMs: number;
}

/**
 * How long work waits for this node's processor: ticks come late, or frames lie in the socket. To a neighbour that looks like a
 * queue on the path, and an overflow of the socket like loss, so neighbours are told and take it off what they measure.
 */
export class Lag {
  /** The node has been behind for much of most of the last few seconds. */
  isShortOfCpu = false;
  /** All the time for which it has been. */
  totalMs = 0;
  #tickAtMs: number | undefined;
  #period: Period = { sinceMs: 0, peakMs: 0, behindMs: 0 };
  readonly #peaksMs = new Samples(LAG.periods);
  /** One for each period in which the node was short of time, and otherwise zero. */
  readonly #shortages = new Samples(LAG.periods);

  /** The longest wait in the last second or two, including a stall that has only just ended. */
  recentMs(nowMs: number): number {
    return Math.max(this.#stallMs(nowMs), this.#period.peakMs, this.#peaksMs.latest() || 0);
  }

  stated(nowMs: number): StatedLag {
    const recentMs = Math.round(this.recentMs(nowMs));
    return { recentMs, worstMs: Math.max(recentMs, Math.round(this.#peaksMs.max() || 0)) };
  }

  /** `backlogMs` is how long frames may have lain in the socket since the last tick. It is infinite if some found no room. */
  handleTick(nowMs: number, backlogMs: number): void {
    const period = this.#period;
    const sinceMs = this.#tickAtMs ?? nowMs;
    if (this.#tickAtMs === undefined) period.sinceMs = nowMs;
    const behindMs = backlogMs >= LAG.busyMs ? nowMs - sinceMs : this.#latenessMs(nowMs);
    period.peakMs = Math.max(period.peakMs, this.#stallMs(nowMs), Math.min(backlogMs, LAG.maxMs));
    period.behindMs += behindMs;
    this.totalMs += behindMs;
    this.#tickAtMs = nowMs;
    if (nowMs - period.sinceMs >= LAG.periodMs) this.#endPeriod(nowMs);
  }

  /** However long one stall is, it spoils one period. */
  #endPeriod(nowMs: number): void {
    const { sinceMs, peakMs, behindMs } = this.#period;
    this.#period = { sinceMs: nowMs, peakMs: 0, behindMs: 0 };
    this.#peaksMs.add(peakMs);
    this.#shortages.add(Number(behindMs >= LAG.shortage.share * (nowMs - sinceMs)));
    const periods = Math.round(this.#shortages.average() * this.#shortages.size);
    this.isShortOfCpu = periods >= (this.isShortOfCpu ? LAG.shortage.lasts : LAG.shortage.begins);
  }

  #latenessMs(nowMs: number): number {
    return Math.max(nowMs - (this.#tickAtMs ?? nowMs) - TICK_MS - LAG.timerSlackMs, 0);
  }

  /** A tick shows only the part of a stall that came after it was due. */
  #stallMs(nowMs: number): number {
    const latenessMs = this.#latenessMs(nowMs);
    return Math.min(latenessMs + Math.min(latenessMs, TICK_MS), LAG.maxMs);
  }
}
