import { MAX_FRAME_BYTES, MAX_QUEUE_BYTES, MAX_QUEUE_MS, QUEUE_TARGET_MS } from '../util/constants.ts';
import { TokenBucket } from '../util/token-bucket.ts';
import { countedGroupOf, LayerBits } from '../wire/frame.ts';
import type { ForwardContext } from './context.ts';
import type { OutboundFrame, Traffic } from './traffic.ts';

interface FairQueueEntry {
  bytes: number;
  /** How much it has sent, on a scale that it shares with the others. The lowest goes next. */
  virtualTime: number;
}

/** The waiting frames of one group, guaranteed or not. */
interface GroupQueue extends FairQueueEntry {
  waiting: (OutboundFrame & { sinceMs: number })[];
  /** The fate of the last frame to come, and of the last to leave. The further pieces of its packet share it. */
  hasRefused: boolean;
  hasExpired: boolean;
}

/** What one tenant has waiting. */
interface TenantQueue extends FairQueueEntry {
  tenant: number;
  /** By group: the queues of guaranteed layers, and the others. */
  classes: readonly [Map<number, GroupQueue>, Map<number, GroupQueue>];
}

/** A group's queue may hold at least this much, and a limited link may send at least this much at once. */
const MIN_GROUP_BYTES = 12_000;
const MIN_BURST_BYTES = 3_000;
const BURST_MS = 5;

/** However many groups there are. */
const MAX_TOTAL_BYTES = 4 * MAX_QUEUE_BYTES;

const groupQueuesOf = ({ classes }: TenantQueue, { layer }: Traffic): Map<number, GroupQueue> =>
  classes[layer & LayerBits.guaranteed ? 0 : 1];

function nextOf<C extends FairQueueEntry>(entries: Map<number, C>): C | undefined {
  let next: C | undefined;
  for (const entry of entries.values()) if (!next || entry.virtualTime < next.virtualTime) next = entry;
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
export class FairQueue {
  bytes = 0;
  readonly #context: ForwardContext;
  readonly #neighbor: QueueOwner;
  readonly #tenantQueues = new Map<number, TenantQueue>();
  readonly #credit = new TokenBucket(0, 0);

  constructor(context: ForwardContext, neighbor: QueueOwner) {
    this.#context = context;
    this.#neighbor = neighbor;
  }

  /** Whether little of such a frame's group and class is waiting. */
  isClearFor(traffic: Traffic): boolean {
    const tenantQueue = this.#tenantQueues.get(this.#context.tenants.of(traffic.group));
    const groupQueues = tenantQueue && groupQueuesOf(tenantQueue, traffic);
    return !groupQueues || (groupQueues.get(traffic.group)?.bytes ?? 0) < this.#roomIn(groupQueues) / 2;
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

  hold(outbound: OutboundFrame): void {
    const { host, tenants, nowMs } = this.#context;
    const { frame, start, length, group } = outbound;
    const tenant = tenants.of(group);
    const tenantQueue = this.#tenantQueues.get(tenant) ?? this.#newTenantQueue(tenant);
    const groupQueues = groupQueuesOf(tenantQueue, outbound);
    const groupQueue = groupQueues.get(group) ?? {
      waiting: [],
      hasRefused: false,
      hasExpired: false,
      bytes: 0,
      virtualTime: nextOf(groupQueues)?.virtualTime ?? 0,
    };
    // A tenant that has filled the queue with many groups must not keep others out of it.
    const isGreedy = this.bytes > MAX_TOTAL_BYTES && tenantQueue.bytes >= MAX_TOTAL_BYTES / this.#tenantQueues.size;
    const excess = groupQueue.bytes + length - this.#roomIn(groupQueues);
    // The pieces of a packet are taken or refused together, or the link would carry little but useless short ones.
    groupQueue.hasRefused = outbound.isContinuation
      ? groupQueue.hasRefused || excess > MAX_FRAME_BYTES
      : excess > 0 || isGreedy;
    if (groupQueue.hasRefused || this.bytes > 4 * MAX_TOTAL_BYTES)
      return host.countDrop('queueFull', countedGroupOf(outbound));
    groupQueue.waiting.push({
      ...outbound,
      frame: Buffer.from(frame.subarray(start, start + length)),
      start: 0,
      sinceMs: nowMs,
    });
    groupQueue.bytes += length;
    tenantQueue.bytes += length;
    this.bytes += length;
    groupQueues.set(group, groupQueue);
    this.#tenantQueues.set(tenant, tenantQueue);
  }

  /** The queue must not be empty. Undefined if the next frame has waited too long or has been shed meanwhile, and is dropped. */
  take(): OutboundFrame | undefined {
    const tenantQueue = nextOf(this.#tenantQueues) as TenantQueue;
    const groupQueues = tenantQueue.classes[tenantQueue.classes[0].size > 0 ? 0 : 1];
    const groupQueue = nextOf(groupQueues) as GroupQueue;
    const outbound = groupQueue.waiting.shift() as GroupQueue['waiting'][number];
    groupQueue.bytes -= outbound.length;
    tenantQueue.bytes -= outbound.length;
    this.bytes -= outbound.length;
    if (groupQueue.waiting.length === 0) groupQueues.delete(outbound.group);
    if (tenantQueue.bytes === 0) this.#tenantQueues.delete(tenantQueue.tenant);
    if (!outbound.isContinuation) groupQueue.hasExpired = this.#context.nowMs - outbound.sinceMs > MAX_QUEUE_MS;
    if (groupQueue.hasExpired) return void this.#context.host.countDrop('queueFull', countedGroupOf(outbound));
    if (this.#neighbor.sheds(outbound.group, outbound.layer & LayerBits.index))
      return void this.#context.host.countDrop('shed', outbound.group);
    groupQueue.virtualTime += outbound.length;
    tenantQueue.virtualTime += outbound.length;
    this.#credit.spend(outbound.length);
    return outbound;
  }

  #newTenantQueue(tenant: number): TenantQueue {
    return {
      tenant,
      bytes: 0,
      virtualTime: nextOf(this.#tenantQueues)?.virtualTime ?? 0,
      classes: [new Map(), new Map()],
    };
  }

  /** For each of these. */
  #roomIn(groupQueues: Map<number, GroupQueue>): number {
    const bytes = Math.min(this.#neighbor.bytesPerMs * QUEUE_TARGET_MS, MAX_QUEUE_BYTES);
    return Math.max(bytes / (this.#tenantQueues.size || 1) / (groupQueues.size || 1), MIN_GROUP_BYTES);
  }
}
