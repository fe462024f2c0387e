import { MAX_FRAME_BYTES } from '../util/constants.ts';
import type { Endpoint, Peer } from '../wire/contact.ts';
import type { Keyring } from '../wire/encryption.ts';
import { countedGroupOf, FrameType, groupOf, ID_BYTES, OVERHEAD_BYTES } from '../wire/frame.ts';
import type { EdgeFlow } from '../wire/messages.ts';
import type { ForwardContext } from './context.ts';
import type { Egress } from './egress.ts';
import { ADDRESS_BYTES, AddressedStream, CONTENT_OFFSET, HopChannel } from './hop-channel.ts';
import { ENVELOPE_HEADER_BYTES, type RoutedPacket, SwitchPort } from './packet-header.ts';
import type { PathEntry } from './paths.ts';
import { trafficOf } from './traffic.ts';

/**
 * An envelope takes a data frame, still encrypted with its group's key, over one leg of an edge that passes through zone gateways.
 *
 *   source (6) | destination (6) | tag (4) | hop limit (1) | data frame
 *
 * It is a frame of its own where the leg goes directly, and otherwise the payload of a packet.
 */
export const ENVELOPE_BYTES = OVERHEAD_BYTES + ADDRESS_BYTES + ENVELOPE_HEADER_BYTES;

/** A data frame, and how many more zone gateways may pass it on. */
export interface EnvelopeContent {
  frame: Buffer;
  start: number;
  length: number;
  hopLimit: number;
}

export interface Envelope extends EdgeFlow, EnvelopeContent {
  /** The agent at the start of its last leg. */
  hop: Peer;
  /** Says which copies have been made on the way. Zero: none. */
  tag: number;
}

/** The cipher reuses its buffer when the frame inside is decrypted, so the content is moved here first. */
const contents = Buffer.alloc(MAX_FRAME_BYTES);

export class Envelopes {
  readonly channel: HopChannel;
  readonly #context: ForwardContext;
  readonly #egress: Egress;

  constructor(context: ForwardContext, keyring: Keyring, egress: Egress) {
    this.#context = context;
    this.#egress = egress;
    this.channel = new HopChannel(context, keyring, FrameType.envelope, AddressedStream);
  }

  send(
    leg: PathEntry,
    source: number,
    destination: number,
    tag: number,
    { frame, start, length, hopLimit }: EnvelopeContent,
  ): void {
    const { host, nowMs } = this.#context;
    if (length + ENVELOPE_BYTES > MAX_FRAME_BYTES) return host.countDrop('overLimit');
    const target = this.channel.frame;
    let end = target.writeUIntBE(source, CONTENT_OFFSET, ID_BYTES);
    end = target.writeUIntBE(destination, end, ID_BYTES);
    end = target.writeUInt32BE(tag, end);
    end = target.writeUInt8(hopLimit - 1, end);
    end += frame.copy(target, end, start, start + length);
    leg.usedAtMs = nowMs;
    leg.trial?.carry(SwitchPort.envelope, target.subarray(CONTENT_OFFSET, end));
    if (leg.direct) this.channel.transmit(this.#egress, leg.direct, end, trafficOf(frame, start, leg.policy));
    else if (leg.detour) leg.detour.carry(SwitchPort.envelope, target.subarray(CONTENT_OFFSET, end));
    else host.countDrop('forbidden', countedGroupOf(trafficOf(frame, start, leg.policy)));
  }

  /** The result is valid until the next call. */
  decrypt(frame: Buffer, start: number, length: number, from: Endpoint): Envelope | undefined {
    const decrypted = this.channel.decrypt(frame, start, length, from);
    return decrypted && this.#read(contents, decrypted.body.copy(contents, 0, ADDRESS_BYTES), decrypted.from);
  }

  /** A bare data frame that has come by a detour is treated as an envelope from its sender, with no copies made. */
  unwrap({ port, payload, destination }: RoutedPacket, hop: Peer): Envelope | undefined {
    if (port === SwitchPort.envelope) return this.#read(payload, payload.length, hop);
    if (payload.length < OVERHEAD_BYTES) return void this.#context.host.countDrop('malformedFrame');
    const inner = { frame: payload, start: 0, length: payload.length, hopLimit: 0 };
    return { hop, group: groupOf(payload, 0), source: hop.id, destination, tag: 0, ...inner };
  }

  #read(content: Buffer, length: number, hop: Peer): Envelope | undefined {
    if (length < ENVELOPE_HEADER_BYTES + OVERHEAD_BYTES) return void this.#context.host.countDrop('malformedFrame');
    return {
      hop,
      group: groupOf(content, ENVELOPE_HEADER_BYTES),
      source: content.readUIntBE(0, ID_BYTES),
      destination: content.readUIntBE(ID_BYTES, ID_BYTES),
      tag: content.readUInt32BE(2 * ID_BYTES),
      hopLimit: content.readUInt8(ENVELOPE_HEADER_BYTES - 1),
      frame: content,
      start: ENVELOPE_HEADER_BYTES,
      length: length - ENVELOPE_HEADER_BYTES,
    };
  }
}
