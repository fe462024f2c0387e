import { MAX_FRAME_BYTES } from './constants.ts';
import type { Peer } from './contact.ts';
import type { Endpoint, Host } from './host.ts';
import { ADDRESS_BYTES, type Admission, Channel, CONTENT_OFFSET } from './wire/channel.ts';
import type { Cursor } from './wire/codec.ts';
import { FrameType, TAG_BYTES } from './wire/frame.ts';
import { type Message, readMessages, writeMessage } from './wire/messages.ts';

export interface Parcel {
  from: Peer;
  incarnation: number;
  messages: Message[];
}

const scratch = Buffer.alloc(MAX_FRAME_BYTES - CONTENT_OFFSET - TAG_BYTES);

class NewestOnly implements Admission {
  #newest = -1;

  isFresh(sequence: number): boolean {
    return sequence > this.#newest;
  }

  mark(sequence: number): void {
    this.#newest = sequence;
  }
}

/**
 * Carries control messages, batched by peer. A frame that arrives behind a newer one is dropped, so the protocols see loss
 * but never reordering.
 */
export class ControlChannel {
  readonly #host: Host;
  readonly #selfId: number;
  readonly #channel: Channel;
  readonly #outbox = new Map<number, { to: Peer; messages: Message[] }>();

  constructor(host: Host, selfId: number, secret: Buffer) {
    this.#host = host;
    this.#selfId = selfId;
    this.#channel = new Channel(host, selfId, secret, FrameType.control, () => new NewestOnly());
  }

  get size(): number {
    return this.#channel.size;
  }

  send(to: Peer, message: Message): void {
    const queue = this.#outbox.get(to.id);
    if (queue) queue.messages.push(message);
    else this.#outbox.set(to.id, { to, messages: [message] });
  }

  /** Removes and returns what this node has sent to itself, as it does when it is its own router. */
  takeOwn(): Message[] | undefined {
    const own = this.#outbox.get(this.#selfId);
    if (own) this.#outbox.delete(this.#selfId);
    return own?.messages;
  }

  /** A message too long for `frameBytes` goes alone, and the underlay fragments it. */
  flush(frameBytes: number): void {
    if (this.#outbox.size === 0) return;
    for (const [peerId, { to, messages }] of this.#outbox) {
      this.#outbox.delete(peerId);
      let end = CONTENT_OFFSET;
      for (const message of messages) {
        const encoded: Cursor = { buffer: scratch, offset: 0 };
        writeMessage(encoded, message);
        if (end > CONTENT_OFFSET && end + encoded.offset + TAG_BYTES > frameBytes) {
          this.#channel.transmit(to, end);
          end = CONTENT_OFFSET;
        }
        end += scratch.copy(this.#channel.frame, end, 0, encoded.offset);
      }
      this.#channel.transmit(to, end);
    }
  }

  open(frame: Buffer, start: number, length: number, endpoint: Endpoint, nowMs: number): Parcel | undefined {
    const opened = this.#channel.open(frame, start, length, endpoint, nowMs);
    if (!opened) return undefined;
    const { from, incarnation, body } = opened;
    try {
      return { from, incarnation, messages: readMessages({ buffer: body, offset: ADDRESS_BYTES }) };
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      this.#host.countDrop('malformedFrame');
      return undefined;
    }
  }

  expire(nowMs: number): void {
    this.#channel.expire(nowMs);
  }
}
