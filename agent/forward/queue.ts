import type { Base } from '../control/paths/context.ts';
import type { Datagram, Interceptor, Stage, Traffic } from '../control/router/pipeline.ts';
import type { Controller } from '../delivery/congestion/controller.ts';
import type { Shedder } from '../delivery/congestion/shedder.ts';
import { MAX_FRAME_BYTES, MAX_QUEUE_BYTES, MAX_QUEUE_MS, QUEUE_TARGET_MS } from '../util/constants.ts';
import { LayerBits } from '../wire/frame.ts';

interface Contender {
  bytes: number;
  /** How much it has sent, on a scale that it shares with its rivals. The lowest goes next. */
  turn: number;
}

/** The waiting frames of one group, guaranteed or not. */
interface Lane extends Contender {
  waiting: (Datagram & { sinceMs: number })[];
  /** The fate of the last frame to come, and of the last to leave. The further pieces of its packet share it. */
  hasRefused: boolean;
  hasExpired: boolean;
}

/** What one tenant has waiting. */
interface Share extends Contender {
  tenant: number;
  /** By group: the guaranteed lanes, and the others. */
  classes: readonly [Map<number, Lane>, Map<number, Lane>];
}

/** A lane may hold at least this much, and a limited link may send at least this much at once. */
const MIN_LANE_BYTES = 12_000;
const MIN_BURST_BYTES = 3_000;
const BURST_MS = 5;

/** However many lanes there are. */
const MAX_TOTAL_BYTES = 4 * MAX_QUEUE_BYTES;

const lanesOf = ({ classes }: Share, { layer }: Traffic): Map<number, Lane> =>
  classes[layer & LayerBits.guaranteed ? 0 : 1];

function nextOf<C extends Contender>(rivals: Map<number, C>): C | undefined {
  let next: C | undefined;
  for (const rival of rivals.values()) if (!next || rival.turn < next.turn) next = rival;
  return next;
}

/**
 * Holds data while the path is at its rate, or the socket has no room. Control frames always pass. Tenants take turns by bytes.
 * In a tenant's turn its guaranteed layers go before its others, and within each class its groups take turns.
 */
export class Queue {
  bytes = 0;
  readonly #base: Base;
  readonly #controller: Controller;
  readonly #shares = new Map<number, Share>();
  #credit = { bytes: 0, atMs: 0 };

  constructor(base: Base, controller: Controller) {
    this.#base = base;
    this.#controller = controller;
  }

  /** Whether little of such a frame's group and class is waiting. */
  isClearFor(traffic: Traffic): boolean {
    const share = this.#shares.get(this.#base.tenants.of(traffic.group));
    const lanes = share && lanesOf(share, traffic);
    return !lanes || (lanes.get(traffic.group)?.bytes ?? 0) < this.#roomIn(lanes) / 2;
  }

