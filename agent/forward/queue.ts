import { MAX_FRAME_BYTES, MAX_QUEUE_BYTES, MAX_QUEUE_MS, QUEUE_TARGET_MS } from '../util/constants.ts';
import { TokenBucket } from '../util/token-bucket.ts';
import { LayerBits } from '../wire/frame.ts';
import type { ForwardContext } from './context.ts';
import type { Datagram, Traffic } from './datagram.ts';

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

interface QueueOwner {
  readonly bytesPerMs: number;
  sheds(group: number, layer: number): boolean;
}

/**
 * Holds data while the path is at its rate, or the socket has no room. Control frames always pass. Tenants take turns by bytes.
 * In a tenant's turn its guaranteed layers go before its others, and within each class its groups take turns.
 */
export class Queue {
  bytes = 0;
  readonly #context: ForwardContext;
  readonly #neighbor: QueueOwner;
  readonly #shares = new Map<number, Share>();
  readonly #credit = new TokenBucket(0, 0);

  constructor(context: ForwardContext, neighbor: QueueOwner) {
    this.#context = context;
    this.#neighbor = neighbor;
  }

  /** Whether little of such a frame's group and class is waiting. */
  isClearFor(traffic: Traffic): boolean {
    const share = this.#shares.get(this.#context.tenants.of(traffic.group));
    const lanes = share && lanesOf(share, traffic);
    return !lanes || (lanes.get(traffic.group)?.bytes ?? 0) < this.#roomIn(lanes) / 2;
  }

  /** Returns whether the rate allows a frame now, and if so counts it. */
  takeCredit(length: number): boolean {
    if (this.waitMs > 0) return false;
    this.#credit.spend(length);
    return true;
  }

  /** Until the rate allows the next frame. */
  get waitMs(): number {
    const { bytesPerMs } = this.#neighbor;
    if (bytesPerMs === Number.POSITIVE_INFINITY) {
      this.#credit.resize(0, 0, 0);
      return 0;
    }
    this.#credit.resize(bytesPerMs, Math.max(bytesPerMs * BURST_MS, MIN_BURST_BYTES));
    return Math.max(-this.#credit.balance(this.#context.nowMs), 0) / bytesPerMs;
  }

  hold(datagram: Datagram): void {
    const { host, tenants, nowMs } = this.#context;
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
  take(): Datagram | undefined {
    const share = nextOf(this.#shares) as Share;
    const lanes = share.classes[share.classes[0].size > 0 ? 0 : 1];
    const lane = nextOf(lanes) as Lane;
    const datagram = lane.waiting.shift() as Lane['waiting'][number];
    lane.bytes -= datagram.length;
    share.bytes -= datagram.length;
    this.bytes -= datagram.length;
    if (lane.waiting.length === 0) lanes.delete(datagram.group);
    if (share.bytes === 0) this.#shares.delete(share.tenant);
    if (!datagram.isSequel) lane.hasExpired = this.#context.nowMs - datagram.sinceMs > MAX_QUEUE_MS;
    if (lane.hasExpired) return void this.#context.host.countDrop('queueFull');
    if (this.#neighbor.sheds(datagram.group, datagram.layer & LayerBits.index))
      return void this.#context.host.countDrop('shed');
    lane.turn += datagram.length;
    share.turn += datagram.length;
    this.#credit.spend(datagram.length);
    return datagram;
  }

  #newShare(tenant: number): Share {
    return { tenant, bytes: 0, turn: nextOf(this.#shares)?.turn ?? 0, classes: [new Map(), new Map()] };
  }

  /** For each of these lanes. */
  #roomIn(lanes: Map<number, Lane>): number {
    const bytes = Math.min(this.#neighbor.bytesPerMs * QUEUE_TARGET_MS, MAX_QUEUE_BYTES);
    return Math.max(bytes / (this.#shares.size || 1) / (lanes.size || 1), MIN_LANE_BYTES);
  }
}
