import type { Host } from '../forward/host.ts';
import {
  GROUP_OFFSET,
  ID_BYTES,
  LAYER_OFFSET,
  ORIGIN_OFFSET,
  OVERHEAD_BYTES,
  SEQUENCE_OFFSET,
  streamIdOf,
  TYPE_OFFSET,
  WIRE_VERSION,
} from './frame.ts';
import { type Keyring, StreamKey } from './keyring.ts';

export interface StreamName {
  type: number;
  group: number;
  layer: number;
  /** Takes the place of the origin's first six bytes. It must be random too, or part of it. */
  id?: number;
}

/** The sending end of one stream. The caller writes a body into `frame` behind the header, then seals it. */
export class Sealer {
  frame: Buffer;
  readonly streamId: number;
  readonly #host: Host;
  readonly #keyring: Keyring;
  readonly #key = new StreamKey();
  #sequence = 0;

  constructor(host: Host, keyring: Keyring, name: StreamName, frameBytes: number) {
    this.#host = host;
    this.#keyring = keyring;
    this.frame = Buffer.alloc(frameBytes);
    this.frame[0] = WIRE_VERSION;
    this.frame[TYPE_OFFSET] = name.type;
    this.frame[LAYER_OFFSET] = name.layer;
    this.frame.writeUIntBE(name.group, GROUP_OFFSET, ID_BYTES);
    host.fillRandom(this.frame.subarray(ORIGIN_OFFSET, SEQUENCE_OFFSET));
    if (name.id !== undefined) this.frame.writeUIntBE(name.id, ORIGIN_OFFSET, ID_BYTES);
    this.streamId = streamIdOf(this.frame, 0);
  }

  resize(frameBytes: number): void {
    this.frame = Buffer.concat([this.frame.subarray(0, SEQUENCE_OFFSET)], frameBytes);
  }

  relayer(layer: number): void {
    this.frame[LAYER_OFFSET] = layer;
  }

  /** Uses up a number, for something that goes another way but is ordered with the frames. */
  takeSequence(): number {
    return this.#sequence++;
  }

  /** Returns the length of the finished frame. */
  seal(bodyLength: number): number {
    this.frame.writeUIntBE(this.#sequence++, SEQUENCE_OFFSET, ID_BYTES);
    this.#key.seal(this.#host.cipher, this.#keyring, this.frame, bodyLength);
    return bodyLength + OVERHEAD_BYTES;
  }
}
