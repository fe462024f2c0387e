import { CONNECTION, REFRESH_MS, RETRY_MS } from '../../util/constants.ts';
import type { Range } from '../../wire/messages.ts';
import { RESETS, type Reset, type UnicastMessage, type UnicastOf } from '../../wire/unicast.ts';
import type { ControlContext } from '../paths/context.ts';
import { SendBuffer } from './send-buffer.ts';

export interface ConnectionListener {
  onOpen(): void;
  /** While this is false, data that comes is dropped, and so sent again. */
  hasRoom?(): boolean;
  /** The buffer is reused on return. Call `consume` when the application has taken it. */
  onData(data: Buffer): void;
  onEnd(): void;
  /** That many more of the written bytes have arrived. */
  onConfirmed(bytes: number): void;
  /** With no cause: both ends have ended, and all has arrived. */
  onClose(cause: Reset | undefined): void;
}

/** The way to the other end. */
export interface ConnectionTransport {
  readonly segmentBytes: number;
  send(message: UnicastMessage, payload?: Buffer): void;
}

const MAX_RECEIPT_RANGES = 32;

export const otherEnd = (id: number): number => (id % 2 === 0 ? id + 1 : id - 1);

/** Terracast's reliable unicast: a stream of bytes in each direction, which outlasts loss and any change of its path. */
export class Connection {
  listener: ConnectionListener | undefined;
  closedAtMs: number | undefined;
  readonly #context: ControlContext;
  readonly #wire: ConnectionTransport;
  readonly #peerId: number;
  readonly #sendBuffer = new SendBuffer();
  /** Segments that have come before their turn. */
  readonly #early = new Map<number, { payload: Buffer; isLast: boolean }>();
  readonly #workBy: (atMs: number) => void;
  /** What is repeated until the other end answers. */
  #opening: UnicastOf<'open'> | undefined;
  #incoming = { next: 0, bytes: 0, consumedBytes: 0, toldLimit: 0, hasEnded: false };
  #isReceiptDue = true;
  #wasReset = false;
  #abandonedAtMs = Number.POSITIVE_INFINITY;
  #heardAtMs: number;
  #spokeAtMs = Number.NEGATIVE_INFINITY;

  constructor(
    context: ControlContext,
    wire: ConnectionTransport,
    id: number,
    opening: Omit<UnicastOf<'open'>, 'kind' | 'connection'> | undefined,
  ) {
    this.#context = context;
    this.#wire = wire;
    this.#peerId = otherEnd(id);
    this.#opening = opening && { kind: 'open', connection: this.#peerId, ...opening };
    this.#heardAtMs = context.nowMs;
    this.#workBy = context.timers.alarm(() => this.#work());
    this.#workBy(context.nowMs);
  }

  /** Keeps the buffer until it is confirmed. */
  write(data: Buffer): void {
    this.#sendBuffer.write(data);
    this.#workBy(this.#context.nowMs);
  }

  end(): void {
    this.#sendBuffer.end();
    this.#workBy(this.#context.nowMs);
  }

  consume(bytes: number): void {
    const incoming = this.#incoming;
    incoming.consumedBytes = Math.min(incoming.consumedBytes + bytes, incoming.bytes);
    if (incoming.consumedBytes + CONNECTION.bufferBytes - incoming.toldLimit < CONNECTION.bufferBytes / 4) return;
    this.#isReceiptDue = true;
    this.#workBy(this.#context.nowMs);
  }

