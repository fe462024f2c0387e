import {
  EPOCH_OFFSET,
  FrameType,
  GROUP_OFFSET,
  HEADER_BYTES,
  ID_BYTES,
  keyContextOf,
  LAYER_OFFSET,
  ORIGIN_OFFSET,
  OVERHEAD_BYTES,
  SEQUENCE_OFFSET,
  streamIdOf,
  TAG_BYTES,
  TYPE_OFFSET,
  WIRE_VERSION,
} from './frame.ts';

/** Authenticated encryption of frames, laid out as in `frame.ts`. */
export interface Cipher {
  deriveKey(secret: Buffer, context: Buffer): Buffer;
  /** Encrypts the `bodyLength` bytes behind the header in place, and appends the tag. */
  encrypt(key: Buffer, frame: Buffer, bodyLength: number): void;
  /** Returns a buffer that holds exactly the body and is valid until the next call, or undefined for a forgery. */
  decrypt(key: Buffer, frame: Buffer, start: number, length: number): Buffer | undefined;
}

export interface Key {
  /** Names it in frames. */
  readonly epoch: number;
  readonly secret: Buffer;
}

/** The first is the one to encrypt with. A second is the one before it or the one after, which others may be using. */
export type Keys = readonly [Key, ...Key[]];

/** The secrets of the fleet or of one group. They change under running streams, which keep their origin and their numbers. */
export class Keyring {
  /** The group's data frames are sent as they are, with a token for a tag. Its unicast frames are encrypted all the same. */
  isUnencrypted = false;
  #keys: Keys;

  constructor(keys: Keys) {
    this.#keys = keys;
  }

  get current(): Key {
    return this.#keys[0];
  }

  get all(): Keys {
    return this.#keys;
  }

  get epochs(): number[] {
    return this.#keys.map(({ epoch }) => epoch);
  }

  of(epoch: number): Key | undefined {
    for (const key of this.#keys) if (key.epoch === epoch) return key;
    return undefined;
  }

  /** A key that stays is the same object afterwards. */
  replace([first, ...others]: Keys): void {
    const kept = (key: Key): Key => (this.of(key.epoch)?.secret.equals(key.secret) ? (this.of(key.epoch) as Key) : key);
    this.#keys = [kept(first), ...others.map(kept)];
  }
}

/** No stream's key is derived from a context of this length. */
const TOKEN_CONTEXT = Buffer.from('grovecast token 1');
const tokens = new WeakMap<Key, Buffer>();

/** Shows that an unencrypted frame comes from a node that has the group's secret. It changes with the epoch, and reveals no key. */
export function tokenOf(cipher: Cipher, key: Key): Buffer {
  const token = tokens.get(key) ?? cipher.deriveKey(key.secret, TOKEN_CONTEXT).subarray(0, TAG_BYTES);
  tokens.set(key, token);
  return token;
}

/** Takes equally long wherever the two differ. */
function bodyBefore(token: Buffer, frame: Buffer, start: number, length: number): Buffer | undefined {
  const end = start + length - TAG_BYTES;
  let difference = 0;
  for (let index = 0; index < TAG_BYTES; index++)
    difference |= (token[index] as number) ^ (frame[end + index] as number);
  return difference === 0 ? frame.subarray(start + HEADER_BYTES, end) : undefined;
}

/** One stream's key. It is derived anew when the epoch or the layer's flags change, and kept once it has proved right. */
export class StreamKey {
  readonly #cipher: Cipher;
  readonly #ring: Keyring;
  #under: Key | undefined;
  #bits = 0;
  #key: Buffer | undefined;

  constructor(cipher: Cipher, ring: Keyring) {
    this.#cipher = cipher;
    this.#ring = ring;
  }

  /** Undefined for a forgery, and for an epoch that the ring lacks. */
  decrypt(frame: Buffer, start: number, length: number): Buffer | undefined {
    const under = this.#ring.of(frame[start + EPOCH_OFFSET] as number);
    if (!under) return undefined;
    if (this.#bearsToken(frame, start)) return bodyBefore(tokenOf(this.#cipher, under), frame, start, length);
    const key = this.#keyFor(under, frame, start);
    const body = this.#cipher.decrypt(key, frame, start, length);
    if (body) this.#keep(under, frame, start, key);
    return body;
  }

  /** The header must be complete but for the epoch. */
  encrypt(frame: Buffer, bodyLength: number): void {
    const { current } = this.#ring;
    frame[EPOCH_OFFSET] = current.epoch;
    if (this.#bearsToken(frame, 0)) return frame.set(tokenOf(this.#cipher, current), HEADER_BYTES + bodyLength);
    const key = this.#keyFor(current, frame, 0);
    this.#keep(current, frame, 0, key);
    this.#cipher.encrypt(key, frame, bodyLength);
  }

  #bearsToken(frame: Buffer, start: number): boolean {
    return this.#ring.isUnencrypted && frame[start + TYPE_OFFSET] === FrameType.data;
  }

  #keyFor(under: Key, frame: Buffer, start: number): Buffer {
    const isKnown = under === this.#under && frame[start + LAYER_OFFSET] === this.#bits;
    return (isKnown && this.#key) || this.#cipher.deriveKey(under.secret, keyContextOf(frame, start));
  }

  #keep(under: Key, frame: Buffer, start: number, key: Buffer): void {
    this.#under = under;
    this.#bits = frame[start + LAYER_OFFSET] as number;
    this.#key = key;
  }
}

export interface StreamName {
  type: number;
  group: number;
  layer: number;
  /** Takes the place of the origin's first six bytes. It must be random too, or part of it. */
  id?: number;
}

/** The sending end of one stream. The caller writes a body into `frame` behind the header, then encrypts it. */
export class OutboundStream {
  frame: Buffer;
  readonly streamId: number;
  readonly #key: StreamKey;
  #sequence = 0;

  constructor(
    host: { cipher: Cipher; fillRandom(target: Buffer): void },
    keyring: Keyring,
    name: StreamName,
    frameBytes: number,
  ) {
    this.#key = new StreamKey(host.cipher, keyring);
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

  /** Uses up a number, for something that goes another way but is ordered with the frames. */
  takeSequence(): number {
    return this.#sequence++;
  }

  /** Returns the length of the finished frame. */
  encrypt(bodyLength: number): number {
    this.frame.writeUIntBE(this.#sequence++, SEQUENCE_OFFSET, ID_BYTES);
    this.#key.encrypt(this.frame, bodyLength);
    return bodyLength + OVERHEAD_BYTES;
  }
}
