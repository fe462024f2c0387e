import { MAX_CONTROL_ORIGINS, MAX_FRAME_BYTES, STREAM_IDLE_MS } from '../constants.ts';
import type { Peer } from '../contact.ts';
import type { Endpoint, Host, OverlayDrop } from '../host.ts';
import { HEADER_BYTES, ID_BYTES, keyContextOf, sequenceOf, streamIdOf } from './frame.ts';
import { Sealer } from './sealer.ts';

/** A body is the sender's id, the addressee's id, then the content. */
export const ADDRESS_BYTES = 2 * ID_BYTES;
export const CONTENT_OFFSET = HEADER_BYTES + ADDRESS_BYTES;

/** Decides which of one sender's sequence numbers are let in. */
export interface Admission {
  isFresh(sequence: number): boolean;
  mark(sequence: number): void;
}

export interface Opened {
  from: Peer;
  /** Differs after the sender has restarted. */
  incarnation: number;
  /** Valid until the cipher opens another frame. The content begins at `ADDRESS_BYTES`. */
  body: Buffer;
}

/** Frames of one type from one agent to the next, sealed with the fleet's key. */
export class Channel {
  readonly #host: Host;
  readonly #selfId: number;
  readonly #secret: Buffer;
  readonly #sealer: Sealer;
  readonly #newAdmission: () => Admission;
  readonly #origins = new Map<number, { key: Buffer; admission: Admission; heardAtMs: number }>();

  constructor(host: Host, selfId: number, secret: Buffer, type: number, newAdmission: () => Admission) {
    this.#host = host;
    this.#selfId = selfId;
    this.#secret = secret;
    this.#sealer = new Sealer(host, secret, { type, group: 0, layer: 0 }, MAX_FRAME_BYTES);
    this.#newAdmission = newAdmission;
  }

  /** The caller writes the content here, from `CONTENT_OFFSET` on. */
  get frame(): Buffer {
    return this.#sealer.frame;
  }

  get size(): number {
    return this.#origins.size;
  }

  transmit(to: Peer, end: number): void {
    const { frame } = this.#sealer;
    frame.writeUIntBE(this.#selfId, HEADER_BYTES, ID_BYTES);
    frame.writeUIntBE(to.id, HEADER_BYTES + ID_BYTES, ID_BYTES);
    this.#host.link.send(frame, 0, this.#sealer.seal(end - HEADER_BYTES), [to.endpoint]);
  }

  open(frame: Buffer, start: number, length: number, endpoint: Endpoint, nowMs: number): Opened | undefined {
    const { cipher } = this.#host;
    const incarnation = streamIdOf(frame, start);
    const sequence = sequenceOf(frame, start);
    let origin = this.#origins.get(incarnation);
    const key = origin?.key ?? cipher.deriveKey(this.#secret, keyContextOf(frame, start));
    const body = cipher.open(key, frame, start, length);
    if (!body) return this.#drop('badSeal');
    if (origin && !origin.admission.isFresh(sequence)) return this.#drop('duplicate');
    if (!origin && this.#origins.size >= MAX_CONTROL_ORIGINS) return this.#drop('overLimit');
    if (body.length < ADDRESS_BYTES || body.readUIntBE(ID_BYTES, ID_BYTES) !== this.#selfId) {
      return this.#drop('malformedFrame');
    }
    if (!origin) {
      origin = { key, admission: this.#newAdmission(), heardAtMs: nowMs };
      this.#origins.set(incarnation, origin);
    }
    origin.admission.mark(sequence);
    origin.heardAtMs = nowMs;
    return { from: { id: body.readUIntBE(0, ID_BYTES), endpoint }, incarnation, body };
  }

  expire(nowMs: number): void {
    for (const [incarnation, { heardAtMs }] of this.#origins) {
      if (nowMs - heardAtMs > STREAM_IDLE_MS) this.#origins.delete(incarnation);
    }
  }

  #drop(reason: OverlayDrop): undefined {
    this.#host.countDrop(reason);
  }
}
