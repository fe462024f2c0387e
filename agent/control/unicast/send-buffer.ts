import { CONNECTION, REFRESH_MS, RETRY_MS } from '../../util/constants.ts';
import type { UnicastOf } from '../../wire/unicast.ts';

export interface Segment {
  number: number;
  payload: Buffer;
  isLast: boolean;
  /** When it was last sent, and how many had been sent by then. Zero: it is lost, and waits to be sent again. */
  sentAtMs: number;
  sendIndex: number;
  wasResent: boolean;
}

/** A segment is lost when one that was sent this many segments after it has arrived. */
const REORDERING = 3;
const TIMEOUT_PROBES = 2;

/**
 * The sending half of a connection. Its window grows as TCP's does and halves on loss, but never falls low: whether loss means
 * congestion is judged better by the rate controller, which then limits the rate.
 */
export class SendBuffer {
  /** The other end's `limit`. */
  limit = 0;
  readonly #unsent: Buffer[] = [];
  readonly #unconfirmed = new Map<number, Segment>();
  #lost: Segment[] = [];
  #state: 'open' | 'ending' | 'ended' = 'open';
  #number = 0;
  #sentBytes = 0;
  #sendIndex = 0;
  #window: number = CONNECTION.minWindow;
  #threshold: number = CONNECTION.maxWindow;
  #recoveredAtIndex = 0;
  #roundTripMs: number | undefined;
  #timeouts = 0;
  #progressAtMs = 0;

  get isOpen(): boolean {
    return this.#state === 'open';
  }

  /** The end has been sent, and all has arrived. */
  get isDone(): boolean {
    return this.#state === 'ended' && this.#unconfirmed.size === 0;
  }

  get timeoutAtMs(): number {
    if (this.#unconfirmed.size === 0) return Number.POSITIVE_INFINITY;
    const timeoutMs = this.#roundTripMs === undefined ? 2 * RETRY_MS : 2 * this.#roundTripMs + CONNECTION.minTimeoutMs;
    return this.#progressAtMs + Math.max(Math.min(timeoutMs * 2 ** this.#timeouts, REFRESH_MS), timeoutMs);
  }

  write(data: Buffer): void {
    if (this.#state === 'open' && data.length > 0) this.#unsent.push(data);
  }

  end(): void {
    if (this.#state === 'open') this.#state = 'ending';
  }

  /** The next segment to send, if the windows allow one. */
  take(maxBytes: number, nowMs: number): Segment | undefined {
    if (nowMs >= this.timeoutAtMs) this.#probe(nowMs);
    if (this.#unconfirmed.size === 0) this.#progressAtMs = nowMs;
    const isOpen = this.#unconfirmed.size - this.#lost.length < this.#window || this.#timeouts > 0;
    const segment = isOpen ? (this.#lost.shift() ?? (this.#timeouts > 0 ? undefined : this.#cut(maxBytes))) : undefined;
    return segment && Object.assign(segment, { sentAtMs: nowMs, sendIndex: ++this.#sendIndex });
  }

  /** Returns how many more bytes are confirmed. */
  handleReceipt({ next, limit, ranges }: UnicastOf<'receipt'>, nowMs: number): number {
    this.limit = Math.max(this.limit, limit);
    let [bytes, newest] = [0, undefined as Segment | undefined];
    for (const segment of this.#unconfirmed.values()) {
      const { number } = segment;
      if (number >= next && !ranges.some(({ from, to }) => number >= from && number < to)) continue;
      this.#unconfirmed.delete(number);
      bytes += segment.payload.length;
      if (!newest || segment.sendIndex > newest.sendIndex) newest = segment;
      this.#window = Math.min(
        this.#window + (this.#window < this.#threshold ? 1 : 1 / this.#window),
        CONNECTION.maxWindow,
      );
    }
    if (!newest) return 0;
    const sampleMs = nowMs - newest.sentAtMs;
    if (!newest.wasResent) this.#roundTripMs = 0.875 * (this.#roundTripMs ?? sampleMs) + 0.125 * sampleMs;
    const tolerance = this.#timeouts > 0 ? 1 : REORDERING;
    this.#timeouts = 0;
    this.#progressAtMs = nowMs;
    this.#lost = this.#lost.filter(({ number }) => this.#unconfirmed.has(number));
    for (const segment of this.#unconfirmed.values())
      if (segment.sendIndex > 0 && segment.sendIndex <= newest.sendIndex - tolerance) this.#markLost(segment);
    return bytes;
  }

  #markLost(segment: Segment): void {
    if (segment.sendIndex > this.#recoveredAtIndex) {
      this.#threshold = this.#window = Math.max(this.#window / 2, CONNECTION.minWindow);
      this.#recoveredAtIndex = this.#sendIndex;
    }
    this.#lost.push(Object.assign(segment, { sendIndex: 0, wasResent: true }));
  }

  /** It may be only the receipt that was lost, so just a few segments are sent again, and the answer shows the rest. */
  #probe(nowMs: number): void {
    this.#timeouts++;
    this.#progressAtMs = nowMs;
    for (const segment of this.#unconfirmed.values().take(TIMEOUT_PROBES))
      if (segment.sendIndex > 0) this.#markLost(segment);
  }

  #cut(maxBytes: number): Segment | undefined {
    const oldest = this.#unconfirmed.keys().next().value ?? this.#number;
    if (this.#number - oldest >= CONNECTION.maxSpan) return undefined;
    const pieces: Buffer[] = [];
    let room = Math.min(maxBytes, this.limit - this.#sentBytes);
    for (let data = this.#unsent[0]; data && room > 0; data = this.#unsent[0]) {
      pieces.push(data.subarray(0, room));
      if (data.length > room) this.#unsent[0] = data.subarray(room);
      else this.#unsent.shift();
      room -= data.length;
    }
    const isLast = this.#state === 'ending' && this.#unsent.length === 0;
    if (pieces.length === 0 && !isLast) return undefined;
    if (isLast) this.#state = 'ended';
    const payload = pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
    const segment = { number: this.#number++, payload, isLast, sentAtMs: 0, sendIndex: 0, wasResent: false };
    this.#sentBytes += payload.length;
    this.#unconfirmed.set(segment.number, segment);
    return segment;
  }
}
