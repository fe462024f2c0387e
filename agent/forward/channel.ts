import type { Base } from '../control/paths/context.ts';
import type { Interface } from '../control/paths/neighbors.ts';
import type { Traffic } from '../control/router/pipeline.ts';
import { MAX_CONTROL_ORIGINS, MAX_FRAME_BYTES, STREAM_IDLE_MS } from '../util/constants.ts';
import type { Peer } from '../wire/contact.ts';
import { EPOCH_OFFSET, HEADER_BYTES, ID_BYTES, sequenceOf, streamIdOf } from '../wire/frame.ts';
import { type Keyring, StreamKey } from '../wire/keyring.ts';
import { Sealer } from '../wire/sealer.ts';
import type { Endpoint, OverlayDrop } from './host.ts';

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

interface Origin<A> {
  key: StreamKey;
  /** Frames up to this number came before the origin was last forgotten. */
  floor: number;
  newest: number;
  epoch: number;
  admission: A;
  heardAtMs: number;
}

/** Frames of one type from one agent to the next, sealed with the fleet's key. */
export class Channel<A extends Admission> {
  readonly sealer: Sealer;
  readonly #base: Base;
  readonly #keyring: Keyring;
  readonly #newAdmission: () => A;
  readonly #origins = new Map<number, Origin<A>>();

  constructor(base: Base, keyring: Keyring, type: number, newAdmission: () => A) {
    this.#base = base;
    this.#keyring = keyring;
    this.sealer = new Sealer(base.host, keyring, { type, group: 0, layer: 0 }, MAX_FRAME_BYTES);
    this.#newAdmission = newAdmission;
  }

  /** The caller writes the content here, from `CONTENT_OFFSET` on. */
  get frame(): Buffer {
    return this.sealer.frame;
  }

  get size(): number {
    return this.#origins.size;
  }

  transmit(to: Interface, end: number, traffic: Traffic): void {
    if (traffic.group !== 0) to.entrusted.add(traffic.group);
    to.send({ frame: this.frame, start: 0, length: this.seal(to, end), ...traffic });
  }

  /** Returns the length of the finished frame. */
  seal(to: Peer, end: number): number {
    const { frame } = this.sealer;
    frame.writeUIntBE(this.#base.self.id, HEADER_BYTES, ID_BYTES);
    frame.writeUIntBE(to.id, HEADER_BYTES + ID_BYTES, ID_BYTES);
    return this.sealer.seal(end - HEADER_BYTES);
  }

  open(frame: Buffer, start: number, length: number, endpoint: Endpoint): Opened | undefined {
    const { host, self, marks } = this.#base;
    const incarnation = streamIdOf(frame, start);
    const sequence = sequenceOf(frame, start);
    const known = this.#origins.get(incarnation);
    const key = known?.key ?? new StreamKey();
    const body = key.open(host.cipher, this.#keyring, frame, start, length);
    if (!body) return this.#drop('badSeal');
    const isFresh = known
      ? sequence > known.floor && known.admission.isFresh(sequence)
      : sequence > marks.of(incarnation);
    if (!isFresh) return this.#drop('duplicate');
    if (body.length < ADDRESS_BYTES || body.readUIntBE(ID_BYTES, ID_BYTES) !== self.id)
      return this.#drop('malformedFrame');
    const origin = this.origin(incarnation);
    if (!origin) return undefined;
    origin.key = key;
    origin.admission.mark(sequence);
    if (sequence > origin.newest) {
      origin.newest = sequence;
      origin.epoch = frame[start + EPOCH_OFFSET] as number;
    }
    return { from: { id: body.readUIntBE(0, ID_BYTES), endpoint }, incarnation, body };
  }

  /** What is known of one sender's stream, which has just been heard. Undefined if there are too many. */
  origin(incarnation: number): Origin<A> | undefined {
    let origin = this.#origins.get(incarnation);
    if (!origin && this.#origins.size >= MAX_CONTROL_ORIGINS) return this.#drop('overLimit');
    if (!origin) {
      const floor = this.#base.marks.of(incarnation);
      origin = { key: new StreamKey(), floor, newest: floor, epoch: 0, admission: this.#newAdmission(), heardAtMs: 0 };
      this.#origins.set(incarnation, origin);
    }
    origin.heardAtMs = this.#base.nowMs;
    return origin;
  }

  expire(): void {
    for (const [incarnation, { heardAtMs, newest, epoch }] of this.#origins) {
      if (this.#keyring.of(epoch)) this.#base.marks.note(incarnation, newest, epoch);
      if (this.#base.nowMs - heardAtMs > STREAM_IDLE_MS) this.#origins.delete(incarnation);
    }
  }

  #drop(reason: OverlayDrop): undefined {
    this.#base.host.countDrop(reason);
  }
}
