import { MAX_QUEUE_BYTES, MAX_QUEUE_MS, QUEUE_TARGET_MS } from '../constants.ts';
import type { Base } from '../context.ts';
import type { Datagram, Interceptor, Stage, Traffic } from '../router/pipeline.ts';
import { LayerBits } from '../wire/frame.ts';
import type { Controller } from './controller.ts';
import type { Shedder } from './shedder.ts';

/** The waiting frames of one group, guaranteed or not. */
interface Lane {
  waiting: (Datagram & { sinceMs: number })[];
  bytes: number;
  /** How much it has sent, on a scale that all lanes of its class share. The lowest goes next. */
  turn: number;
}

/** A lane may hold at least this much, and a limited link may send at least this much at once. */
const MIN_LANE_BYTES = 12_000;
const MIN_BURST_BYTES = 3_000;
const BURST_MS = 5;

const isGuaranteed = ({ layer }: Traffic): boolean => (layer & LayerBits.guaranteed) !== 0;

/**
 * Holds data while the path is at its rate, or the socket has no room. Control frames always pass. Guaranteed layers then go
 * before all others, and within each class the groups take turns by bytes.
 */
export class Queue {
  bytes = 0;
  readonly #base: Base;
  readonly #controller: Controller;
  /** By group: the guaranteed lanes, and the others. */
  readonly #classes = [new Map<number, Lane>(), new Map<number, Lane>()] as const;
  #credit = { bytes: 0, atMs: 0 };

  constructor(base: Base, controller: Controller) {
    this.#base = base;
    this.#controller = controller;
  }

  /** Whether little of such a frame's group and class is waiting. */
  isClearFor(traffic: Traffic): boolean {
    const lanes = this.#lanesOf(traffic);
    return (lanes.get(traffic.group)?.bytes ?? 0) < this.#roomIn(lanes) / 2;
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
    const { host, nowMs } = this.#base;
    const { frame, start, length, group } = datagram;
    const lanes = this.#lanesOf(datagram);
    const lane = lanes.get(group) ?? { waiting: [], bytes: 0, turn: this.#nextIn(lanes)?.turn ?? 0 };
    if (lane.bytes + length > this.#roomIn(lanes) || this.bytes > 4 * MAX_QUEUE_BYTES)
      return host.countDrop('queueFull');
    lane.waiting.push({
      ...datagram,
      frame: Buffer.from(frame.subarray(start, start + length)),
      start: 0,
      sinceMs: nowMs,
    });
    lane.bytes += length;
    this.bytes += length;
    lanes.set(group, lane);
  }

  /** The queue must not be empty. Undefined if the next frame has waited too long or has been shed meanwhile, and is dropped. */
  take(shedder: Shedder): Datagram | undefined {
    const lanes = this.#classes[0].size > 0 ? this.#classes[0] : this.#classes[1];
    const lane = this.#nextIn(lanes) as Lane;
    const datagram = lane.waiting.shift() as Lane['waiting'][number];
    lane.bytes -= datagram.length;
    this.bytes -= datagram.length;
    if (lane.waiting.length === 0) lanes.delete(datagram.group);
    if (this.#base.nowMs - datagram.sinceMs > MAX_QUEUE_MS) return void this.#base.host.countDrop('queueFull');
    if (shedder.sheds(datagram.group, datagram.layer & LayerBits.index)) return void this.#base.host.countDrop('shed');
    lane.turn += datagram.length;
    this.#credit.bytes -= datagram.length;
    return datagram;
  }

  /** For each of these lanes. */
  #roomIn(lanes: Map<number, Lane>): number {
    return Math.max(
      Math.min(this.#controller.bytesPerMs * QUEUE_TARGET_MS, MAX_QUEUE_BYTES) / (lanes.size || 1),
      MIN_LANE_BYTES,
    );
  }

  #lanesOf(traffic: Traffic): Map<number, Lane> {
    return this.#classes[isGuaranteed(traffic) ? 0 : 1];
  }

  #nextIn(lanes: Map<number, Lane>): Lane | undefined {
    let next: Lane | undefined;
    for (const lane of lanes.values()) if (!next || lane.turn < next.turn) next = lane;
    return next;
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