  /** Nobody reads or writes any more. If the writing has been ended, the other end still gets all of it, and what that sends is dropped. */
  abandon(): void {
    this.listener = undefined;
    this.#abandonedAtMs = this.#context.nowMs;
    this.consume(this.#incoming.bytes);
    if (this.#sendBuffer.isOpen) this.reset();
    this.#workBy(this.#context.nowMs);
  }

  reset(cause: Reset = 'reset'): void {
    if (this.closedAtMs !== undefined) return;
    this.#wire.send({ kind: 'reset', connection: this.#peerId, cause: 0 });
    this.#close(cause);
  }

  handleMessage(message: Exclude<UnicastMessage, { kind: 'datagram' }>, payload: Buffer): void {
    const { nowMs } = this.#context;
    if (message.kind === 'reset') return this.#close(RESETS[message.cause] ?? 'reset');
    if (this.#wasReset) return this.#wire.send({ kind: 'reset', connection: this.#peerId, cause: 0 });
    this.#heardAtMs = nowMs;
    this.#isReceiptDue ||= message.kind !== 'receipt';
    if (this.#opening) {
      this.#opening = undefined;
      this.listener?.onOpen();
    }
    if (message.kind === 'segment') this.#handleSegment(message, payload);
    const confirmed = message.kind === 'receipt' ? this.#sendBuffer.handleReceipt(message, nowMs) : 0;
    if (confirmed > 0) this.listener?.onConfirmed(confirmed);
    this.#workBy(nowMs);
  }

  get #isAbandoned(): boolean {
    return Number.isFinite(this.#abandonedAtMs);
  }

  #handleSegment({ number, isLast }: UnicastOf<'segment'>, payload: Buffer): void {
    const incoming = this.#incoming;
    const isInWindow =
      number < incoming.next + CONNECTION.maxSpan && incoming.bytes + payload.length <= incoming.toldLimit;
    if (number < incoming.next || !isInWindow || incoming.hasEnded || this.listener?.hasRoom?.() === false) return;
    if (number > incoming.next) return void this.#early.set(number, { payload: Buffer.from(payload), isLast });
    for (
      let segment: { payload: Buffer; isLast: boolean } | undefined = { payload, isLast };
      segment;
      segment = this.#early.get(incoming.next)
    ) {
      this.#early.delete(incoming.next++);
      incoming.bytes += segment.payload.length;
      incoming.hasEnded = segment.isLast;
      if (segment.payload.length > 0) this.listener?.onData(segment.payload);
      if (this.#isAbandoned) this.consume(segment.payload.length);
      if (segment.isLast) return this.listener?.onEnd();
    }
  }

  /** A closed connection still answers for a while, in case its last receipt was lost. */
  #work(): void {
    const { nowMs } = this.#context;
    if (this.#wasReset) return;
    if (this.closedAtMs !== undefined) return this.#isReceiptDue ? this.#sendReceipt() : undefined;
    if (
      nowMs - this.#heardAtMs > (this.#opening ? CONNECTION.openMs : CONNECTION.silenceMs) ||
      nowMs - this.#abandonedAtMs > CONNECTION.lingerMs
    )
      return this.reset('timedOut');
    const pauseMs = this.#opening ? 2 * RETRY_MS : REFRESH_MS / 2;
    if (nowMs - this.#spokeAtMs >= pauseMs && this.#opening) {
      this.#wire.send(this.#opening);
      this.#spokeAtMs = nowMs;
    }
    if (!this.#opening && (this.#isReceiptDue || nowMs - this.#spokeAtMs >= pauseMs)) this.#sendReceipt();
    while (!this.#opening) {
      const segment = this.#sendBuffer.take(this.#wire.segmentBytes, nowMs);
      if (!segment) break;
      this.#wire.send(
        { kind: 'segment', connection: this.#peerId, number: segment.number, isLast: segment.isLast },
        segment.payload,
      );
    }
    if (this.#incoming.hasEnded && this.#sendBuffer.isDone) this.#close(undefined);
    else if (this.#isAbandoned && this.#sendBuffer.isDone) this.reset();
    else this.#workBy(Math.max(Math.min(this.#sendBuffer.timeoutAtMs, this.#spokeAtMs + pauseMs), nowMs + 1));
  }

  #sendReceipt(): void {
    const incoming = this.#incoming;
    const ranges: Range[] = [];
    for (const number of [...this.#early.keys()].sort((a, b) => a - b)) {
      const last = ranges.at(-1);
      if (last?.to === number) last.to++;
      else if (ranges.push({ from: number, to: number + 1 }) > MAX_RECEIPT_RANGES) break;
    }
    incoming.toldLimit = incoming.consumedBytes + CONNECTION.bufferBytes;
    this.#wire.send({
      kind: 'receipt',
      connection: this.#peerId,
      next: incoming.next,
      limit: incoming.toldLimit,
      ranges,
    });
    this.#isReceiptDue = false;
    this.#spokeAtMs = this.#context.nowMs;
  }

  #close(cause: Reset | undefined): void {
    if (this.closedAtMs !== undefined) return;
    this.closedAtMs = this.#context.nowMs;
    this.#wasReset = cause !== undefined;
    this.#early.clear();
    this.listener?.onClose(cause);
  }
}
