import type { Interfaces } from '../../linux/interfaces.ts';
import { ERRNO, type Socket } from '../../linux/libc.ts';
import { openWritingSocket } from './packet-socket.ts';
import { type TxLink, writeTo } from './tx-link.ts';

const IDLE_MS = 10_000;
const FULL_MS = 1_000;

interface Queue {
  readonly socket: Socket;
  usedAtMs: number;
  /** It has overflowed, and is taken to be the cause of failures until then. */
  fullUntilMs: number;
}

/**
 * Writes through the queues of veths that have a rate limit. What waits in a queue counts against the socket that wrote it, so each
 * has its own, and a long queue holds up no other pod.
 */
export class ShapedWriter {
  readonly #interfaces: Pick<Interfaces, 'queueDrops'>;
  readonly #queues = new Map<TxLink, Queue>();

  constructor(interfaces: Pick<Interfaces, 'queueDrops'>) {
    this.#interfaces = interfaces;
  }

  /** Returns the error's number, or 0. If a tc program drops the frame, the link's path becomes `direct`. */
  write(txLink: TxLink, frame: Buffer, nowMs: number): number {
    const queue = this.#queues.get(txLink) ?? this.#open(txLink);
    queue.usedAtMs = nowMs;
    const errno = writeTo(txLink, queue.socket, frame);
    if (errno !== ERRNO.ENOBUFS || nowMs < queue.fullUntilMs) return errno;

    // If the frame is dropped again and the queue has not counted that, a program before the queue has done it.
    const before = this.#interfaces.queueDrops(txLink.interfaceIndex);
    const again = writeTo(txLink, queue.socket, frame);
    if (again === ERRNO.ENOBUFS && this.#interfaces.queueDrops(txLink.interfaceIndex) === before)
      txLink.path = 'direct';
    else queue.fullUntilMs = nowMs + FULL_MS;
    return again;
  }

  /** What waits in a queue is still sent. */
  closeIdle(nowMs: number): void {
    for (const [txLink, { socket, usedAtMs }] of this.#queues) {
      if (nowMs - usedAtMs < IDLE_MS) continue;
      socket.closeAside();
      this.#queues.delete(txLink);
    }
  }

  close(): void {
    this.closeIdle(Number.POSITIVE_INFINITY);
  }

  #open(txLink: TxLink): Queue {
    const queue = { socket: openWritingSocket({ isDirect: false }), usedAtMs: 0, fullUntilMs: 0 };
    this.#queues.set(txLink, queue);
    return queue;
  }
}