  /** Takes the credit for a frame that may go at once. */
  mayPass(length: number): boolean {
    if (this.bytes > 0 || !this.#base.host.link.hasRoom() || this.waitMs > 0) return false;
    this.#credit.bytes -= length;
    return true;
  }

  /** Until the rate allows the next frame. */
  get waitMs(): number {
    const { bytesPerMs, isLimited } = this.#controller;
    const credit = this.#credit;
    if (!isLimited) {
      credit.bytes = 0;
      return 0;
    }
    const { nowMs } = this.#base;
    credit.bytes = Math.min(
      credit.bytes + (nowMs - credit.atMs) * bytesPerMs,
      Math.max(bytesPerMs * BURST_MS, MIN_BURST_BYTES),
    );
    credit.atMs = nowMs;
    return credit.bytes >= 0 ? 0 : -credit.bytes / bytesPerMs;
  }

  hold(datagram: Datagram): void {
    const { host, tenants, nowMs } = this.#base;
    const { frame, start, length, group } = datagram;
    const tenant = tenants.of(group);
    const share = this.#shares.get(tenant) ?? this.#newShare(tenant);
    const lanes = lanesOf(share, datagram);
    const lane = lanes.get(group) ?? {
      waiting: [],
      hasRefused: false,
      hasExpired: false,
      bytes: 0,
      turn: nextOf(lanes)?.turn ?? 0,
    };
    // A tenant that has filled the queue with many groups must not keep others out of it.
    const isGreedy = this.bytes > MAX_TOTAL_BYTES && share.bytes >= MAX_TOTAL_BYTES / this.#shares.size;
    const excess = lane.bytes + length - this.#roomIn(lanes);
    // The pieces of a packet are taken or refused together, or the link would carry little but useless short ones.
    lane.hasRefused = datagram.isSequel ? lane.hasRefused || excess > MAX_FRAME_BYTES : excess > 0 || isGreedy;
    if (lane.hasRefused || this.bytes > 4 * MAX_TOTAL_BYTES) return host.countDrop('queueFull');
    lane.waiting.push({
      ...datagram,
      frame: Buffer.from(frame.subarray(start, start + length)),
      start: 0,
      sinceMs: nowMs,
    });
    lane.bytes += length;
    share.bytes += length;
    this.bytes += length;
    lanes.set(group, lane);
    this.#shares.set(tenant, share);
  }

  /** The queue must not be empty. Undefined if the next frame has waited too long or has been shed meanwhile, and is dropped. */
  take(shedder: Shedder): Datagram | undefined {
    const share = nextOf(this.#shares) as Share;
    const lanes = share.classes[share.classes[0].size > 0 ? 0 : 1];
    const lane = nextOf(lanes) as Lane;
    const datagram = lane.waiting.shift() as Lane['waiting'][number];
    lane.bytes -= datagram.length;
    share.bytes -= datagram.length;
    this.bytes -= datagram.length;
    if (lane.waiting.length === 0) lanes.delete(datagram.group);
    if (share.bytes === 0) this.#shares.delete(share.tenant);
    if (!datagram.isSequel) lane.hasExpired = this.#base.nowMs - datagram.sinceMs > MAX_QUEUE_MS;
    if (lane.hasExpired) return void this.#base.host.countDrop('queueFull');
    if (shedder.sheds(datagram.group, datagram.layer & LayerBits.index)) return void this.#base.host.countDrop('shed');
    lane.turn += datagram.length;
    share.turn += datagram.length;
    this.#credit.bytes -= datagram.length;
    return datagram;
  }

  #newShare(tenant: number): Share {
    return { tenant, bytes: 0, turn: nextOf(this.#shares)?.turn ?? 0, classes: [new Map(), new Map()] };
  }

  /** For each of these lanes. */
  #roomIn(lanes: Map<number, Lane>): number {
    const bytes = Math.min(this.#controller.bytesPerMs * QUEUE_TARGET_MS, MAX_QUEUE_BYTES);
    return Math.max(bytes / (this.#shares.size || 1) / (lanes.size || 1), MIN_LANE_BYTES);
  }
}

export const queue: Interceptor = ({ base, neighbor, whenRoom }, next): Stage => {
  const release = (): boolean => {
    const { waitMs } = neighbor.queue;
    if (waitMs > 0) resumeBy(base.nowMs + Math.max(waitMs, 0.5));
    const datagram = waitMs > 0 ? undefined : neighbor.queue.take(neighbor.shedder);
    if (datagram) next(datagram);
    return waitMs === 0 && neighbor.queue.bytes > 0;
  };
  const resumeBy = base.timers.alarm(() => whenRoom(release));
  return (datagram) => {
    if (!datagram.isData || neighbor.queue.mayPass(datagram.length)) return next(datagram);
    const wasEmpty = neighbor.queue.bytes === 0;
    neighbor.queue.hold(datagram);
    if (wasEmpty && neighbor.queue.bytes > 0) whenRoom(release);
  };
};
