import type { BpfMap } from '../../linux/bpf.ts';
import { ID_BYTES } from '../../wire/frame.ts';
import type { InboundStream } from '../../wire/replay.ts';
import { DEFINES, MAX_FLOWS, Struct } from './layout.ts';

const { WINDOW_WORDS } = DEFINES;
const STREAM_WORDS = Struct.stream.size / 8;
const FIRST_WORD = Struct.stream.window / 8;

export interface KernelStream {
  /** The group and origin, as in a frame's header. */
  readonly name: Buffer;
  readonly index: number;
  flows: number;
}

export const streamIdIn = (name: Buffer): number => name.readUIntBE(ID_BYTES, ID_BYTES);

const wordOf = (block: number, bits: number): bigint => (BigInt(block >>> 0) << 32n) | BigInt(bits >>> 0);

/**
 * The streams of the kernel's flows: the next number of each that begins here, and the replay window of each other. A frame may come to
 * the kernel by one neighbour and to the agent by another, so both mark it in this one window.
 */
export class KernelStreams {
  readonly #words: BigUint64Array;
  readonly #byId = new Map<number, KernelStream>();
  /** The one that has been free for longest comes first. */
  readonly #free = new Set(Array(MAX_FLOWS).keys());

  constructor(map: BpfMap) {
    this.#words = new BigUint64Array(map.share());
  }

  /** For one more flow. A new window starts from what the agent has `seen`. */
  hold(name: Buffer, seen?: InboundStream): KernelStream {
    if (this.#byId.has(streamIdIn(name))) return this.inherit(name, 0);
    const stream = this.inherit(name, this.#free.values().next().value as number);
    const words = this.#words
      .subarray(stream.index * STREAM_WORDS)
      .subarray(0, STREAM_WORDS)
      .fill(0n);
    const newest = Math.floor((seen?.newest ?? -1) / 32);
    for (let block = Math.max(newest - WINDOW_WORDS + 1, 0); block <= newest; block++) {
      let bits = 0;
      for (let bit = 0; bit < 32; bit++) if (!seen?.isFresh(32 * block + bit)) bits |= 1 << bit;
      words[FIRST_WORD + (block % WINDOW_WORDS)] = wordOf(block, bits);
    }
    return stream;
  }

  /** The same for a stream that the last agent has left at that index. */
  inherit(name: Buffer, index: number): KernelStream {
    const stream = this.#byId.get(streamIdIn(name)) ?? { name, index, flows: 0 };
    this.#byId.set(streamIdIn(name), stream);
    this.#free.delete(stream.index);
    stream.flows++;
    return stream;
  }

  release(stream: KernelStream): void {
    if (--stream.flows > 0) return;
    this.#byId.delete(streamIdIn(stream.name));
    this.#free.add(stream.index);
  }

  /** As `claim` in `programs.c`. True for a stream that the kernel does not have. */
  claim(id: number, sequence: number): boolean {
    const stream = this.#byId.get(id);
    if (!stream) return true;
    const [block, bit] = [Math.floor(sequence / 32), 1 << (sequence % 32)];
    const at = stream.index * STREAM_WORDS + FIRST_WORD + (block % WINDOW_WORDS);
    for (;;) {
      const old = Atomics.load(this.#words, at);
      const age = old ? (Number(old >> 32n) - block) | 0 : -1;
      const bits = age === 0 ? Number(BigInt.asIntN(32, old)) : 0;
      if (age > 0 || bits & bit) return false;
      if (Atomics.compareExchange(this.#words, at, old, wordOf(block, bits | bit)) === old) return true;
    }
  }
}
