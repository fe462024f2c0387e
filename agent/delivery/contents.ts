import { type SequenceHeader, sequenceHeaderBytes } from '../wire/sequence-header.ts';

/** A frame's body, in the clear. */
export interface FrameContent {
  header: SequenceHeader;
  body: Buffer;
}

/** Where the packets begin. */
export const startOf = ({ header }: FrameContent): number => sequenceHeaderBytes(header.vector.length);

/** The contents of a stream's frames that have not been released in order. Most are at once, and so never reach the map. */
export class PendingContents {
  readonly #earlier = new Map<number, FrameContent>();
  #latest: FrameContent | undefined;
  #latestSequence = -1;

  get isEmpty(): boolean {
    return this.#latest === undefined && this.#earlier.size === 0;
  }

  put(sequence: number, content: FrameContent): void {
    if (this.#latest) this.#earlier.set(this.#latestSequence, this.#latest);
    this.#latest = content;
    this.#latestSequence = sequence;
  }

  get(sequence: number): FrameContent | undefined {
    if (sequence === this.#latestSequence) return this.#latest;
    return this.#earlier.size > 0 ? this.#earlier.get(sequence) : undefined;
  }

  take(sequence: number): FrameContent | undefined {
    const content = this.get(sequence);
    if (sequence === this.#latestSequence) this.#latest = undefined;
    else if (content) this.#earlier.delete(sequence);
    return content;
  }
}
