import { MAX_HOLES, MIN_NAK_RETRY_MS, REPAIR_TEMPO, SOFT_STATE_MS } from '../constants.ts';
import type { Peer } from '../contact.ts';
import type { Context } from '../context.ts';
import type { Outlets } from '../outlets.ts';
import type { MessageOf, Range } from '../wire/messages.ts';
import type { Kept } from './history.ts';
import { Pacer } from './pacer.ts';
import type { Track } from './track.ts';

/** What one neighbour has asked of one stream, and has not been sent yet. */
interface Job {
  neighbor: number;
  track: Track;
  ranges: Range[];
  pacer: Pacer;
  askedAtMs: number;
}

/** A requester that is behind the history is sent past this much of it, or the frames would expire as it catches up. */
const MARGIN = 0.25;

function union(ranges: Range[]): Range[] {
  const merged: Range[] = [];
  for (const { from, to } of ranges.sort((a, b) => a.from - b.from)) {
    const last = merged.at(-1);
    if (last && from <= last.to) last.to = Math.max(last.to, to);
    else if (from < to) merged.push({ from, to });
  }
  return merged.slice(0, MAX_HOLES);
}

/**
 * Answers the neighbours' NAKs from the history. What this node lacks too it asks for once, and passes on to all when it comes.
 * Repairs are paced, and wait while the neighbour's queue holds the group's frames, so they add nothing to a congested link.
 */
export class Repairs {
  readonly #context: Context;
  readonly #outlets: Outlets;
  readonly #jobs = new Map<string, Job>();
  readonly #serveBy: (atMs: number) => void;

  constructor(context: Context, outlets: Outlets) {
    this.#context = context;
    this.#outlets = outlets;
    this.#serveBy = context.timers.alarm(() => this.#serve());
  }

  handleNak(from: Peer, { group, stream, ranges }: MessageOf<'nak'>, track: Track): void {
    const { control, host, nowMs } = this.#context;
    const [first] = ranges;
    if (!first || !this.#outlets.has(from.id)) return;
    host.countRepair('naksReceived', 1);
    if (track.isShed || this.#outlets.sheds(from.id, track.layer)) {
      return control.send(from, { type: 'gone', group, stream, upTo: 0, isShed: true });
    }
    let upTo = 0;
    if (first.from < track.floor && !track.history.get(first.from)) {
      const { bytes, ms } = track.limits;
      const safe = track.isReliable
        ? track.history.within((1 - MARGIN) * bytes, nowMs - (1 - MARGIN) * ms)
        : track.history.from(first.from);
      const resumed = Math.min(track.history.from(first.from)?.sequence ?? track.floor, track.floor);
      upTo = Math.max(
        resumed,
        safe?.sequence !== undefined && safe !== track.history.oldest ? safe.sequence : 0,
        safe ? 0 : track.floor,
      );
      control.send(from, { type: 'gone', group, stream, upTo, isShed: false });
    }
    const wanted = ranges.map((range) => ({ from: Math.max(range.from, upTo), to: range.to }));
    for (const range of wanted) track.want(range.from, range.to);
    const key = `${from.id}/${stream}`;
    const job = this.#jobs.get(key) ?? {
      neighbor: from.id,
      track,
      ranges: [],
      pacer: new Pacer(REPAIR_TEMPO),
      askedAtMs: 0,
    };
    this.#jobs.set(key, Object.assign(job, { ranges: union([...job.ranges, ...wanted]), askedAtMs: nowMs }));
    this.#serveBy(nowMs);
  }

  expire(): void {
    const { nowMs } = this.#context;
    for (const [key, job] of this.#jobs)
      if (job.ranges.length === 0 && nowMs - job.askedAtMs > SOFT_STATE_MS) this.#jobs.delete(key);
  }

  #serve(): void {
    for (const job of this.#jobs.values()) {
      if (!this.#outlets.has(job.neighbor)) job.ranges = [];
      for (let range = job.ranges[0]; range; range = job.ranges[0]) {
        const kept = job.track.history.from(range.from);
        if (!kept || kept.sequence >= range.to) job.ranges.shift();
        else if (this.#resend(job, kept)) range.from = kept.sequence + 1;
        else break;
      }
      if (job.ranges.length > 0) this.#serveBy(this.#context.nowMs + 1);
    }
  }

  /** Returns false if it is too early. A frame that is still on its way is passed over. */
  #resend({ neighbor, pacer }: Job, kept: Kept): boolean {
    const { host, paths, nowMs } = this.#context;
    const sentAtMs = kept.resentAtMs?.get(neighbor) ?? (kept.isLate ? kept.atMs : Number.NEGATIVE_INFINITY);
    if (nowMs - sentAtMs < (paths.roundTripMs(neighbor) ?? 0) + MIN_NAK_RETRY_MS / 2) return true;
    if (!this.#outlets.hasRoom(neighbor, kept.frame) || !pacer.allows(kept.timeMs, nowMs)) return false;
    pacer.spend(1);
    kept.resentAtMs = (kept.resentAtMs ?? new Map()).set(neighbor, nowMs);
    this.#outlets.sendTo(neighbor, kept.frame);
    host.countRepair('framesResent', 1);
    host.countRepair('bytesResent', kept.frame.length);
    return true;
  }
}
