import { BurstLimiter } from '../../delivery/burst-limiter.ts';
import { Pacer } from '../../delivery/pacer.ts';
import { ByteLimit, Fifo } from '../../util/fifo.ts';
import type { Address } from '../../wire/ip/address.ts';
import { addMissed } from '../groups/source-gaps.ts';

/** A pod's address reaches the agent through the kubelet, the API server and the operator, which can take seconds. */
export const HOLD_MS = 10_000;

/** It takes 60,000 full datagrams. */
const MAX_SOURCE_BYTES = 96 * 2 ** 20;
export const MAX_SOURCE_FLOWS = 1_024;
const MAX_BYTES = 128 * 2 ** 20;
const BOOKKEEPING_BYTES = 128;
/** A flow catches up in twice the time that it has waited. A receiver's default socket buffer holds about 90 full-sized datagrams. */
const PACING = { speed: 1.5, perMs: 4, burst: 16, arrearsMs: 200 };

/** Packets to an address that will never be sent, and how many if that is known. */
export interface Loss {
  address: Address;
  missed: number | undefined;
}

export interface Held {
  /** A loss stands in the place of its packets. */
  readonly item: Buffer | Loss;
  readonly flags: number;
  readonly heldAtMs: number;
}

interface Flow<Source> {
  readonly source: Source;
  readonly address: Address;
  readonly queue: Fifo<Held>;
  /** Shared by the source's flows. */
  readonly usage: { limit: ByteLimit; flows: Set<Flow<Source>> };
  readonly pacer: Pacer;
  readonly ceiling: BurstLimiter;
}

export interface Releaser<Source> {
  /** Returns false to leave it where it is. */
  route(source: Source, held: Held): boolean;
  expire(source: Source, held: Held): void;
}

/** Keeps packets, in order, until their pod is known and their node is on the tree, then lets them go gently. */
export class Backlog<Source> {
  readonly #flows = new Map<number, Flow<Source>>();
  readonly #usage = new Map<Source, Flow<Source>['usage']>();
  readonly #limit = new ByteLimit(MAX_BYTES);

  get isEmpty(): boolean {
    return this.#flows.size === 0;
  }

  get sources(): Source[] {
    return [...this.#usage.keys()];
  }

  has(flowId: number): boolean {
    return this.#flows.has(flowId);
  }

  holdsFor(source: Source): boolean {
    return this.#usage.has(source);
  }

  addressesOf(source: Source): Address[] {
    return [...(this.#usage.get(source)?.flows ?? [])].map(({ address }) => address);
  }

  /** Copies the packet. Returns false if there is no room. */
  hold(flowId: number, source: Source, address: Address, packet: Buffer, flags: number, nowMs: number): boolean {
    const cost = BOOKKEEPING_BYTES + packet.length;
    const usage = this.#usage.get(source) ?? { limit: new ByteLimit(MAX_SOURCE_BYTES, this.#limit), flows: new Set() };
    let flow = this.#flows.get(flowId);
    if (!usage.limit.fits(cost) || (!flow && usage.flows.size >= MAX_SOURCE_FLOWS)) return false;
    if (!flow) {
      const [pacer, ceiling] = [new Pacer(PACING), new BurstLimiter()];
      flow = { source, address, queue: new Fifo(usage.limit), usage, pacer, ceiling };
      usage.flows.add(flow);
      this.#usage.set(source, usage);
      this.#flows.set(flowId, flow);
    }
    flow.ceiling.note(nowMs, 1);
    flow.queue.push({ item: Buffer.from(packet), flags, heldAtMs: nowMs }, cost);
    return true;
  }

  /** Puts a loss behind the flow's packets. Returns false if it has none. */
  holdLoss(flowId: number, loss: Loss, nowMs: number): boolean {
    const flow = this.#flows.get(flowId);
    const last = flow?.queue.last?.item;
    if (!flow || !last) return false;
    if ('missed' in last && last.address === loss.address) last.missed = addMissed(last.missed, loss.missed);
    else if (loss.address !== flow.address && !this.#limit.fits(0)) return false;
    else flow.queue.push({ item: loss, flags: 0, heldAtMs: nowMs }, BOOKKEEPING_BYTES);
    return true;
  }

  /** Offers each flow's oldest packets. Returns true if a flow is moving, and should be released again in a millisecond. */
  release(nowMs: number, releaser: Releaser<Source>): boolean {
    let moving = false;
    for (const [flowId, flow] of this.#flows) {
      const { source, pacer, ceiling, usage, queue } = flow;
      for (let held = queue.first; held; held = queue.first) {
        const isDue = ceiling.allows(nowMs) && pacer.allows(held.heldAtMs, nowMs);
        moving ||= !isDue;
        if (!isDue) break;
        if (releaser.route(source, held)) {
          pacer.spend(1);
          ceiling.spend(1);
        } else if (nowMs - held.heldAtMs >= HOLD_MS) releaser.expire(source, held);
        else break;
        queue.shift();
      }
      if (queue.first) continue;
      this.#flows.delete(flowId);
      usage.flows.delete(flow);
      if (usage.flows.size === 0) this.#usage.delete(source);
    }
    return moving;
  }
}
