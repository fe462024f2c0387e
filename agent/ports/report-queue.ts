import type { Allowance } from './allowance.ts';

/** An answer that names all the joins and IPv6 sources that a pod may have takes 5 MiB. */
const MAX_POD_BYTES = 8 * 2 ** 20;
const MAX_BYTES = 32 * 2 ** 20;
const BOOKKEEPING_BYTES = 256;

interface Waiting {
  packet: Buffer;
  next: Waiting | undefined;
}

/** Paces each pod's IGMP and MLD. What comes faster than its allowance waits in order, so a long answer to a query loses nothing. */
export class ReportQueue<Source extends { allowance: Allowance }> {
  readonly #queues = new Map<Source, { oldest: Waiting | undefined; newest: Waiting; bytes: number }>();
  readonly #apply: (source: Source, packet: Buffer) => number;
  #bytes = 0;

  /** `apply` returns the microseconds that the packet has taken. */
  constructor(apply: (source: Source, packet: Buffer) => number) {
    this.#apply = apply;
  }

  get isEmpty(): boolean {
    return this.#queues.size === 0;
  }

  /** Applies the packet, or keeps a copy. Returns false if there is no room. */
  offer(source: Source, packet: Buffer, nowMs: number): boolean {
    const { reports } = source.allowance;
    const queue = this.#queues.get(source);
    if (!queue && reports.has(nowMs)) {
      reports.spend(this.#apply(source, packet), nowMs);
      return true;
    }
    const cost = packet.length + BOOKKEEPING_BYTES;
    if ((queue?.bytes ?? 0) + cost > MAX_POD_BYTES || this.#bytes + cost > MAX_BYTES) return false;
    const waiting = { packet: Buffer.from(packet), next: undefined };
    this.#bytes += cost;
    if (queue) {
      queue.newest.next = waiting;
      queue.newest = waiting;
      queue.bytes += cost;
    } else this.#queues.set(source, { oldest: waiting, newest: waiting, bytes: cost });
    return true;
  }

  release(nowMs: number): void {
    for (const [source, queue] of this.#queues) {
      const { reports } = source.allowance;
      while (queue.oldest && reports.has(nowMs)) {
        const { packet, next } = queue.oldest;
        queue.oldest = next;
        queue.bytes -= packet.length + BOOKKEEPING_BYTES;
        this.#bytes -= packet.length + BOOKKEEPING_BYTES;
        if (!next) this.#queues.delete(source);
        reports.spend(this.#apply(source, packet), nowMs);
      }
    }
  }
}
