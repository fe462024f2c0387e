import { ByteLimit, Fifo } from '../../util/fifo.ts';
import type { PodLimits } from './pod-limits.ts';

/** An answer that names all the joins and IPv6 sources that a pod may have takes 5 MiB. */
const MAX_POD_BYTES = 8 * 2 ** 20;
const MAX_BYTES = 32 * 2 ** 20;
const BOOKKEEPING_BYTES = 256;

/** Paces each pod's IGMP and MLD. What comes faster than its limits waits in order, so a long answer to a query loses nothing. */
export class ReportQueue<Source extends { limits: PodLimits }> {
  readonly #queues = new Map<Source, Fifo<Buffer>>();
  readonly #apply: (source: Source, packet: Buffer) => number;
  readonly #limit = new ByteLimit(MAX_BYTES);

  /** `apply` returns the microseconds that the packet has taken. */
  constructor(apply: (source: Source, packet: Buffer) => number) {
    this.#apply = apply;
  }

  get isEmpty(): boolean {
    return this.#queues.size === 0;
  }

  /** Applies the packet, or keeps a copy. Returns false if there is no room. */
  offer(source: Source, packet: Buffer, nowMs: number): boolean {
    const { reports } = source.limits;
    if (!this.#queues.has(source) && reports.has(nowMs)) {
      reports.spend(this.#apply(source, packet), nowMs);
      return true;
    }
    const cost = packet.length + BOOKKEEPING_BYTES;
    const queue = this.#queues.get(source) ?? new Fifo(new ByteLimit(MAX_POD_BYTES, this.#limit));
    if (!queue.limit.fits(cost)) return false;
    queue.push(Buffer.from(packet), cost);
    this.#queues.set(source, queue);
    return true;
  }

  release(nowMs: number): void {
    for (const [source, queue] of this.#queues) {
      const { reports } = source.limits;
      while (queue.first && reports.has(nowMs)) {
        const packet = queue.shift() as Buffer;
        if (!queue.first) this.#queues.delete(source);
        reports.spend(this.#apply(source, packet), nowMs);
      }
    }
  }
}
