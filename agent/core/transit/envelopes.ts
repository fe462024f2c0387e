import { MAX_FRAME_BYTES } from '../constants.ts';
import type { Peer } from '../contact.ts';
import type { Endpoint, Host } from '../host.ts';
import { ReplayWindow } from '../stream/replay-window.ts';
import { ADDRESS_BYTES, Channel, CONTENT_OFFSET } from '../wire/channel.ts';
import { FrameType, groupOf, ID_BYTES, OVERHEAD_BYTES } from '../wire/frame.ts';
import type { Flow } from '../wire/messages.ts';

/**
 * An envelope takes a data frame, still sealed with its group's key, one hop along an edge that passes through gateways.
 *
 *   source (6) | destination (6) | tag (4) | hop limit (1) | data frame
 */
const LABEL_BYTES = 2 * ID_BYTES + 5;
export const ENVELOPE_BYTES = OVERHEAD_BYTES + ADDRESS_BYTES + LABEL_BYTES;

/** A data frame, and how many more agents may pass it on. */
export interface Cargo {
  frame: Buffer;
  start: number;
  length: number;
  hopLimit: number;
}

export interface Envelope extends Flow, Cargo {
  /** The agent that it came from last. */
  hop: Peer;
  /** Says which copies have been made on the way. Zero: none. */
  tag: number;
}

/** The cipher reuses its buffer when the frame inside is opened, so that frame is moved here first. */
const contents = Buffer.alloc(MAX_FRAME_BYTES);

export class Envelopes {
  readonly #host: Host;
  readonly #channel: Channel;

  constructor(host: Host, selfId: number, secret: Buffer) {
    this.#host = host;
    this.#channel = new Channel(host, selfId, secret, FrameType.envelope, () => new ReplayWindow());
  }

  get size(): number {
    return this.#channel.size;
  }

  send(hop: Peer, source: number, destination: number, tag: number, { frame, start, length, hopLimit }: Cargo): void {
    if (length + ENVELOPE_BYTES > MAX_FRAME_BYTES) return this.#host.countDrop('overLimit');
    const target = this.#channel.frame;
    let end = target.writeUIntBE(source, CONTENT_OFFSET, ID_BYTES);
    end = target.writeUIntBE(destination, end, ID_BYTES);
    end = target.writeUInt32BE(tag, end);
    end = target.writeUInt8(hopLimit - 1, end);
    this.#channel.transmit(hop, end + frame.copy(target, end, start, start + length));
  }

  /** The result is valid until the next call. */
  open(frame: Buffer, start: number, length: number, from: Endpoint, nowMs: number): Envelope | undefined {
    const opened = this.#channel.open(frame, start, length, from, nowMs);
    if (!opened) return undefined;
    const { body } = opened;
    if (length < ENVELOPE_BYTES + OVERHEAD_BYTES) {
      this.#host.countDrop('malformedFrame');
      return undefined;
    }
    return {
      hop: opened.from,
      group: groupOf(body, ADDRESS_BYTES + LABEL_BYTES),
      source: body.readUIntBE(ADDRESS_BYTES, ID_BYTES),
      destination: body.readUIntBE(ADDRESS_BYTES + ID_BYTES, ID_BYTES),
      tag: body.readUInt32BE(ADDRESS_BYTES + 2 * ID_BYTES),
      hopLimit: body.readUInt8(ADDRESS_BYTES + LABEL_BYTES - 1),
      frame: contents,
      start: 0,
      length: body.copy(contents, 0, ADDRESS_BYTES + LABEL_BYTES),
    };
  }

  expire(nowMs: number): void {
    this.#channel.expire(nowMs);
  }
}
