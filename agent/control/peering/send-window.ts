import type { FrameCounters } from '../../forward/neighbors.ts';
import { PEERING, TICK_MS } from '../../util/constants.ts';
import type { ControlContext } from '../paths/context.ts';

interface ByteCount {
  bytes: number;
  atMs: number;
}

const { receiptBytes, queueMs, leastBytes, burstBytes, rateMs, pressureMs, calmMs } = PEERING.window;

/**
 * Bounds what a TCP connection holds. The kernel would take seconds' worth and deliver all of it late, so only as much may be under
 * way as the far end confirms in two round trips and `queueMs`. While it keeps up, that may double, and after a long calm a burst may pass too.
 */
export class SendWindow {
  readonly #context: ControlContext;
  readonly #outbound: FrameCounters;
  #confirmed = 0;
  #sent: ByteCount[] = [];
  #receipts: ByteCount[] = [];
  #floorMs = Number.POSITIVE_INFINITY;
  #limitBytes: number = burstBytes;
  #pressedAtMs = Number.NEGATIVE_INFINITY;
  #fullSinceMs: number | undefined;

  constructor(context: ControlContext, outbound: FrameCounters) {
    this.#context = context;
    this.#outbound = outbound;
  }

  get hasRoom(): boolean {
    return this.#outbound.bytes - this.#confirmed < this.#limitBytes;
  }

  /** The count is modulo 2^32. */
  handleReceipt(bytes: number): void {
    this.#confirmed = Math.min(this.#confirmed + ((bytes - this.#confirmed) >>> 0), this.#outbound.bytes);
  }

  /** Returns whether data has been waiting for so long that less should be offered. */
  handleTick(roundTripMs: number | undefined, isWaiting: boolean): boolean {
    const { nowMs } = this.#context;
    this.#floorMs = Math.min(this.#floorMs, roundTripMs ?? this.#floorMs);
    const budgetMs = 2 * (Number.isFinite(this.#floorMs) ? this.#floorMs : 0) + queueMs;
    // Less than `receiptBytes` may go unconfirmed for long.
    this.#sent = [...this.#sent, { bytes: this.#outbound.bytes - receiptBytes, atMs: nowMs }].filter(
      ({ bytes }) => bytes > this.#confirmed,
    );
    if (nowMs - (this.#sent[0]?.atMs ?? nowMs) > budgetMs) this.#pressedAtMs = nowMs;
    this.#receipts = [...this.#receipts, { bytes: this.#confirmed, atMs: nowMs }].slice(-rateMs / TICK_MS);
    const [first] = this.#receipts as [ByteCount];
    const bytes = (budgetMs * (this.#confirmed - first.bytes)) / Math.max(nowMs - first.atMs, TICK_MS);
    const isPressed = nowMs - this.#pressedAtMs < pressureMs;
    this.#limitBytes = Math.max(
      (isPressed ? 1 : 2) * bytes,
      nowMs - this.#pressedAtMs < calmMs ? leastBytes : burstBytes,
    );

    this.#fullSinceMs = isPressed && isWaiting && !this.hasRoom ? (this.#fullSinceMs ?? nowMs) : undefined;
    return nowMs - (this.#fullSinceMs ?? nowMs) > budgetMs;
  }
}
