import type { Cipher } from '../forward/host.ts';
import { EPOCH_OFFSET, keyContextOf, LAYER_OFFSET } from './frame.ts';

export interface Key {
  /** Names it in frames. */
  readonly epoch: number;
  readonly secret: Buffer;
}

/** The first is the one to seal with. A second is the one before it or the one after, which others may be using. */
export type Keys = readonly [Key, ...Key[]];

/** The secrets of the fleet or of one group. They change under running streams, which keep their origin and their numbers. */
export class Keyring {
  #keys: Keys;

  constructor(keys: Keys) {
    this.#keys = keys;
  }

  get current(): Key {
    return this.#keys[0];
  }

  get epochs(): number[] {
    return this.#keys.map(({ epoch }) => epoch);
  }

  of(epoch: number): Key | undefined {
    for (const key of this.#keys) if (key.epoch === epoch) return key;
    return undefined;
  }

  /** A key that stays is the same object afterwards. */
  replace([first, ...others]: Keys): this {
    const kept = (key: Key): Key => (this.of(key.epoch)?.secret.equals(key.secret) ? (this.of(key.epoch) as Key) : key);
    this.#keys = [kept(first), ...others.map(kept)];
    return this;
  }
}

/** One stream's key. It is derived anew when the epoch or the layer's flags change, and kept once it has proved right. */
export class StreamKey {
  #under: Key | undefined;
  #bits = 0;
  #key: Buffer | undefined;

  /** Undefined for a forgery, and for an epoch that the ring lacks. */
  open(cipher: Cipher, ring: Keyring, frame: Buffer, start: number, length: number): Buffer | undefined {
    const under = ring.of(frame[start + EPOCH_OFFSET] as number);
    if (!under) return undefined;
    const key = this.#keyFor(cipher, under, frame, start);
    const body = cipher.open(key, frame, start, length);
    if (body) this.#keep(under, frame, start, key);
    return body;
  }

  /** The header must be complete but for the epoch. */
  seal(cipher: Cipher, { current }: Keyring, frame: Buffer, bodyLength: number): void {
    frame[EPOCH_OFFSET] = current.epoch;
    const key = this.#keyFor(cipher, current, frame, 0);
    this.#keep(current, frame, 0, key);
    cipher.seal(key, frame, bodyLength);
  }

  #keyFor(cipher: Cipher, under: Key, frame: Buffer, start: number): Buffer {
    const isKnown = under === this.#under && frame[start + LAYER_OFFSET] === this.#bits;
    return (isKnown && this.#key) || cipher.deriveKey(under.secret, keyContextOf(frame, start));
  }

  #keep(under: Key, frame: Buffer, start: number, key: Buffer): void {
    this.#under = under;
    this.#bits = frame[start + LAYER_OFFSET] as number;
    this.#key = key;
  }
}
