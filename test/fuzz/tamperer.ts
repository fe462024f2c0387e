import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { SodiumCipher } from '../../agent/host/cipher.ts';
import { MAX_FRAME_BYTES } from '../../agent/util/constants.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import {
  FrameType,
  HEADER_BYTES,
  keyContextOf,
  LAYER_OFFSET,
  LayerBits,
  layerOf,
  ORIGIN_OFFSET,
  OVERHEAD_BYTES,
  SEQUENCE_OFFSET,
  streamIdOf,
  TAG_BYTES,
  TYPE_OFFSET,
} from '../../agent/wire/frame.ts';
import { type Random, randomFrom } from '../../sim/random.ts';
import { type Hints, mutateBody } from './bodies.ts';
import { replacing } from './harness.ts';
import { chance, edgeNumber, mutateBytes, times } from './mutate.ts';
import { surround } from './surroundings.ts';

/** Many times what a round makes when nothing multiplies. */
const MAX_ARRIVALS = 150_000;
const MAX_STATE_ENTRIES = 20_000;

const { encrypt, deriveKey } = SodiumCipher.prototype;
const cipher = new SodiumCipher();
const tagOf = (frame: Buffer, end = frame.length) => frame.toString('latin1', end - TAG_BYTES, end);

function kindOf(header: Buffer) {
  const flags = ['labelled', 'stamped'].filter((flag) => header[LAYER_OFFSET] & LayerBits[flag]);
  return ['type', header[TYPE_OFFSET], ...(layerOf(header, 0) === LayerBits.beacon ? ['beacon'] : flags)].join(' ');
}

/** Learns keys and bodies by watching the cipher, and swaps frames on their way for mutated ones that are sealed as well. */
export class Tamperer {
  /** Of the frames, the share that is mutated. */
  share = 0;
  readonly #random: Random;
  readonly #filler: number;
  readonly #note: (what: string) => void;
  readonly #hints: Hints = { group: 0, names: [], numbers: [], codes: [] };
  #focus: number | undefined;
  readonly #sealed = new Map();
  readonly #secrets = new WeakMap();
  readonly #history = createHash('sha256');
  #arrivals = 0;

  constructor(random: Random, filler: number, note: (what: string) => void) {
    this.#random = random;
    this.#filler = filler;
    this.#note = note;
  }

