import type { FrameCounters } from '../../forward/neighbors.ts';
import { CONGESTION } from '../../util/constants.ts';
import type { MessageOf } from '../../wire/messages.ts';

/** Of the frames that should have arrived between two receiver reports, the share that were lost or are still in a queue. */
export interface ShortfallSample {
  frames: number;
  ms: number;
  /** How long so many frames take to send at the recent rate. It is less than `ms` where the sender has stalled. */
  sendingMs: number;
  share: number;
}

interface Point {
  atMs: number;
  /** What had been sent by then. */
  frames: number;
  bytes: number;
}

/** `lagMs` is this node's clock when a receiver report came, less the neighbour's in it. */
type Moment = Point & { lagMs: number };

const REMEMBERED_POINTS = 32;

/** Compares what a neighbour says has arrived with what was sent to it one round trip before. */
export class Shortfall {
  #points: Moment[] = [];
  #last: { receiverReport: MessageOf<'receiverReport'>; sent: Point } | undefined;
  #arrivals: { atMs: number; bytes: number; ms: number }[] = [];

  /** Over the last few receiver reports. Undefined if there has been none lately. */
  arrivingBytesPerMs(nowMs: number): number | undefined {
    const recent = this.#arrivals.filter(({ atMs }) => nowMs - atMs < CONGESTION.memoryMs);
    const total = (field: 'bytes' | 'ms'): number => recent.reduce((sum, arrival) => sum + arrival[field], 0);
    const latest = recent.at(-1);
    return latest && Math.max(total('bytes') / total('ms'), latest.bytes / latest.ms);
  }

  add(
    receiverReport: MessageOf<'receiverReport'>,
    { frames, bytes }: FrameCounters,
    nowMs: number,
    roundTripMs: number,
  ): ShortfallSample | undefined {
    const lagMs = (nowMs - receiverReport.timeMs) | 0;
    this.#points = [...this.#points, { atMs: nowMs, frames, bytes, lagMs }].slice(-REMEMBERED_POINTS);
    // A receiver report that was held up on its way, or in a busy processor, tells of an earlier time.
    const heldUpMs = Math.max(...this.#points.map((point) => (lagMs - point.lagMs) | 0));
    const [last, sent] = [this.#last, this.#sentBy(nowMs - heldUpMs - roundTripMs)];
    const [arrived, ms] = [
      (receiverReport.bytes - (last?.receiverReport.bytes ?? 0)) | 0,
      (receiverReport.timeMs - (last?.receiverReport.timeMs ?? 0)) | 0,
    ];
    if (last && ms >= 0 && ms < CONGESTION.sampleMs) return undefined;
    this.#last = sent && { receiverReport, sent };
    if (!last || !sent || arrived <= 0 || ms <= 0 || sent.bytes <= last.sent.bytes) return undefined;
    this.#arrivals = [...this.#arrivals, { atMs: nowMs, bytes: arrived, ms }].slice(-CONGESTION.strikes);
    const [due, [oldest = sent]] = [sent.bytes - last.sent.bytes, this.#points];
    const sendingMs = Math.min((due * (nowMs - oldest.atMs)) / Math.max(bytes - oldest.bytes, 1), ms);
    return { frames: sent.frames - last.sent.frames, ms, sendingMs, share: 1 - arrived / due };
  }

  #sentBy(atMs: number): Point | undefined {
    const index = this.#points.findLastIndex((point) => point.atMs <= atMs);
    const [before, after] = [this.#points[index], this.#points[index + 1]];
    if (!before || !after) return before;
    const between = (field: 'frames' | 'bytes'): number =>
      before[field] + ((after[field] - before[field]) * (atMs - before.atMs)) / (after.atMs - before.atMs);
    return { atMs, frames: between('frames'), bytes: between('bytes') };
  }
}
