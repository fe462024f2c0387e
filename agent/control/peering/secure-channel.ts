import type { Host } from '../../forward/host.ts';
import { Pieces } from '../../forward/pieces.ts';
import { PEERING } from '../../util/constants.ts';
import {
  GROUP_OFFSET,
  HEADER_BYTES,
  ID_BYTES,
  LAYER_OFFSET,
  ORIGIN_OFFSET,
  OVERHEAD_BYTES,
  SEQUENCE_OFFSET,
  TYPE_OFFSET,
  WIRE_VERSION,
} from '../../wire/frame.ts';
import { PIECE_OFFSET } from '../../wire/peering.ts';
import { InboundStream } from '../../wire/replay.ts';

export interface SessionKeys {
  id: number;
  outbound: Buffer;
  inbound: Buffer;
}

export interface DatagramHeader {
  type: number;
  group: number;
  layer: number;
}

/** Encrypts and decrypts the datagrams of one session, and cuts bodies that are too long into pieces. */
export class SecureChannel {
  readonly #host: Host;
  readonly #keys: SessionKeys;
  readonly #datagram = Buffer.alloc(PEERING.streamRecordBytes);
  readonly #inbound: InboundStream;
  readonly #pieces: Pieces;
  #sequence = 0;

  constructor(host: Host, keys: SessionKeys) {
    this.#host = host;
    this.#keys = keys;
    this.#inbound = new InboundStream({
      decrypt: (frame, start, length) => host.cipher.decrypt(keys.inbound, frame, start, length),
    });
    this.#pieces = new Pieces(host);
    this.#datagram[0] = WIRE_VERSION;
    this.#datagram.writeUIntBE(keys.id, ORIGIN_OFFSET, ID_BYTES);
  }

  /** The body is `head` and then `rest`. */
  encrypt(
    { type, group, layer }: DatagramHeader,
    head: Buffer,
    rest: Buffer,
    datagramBytes: number,
    emit: (datagram: Buffer, length: number, isContinuation: boolean) => void,
  ): void {
    const datagram = this.#datagram;
    const room = Math.min(datagramBytes, datagram.length) - OVERHEAD_BYTES;
    const count = Math.ceil((head.length + rest.length) / room);
    datagram[TYPE_OFFSET] = type;
    datagram[LAYER_OFFSET] = layer;
    datagram.writeUIntBE(group, GROUP_OFFSET, ID_BYTES);
    datagram.writeUInt16BE(this.#sequence % 2 ** 16, PIECE_OFFSET);
    datagram[PIECE_OFFSET + 3] = count;
    for (let [index, offset] = [0, 0]; index < count; index++) {
      const headBytes = index === 0 ? head.copy(datagram, HEADER_BYTES) : 0;
      const restBytes = rest.copy(datagram, HEADER_BYTES + headBytes, offset, offset + room - headBytes);
      offset += restBytes;
      datagram[PIECE_OFFSET + 2] = index;
      datagram.writeUIntBE(this.#sequence++, SEQUENCE_OFFSET, ID_BYTES);
      this.#host.cipher.encrypt(this.#keys.outbound, datagram, headBytes + restBytes);
      emit(datagram, headBytes + restBytes + OVERHEAD_BYTES, index > 0);
    }
  }

  /** Returns what an authentic and new datagram holds. It is valid until the cipher decrypts another. */
  decrypt(datagram: Buffer, start: number, length: number): Buffer | undefined {
    return this.#inbound.decrypt(this.#host, datagram, start, length);
  }

  /** Returns the whole body, if what was decrypted is one or completes one. */
  join(datagram: Buffer, start: number, payload: Buffer): Buffer | undefined {
    const at = start + PIECE_OFFSET;
    const count = datagram.readUInt8(at + 3);
    if (count === 1) return payload;
    const piece = { serial: datagram.readUInt16BE(at), index: datagram.readUInt8(at + 2), count };
    return this.#pieces.add(0, piece, payload);
  }

  expire(nowMs: number): void {
    this.#pieces.expire(nowMs);
  }
}