  /** Most rounds keep to one of the `types` of frame and a few `codes`, since a network in ruins reaches little code. */
  begin({ group, nodes, words, types, codes }) {
    const random = this.#random;
    this.#focus = chance(random, 0.85) ? random.pick(types) : undefined;
    this.share = random.pick(this.#focus ? [0.1, 0.3] : [0.02, 0.1]);
    this.#hints.codes = times(4, () => random.pick(codes));
    Object.assign(this.#hints, { group, names: [...nodes, ...words], numbers: [group, ...nodes.map(nodeId)] });
  }

  /** Runs a story that returns its network. The result is a digest of all that has happened. */
  watch(story: () => { agents }) {
    const tamperer = this;
    const spies = {
      deriveKey(secret, context) {
        const key = deriveKey.call(this, secret, context);
        if (context.length === SEQUENCE_OFFSET) tamperer.#secrets.set(key, secret);
        return key;
      },
      encrypt(key, frame, bodyLength) {
        const clear = tamperer.#beforeSeal(frame.subarray(0, HEADER_BYTES + bodyLength));
        encrypt.call(this, key, frame, bodyLength);
        if (clear) tamperer.#sealed.set(tagOf(frame, bodyLength + OVERHEAD_BYTES), { key, clear });
      },
    };
    for (const [name, { overlay, drops }] of replacing(SodiumCipher.prototype, spies, story).agents) {
      assert.ok(overlay.stateEntries < MAX_STATE_ENTRIES, `${name} keeps ${overlay.stateEntries} entries`);
      this.#history.update(JSON.stringify(drops));
    }
    return this.#history.digest('hex');
  }

  /** What arrives in place of a frame: a buffer, a start and a length. */
  pass(frame: Buffer): [Buffer, number, number] {
    assert.ok(++this.#arrivals < MAX_ARRIVALS, 'frames multiply without end');
    this.#history.update(frame);
    const arriving = this.#chooses(frame, this.share) ? this.#mutate(frame) : frame;
    return [...surround(arriving, this.#filler), arriving.length];
  }

  #chooses(frame: Buffer, share: number) {
    return (this.#focus ?? frame[TYPE_OFFSET]) === frame[TYPE_OFFSET] && chance(this.#random, share);
  }

  /** Only here can a frame be reached that will travel inside another, but it must keep its length. */
  #beforeSeal(frame: Buffer) {
    if (this.share === 0) return undefined;
    const [{ numbers }, body] = [this.#hints, frame.subarray(HEADER_BYTES)];
    if (numbers.length < 64 && frame[LAYER_OFFSET] !== 0 && !numbers.includes(streamIdOf(frame, 0)))
      numbers.push(streamIdOf(frame, 0));
    const clear = Buffer.from(frame);
    if (this.#chooses(frame, this.share / 8)) mutateBytes(this.#random, body).copy(body);
    return clear;
  }

  #mutate(frame: Buffer) {
    const random = this.#random;
    const { key, clear } = this.#sealed.get(tagOf(frame)) ?? {};
    if (!clear || chance(random, 0.05)) return mutateBytes(random, frame);
    const header = Buffer.from(clear.subarray(0, HEADER_BYTES));
    this.#note(kindOf(header));
    let body = clear.subarray(HEADER_BYTES);
    const keepsHeader = chance(random, 0.9);
    if (keepsHeader || chance(random, 0.5)) body = mutateBody(random, header, body, this.#hints, this.#note);
    if (!keepsHeader) this.#mutateHeader(header);
    const length = chance(random, 0.01) ? MAX_FRAME_BYTES - random.below(100) : body.length + OVERHEAD_BYTES;
    const forged = Buffer.concat([header, body], Math.min(length, MAX_FRAME_BYTES));
    const secret = this.#secrets.get(key);
    const fitting = secret ? deriveKey.call(cipher, secret, keyContextOf(forged, 0)) : key;
    encrypt.call(cipher, fitting, forged, forged.length - OVERHEAD_BYTES);
    return forged;
  }

  #mutateHeader(header: Buffer) {
    const random = this.#random;
    random.pick([
      () => header.writeUInt8((header[TYPE_OFFSET] - 3 + random.below(7)) & 0xff, TYPE_OFFSET),
      () => header.writeUInt8(header[LAYER_OFFSET] ^ (1 << random.below(8)), LAYER_OFFSET),
      () => header.writeUInt8(random.below(256), LAYER_OFFSET),
      () => header.writeUInt8(edgeNumber(random, 1), ORIGIN_OFFSET + random.below(10)),
      // A leap ahead silences the sender, which only a stream of data can afford.
      () =>
        (header[TYPE_OFFSET] === FrameType.data || chance(random, 0.1)) &&
        header.writeUIntBE(edgeNumber(random, 6), SEQUENCE_OFFSET, 6),
    ])();
  }
}

/** Some stories are told twice, with other bytes around each frame, and must then go the same way. */
export function tamperedRound(story: (random: Random, tamperer: Tamperer) => { agents }) {
  return (random: Random, note) => {
    const seed = random.below(2 ** 32);
    const [first, second = first] = (chance(random, 0.15) ? [0x00, 0xff] : [0xff]).map((filler) => {
      const own = randomFrom(seed);
      const tamperer = new Tamperer(own, filler, note);
      return tamperer.watch(() => story(own, tamperer));
    });
    assert.equal(second, first, 'what happens depends on bytes outside the frames');
  };
}
