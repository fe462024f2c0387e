import { MAX_CONTROL_ORIGINS, MAX_FRAME_BYTES } from '../util/constants.ts';
import type { Endpoint, Peer } from '../wire/contact.ts';
import { type Keyring, OutboundStream, type StreamKey } from '../wire/encryption.ts';
import { HEADER_BYTES, ID_BYTES, streamIdOf } from '../wire/frame.ts';
import { InboundStream, InboundStreams } from '../wire/replay.ts';
import type { ForwardContext } from './context.ts';
import type { Egress } from './egress.ts';
import type { NeighborEntry } from './neighbors.ts';
import type { Traffic } from './traffic.ts';

/** A body is the sender's id, the addressee's id, then the content. */
export const ADDRESS_BYTES = 2 * ID_BYTES;
export const CONTENT_OFFSET = HEADER_BYTES + ADDRESS_BYTES;

export interface DecryptedFrame {
  from: Peer;
  /** Differs after the sender has restarted. */
  incarnation: number;
  /** Valid until the cipher decrypts another frame. The content begins at `ADDRESS_BYTES`. */
  body: Buffer;
}

/** One sender numbers its frames to all addressees in one series, so another's must not count here. */
export class AddressedStream extends InboundStream {
  readonly #selfId: number;

  constructor(key: StreamKey, floor: number, selfId: number) {
    super(key, floor);
    this.#selfId = selfId;
  }

  protected override accepts(body: Buffer): boolean {
    return body.length >= ADDRESS_BYTES && body.readUIntBE(ID_BYTES, ID_BYTES) === this.#selfId;
  }
}

/** Frames of one type from one agent to the next, encrypted with the fleet's key. */
export class HopChannel<Stream extends AddressedStream = AddressedStream> {
  readonly outbound: OutboundStream;
  readonly streams: InboundStreams<Stream>;
  readonly #selfId: number;

  constructor(
    context: ForwardContext,
    keyring: Keyring,
    type: number,
    Kind: new (key: StreamKey, floor: number, selfId: number) => Stream,
  ) {
    this.#selfId = context.self.id;
    this.outbound = new OutboundStream(context.host, keyring, { type, group: 0, layer: 0 }, MAX_FRAME_BYTES);
    this.streams = new InboundStreams(
      context,
      keyring,
      MAX_CONTROL_ORIGINS,
      (key, floor) => new Kind(key, floor, this.#selfId),
    );
  }

  /** The caller writes the content here, from `CONTENT_OFFSET` on. */
  get frame(): Buffer {
    return this.outbound.frame;
  }

  transmit(egress: Egress, to: NeighborEntry, end: number, traffic: Traffic): void {
    if (traffic.group !== 0) to.transitGroups.add(traffic.group);
    egress.send(to, { frame: this.frame, start: 0, length: this.encrypt(to, end), ...traffic });
  }

  /** Returns the length of the finished frame. */
  encrypt(to: Peer, end: number): number {
    this.frame.writeUIntBE(this.#selfId, HEADER_BYTES, ID_BYTES);
    this.frame.writeUIntBE(to.id, HEADER_BYTES + ID_BYTES, ID_BYTES);
    return this.outbound.encrypt(end - HEADER_BYTES);
  }

  decrypt(frame: Buffer, start: number, length: number, endpoint: Endpoint): DecryptedFrame | undefined {
    const body = this.streams.decrypt(frame, start, length);
    return (
      body && { from: { id: body.readUIntBE(0, ID_BYTES), endpoint }, incarnation: streamIdOf(frame, start), body }
    );
  }
}
