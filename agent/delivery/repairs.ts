import {
  CATCH_UP,
  MAX_MISSING_RANGES,
  MAX_NAK_RETRY_MS,
  MIN_NAK_RETRY_MS,
  REPAIR_PACING,
  REPAIR_PATIENCE_MS,
  SOFT_STATE_MS,
} from '../util/constants.ts';
import type { Peer } from '../wire/contact.ts';
import { groupOf } from '../wire/frame.ts';
import type { MessageOf, Range } from '../wire/messages.ts';
import type { DeliveryContext, RepairNeighbors } from './context.ts';
import type { HistoryEntry } from './history.ts';
import type { LayerStream } from './layer-stream.ts';
import { Pacer } from './pacer.ts';
import { RepairThrottle } from './throttle.ts';

/** What one neighbour has asked of one stream, and has not been sent yet. */
interface RepairJob {
  neighbor: number;
  layerStream: LayerStream;
  /** No live stream waits for these. */
  isBackfill: boolean;
  ranges: Range[];
  /** Of a backfill, all that it has asked for. */
  asked: Range[];
  pacer: Pacer;
  throttle: RepairThrottle;
  askedAtMs: number;
  /** When the frame came that last found the link full. */
  blockedAtMs?: number | undefined;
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
  return merged.slice(0, MAX_MISSING_RANGES);
}

/**
 * Answers the neighbours' NAKs from the history. What this node lacks too it asks for once, and passes on to all when it comes.
 * Repairs are paced, and wait while the neighbour's queue is half full, so they add nothing to a congested link.
 */
export class Repairs {
  readonly #context: DeliveryContext;
  readonly #edges: RepairNeighbors;
  readonly #jobs = new Map<string, RepairJob>();
  readonly #serveBy: (atMs: number) => void;

  constructor(context: DeliveryContext, edges: RepairNeighbors) {
    this.#context = context;
    this.#edges = edges;
    this.#serveBy = context.timers.alarm(() => this.#serve());
  }

  handleNak(from: Peer, nak: MessageOf<'nak'>, layerStream: LayerStream): void {
    const { group, stream, floor, ranges, isBackfill = false } = nak;
    const { host, nowMs } = this.#context;
    const [first] = ranges;
    if (!first || !this.#edges.isNextHop(from.id)) return;
    host.countRepair('naksReceived', 1);
    if (layerStream.isShed || this.#edges.sheds(from.id, layerStream.layer)) {
      return this.#edges.tell(from, { type: 'gone', group, stream, upTo: 0, isShed: true });
    }
    const margin = isBackfill ? CATCH_UP.margin : layerStream.isReliable ? MARGIN : 0;
    const upTo =
      first.from < layerStream.floor && !layerStream.history.has(first.from)
        ? layerStream.resumptionAfter(first.from, margin)
        : 0;
    if (upTo > 0) this.#edges.tell(from, { type: 'gone', group, stream, upTo, isShed: false });
    const clipped = (all: Range[]): Range[] =>
      all.map((range) => ({ from: Math.max(range.from, upTo, floor), to: range.to }));
    for (const range of clipped(ranges)) layerStream[isBackfill ? 'backfill' : 'want'](range.from, range.to);
    const key = `${from.id}/${stream}/${isBackfill}`;
    const job = this.#jobs.get(key) ?? {
      neighbor: from.id,
      layerStream,
      isBackfill,
      ranges: [],
      asked: [],
      pacer: new Pacer(REPAIR_PACING),
      throttle: new RepairThrottle(),
      askedAtMs: 0,
    };
    // The job may be from before this node last left the tree, and the stream with it.
    Object.assign(job, { layerStream, ranges: union(clipped([...job.ranges, ...ranges])), askedAtMs: nowMs });
    if (isBackfill) job.asked = union(clipped([...job.asked, ...ranges]));
    this.#jobs.set(key, job);
    this.#serveBy(nowMs);
  }

  /** A backfilled frame has come, which is not passed on to all. */
  handleBackfill(layerStream: LayerStream, sequence: number): void {
    for (const job of this.#jobs.values()) {
      if (job.layerStream !== layerStream || !job.asked.some(({ from, to }) => sequence >= from && sequence < to))
        continue;
      job.ranges = union([...job.ranges, { from: sequence, to: sequence + 1 }]);
      this.#serveBy(this.#context.nowMs);
    }
  }

  expire(): void {
    const { nowMs } = this.#context;
    for (const [key, job] of this.#jobs)
      if (job.ranges.length === 0 && nowMs - job.askedAtMs > SOFT_STATE_MS) this.#jobs.delete(key);
  }

  /** On a link too narrow for both, a receiver is better served by the frames that it is waiting for than by new ones. */
  #serve(): void {
    const { nowMs } = this.#context;
    const { withheld } = this.#edges;
    withheld.clear();
    for (const job of this.#jobs.values()) {
      if (!this.#edges.isNextHop(job.neighbor)) job.ranges = [];
      for (let range = job.ranges[0]; range; range = job.ranges[0]) {
        const entry = job.layerStream.history.from(range.from);
        if (!entry || entry.sequence >= range.to) job.ranges.shift();
        else if (this.#resend(job, entry)) range.from = entry.sequence + 1;
        else break;
      }
      if (job.ranges.length > 0) this.#serveBy(nowMs + 1);
      else job.blockedAtMs = undefined;
      const { neighbor, layerStream, blockedAtMs = nowMs } = job;
      if (layerStream.isReliable && !job.isBackfill && nowMs - blockedAtMs > REPAIR_PATIENCE_MS)
        withheld.set(neighbor, (withheld.get(neighbor) ?? 0) | (1 << layerStream.layer));
    }
  }

  /** Returns false if it is too early. A frame that is still on its way is passed over. */
  #resend(job: RepairJob, entry: HistoryEntry): boolean {
    const { neighbor, pacer, throttle } = job;
    const { host, nowMs } = this.#context;
    const { history } = job.layerStream;
    const resentAtMs = history.resends.get(entry.sequence);
    const sentAtMs = resentAtMs?.get(neighbor) ?? (entry.isLate ? entry.atMs : Number.NEGATIVE_INFINITY);
    const edges = this.#edges;
    const isFar = edges.hasFarLinks(neighbor);
    const underWayMs =
      (isFar ? throttle.patienceMs : 0) + edges.queueMs(neighbor) + edges.roundTripMs(neighbor) + MIN_NAK_RETRY_MS / 2;
    if (nowMs - sentAtMs < underWayMs) return true;
    const frame = history.frameOf(entry);
    const hasRoom = (!isFar || throttle.allows(nowMs)) && edges.hasRoom(neighbor, frame);
    if (!hasRoom) job.blockedAtMs = entry.atMs;
    if (!hasRoom || !pacer.allows(entry.timeMs, nowMs)) return false;
    pacer.spend(1);
    // What was sent in vain long ago, as into an outage, says nothing of the link now.
    const repeatedMs = nowMs - (resentAtMs?.get(neighbor) ?? Number.NEGATIVE_INFINITY);
    throttle.note(repeatedMs < 2 * (underWayMs + MAX_NAK_RETRY_MS), nowMs);
    history.resends.set(entry.sequence, (resentAtMs ?? new Map()).set(neighbor, nowMs));
    edges.sendTo(neighbor, frame);
    host.countRepair('framesResent', 1, groupOf(frame, 0));
    host.countRepair('bytesResent', frame.length);
    return true;
  }
}
