import { type Stamp, stampBytes } from '../wire/stamp.ts';

/** A frame's body, in the clear. */
export interface Content {
  stamp: Stamp;
  body: Buffer;
}

/** Where the packets begin. */
export const startOf = ({ stamp }: Content): number => stampBytes(stamp.vector.length);

/** The contents of a stream's frames that have not been released in order. Most are at once, and so never reach the map. */
export class Contents {
  readonly #earlier = new Map<number, Content>();
  #latest: Content | undefined;
  #latestSequence = -1;

  get isEmpty(): boolean {
    return this.#latest === undefined && this.#earlier.size === 0;
  }

  put(sequence: number, content: Content): void {
    if (this.#latest) this.#earlier.set(this.#latestSequence, this.#latest);
    this.#latest = content;
    this.#latestSequence = sequence;
  }

  get(sequence: number): Content | undefined {
    if (sequence === this.#latestSequence) return this.#latest;
    return this.#earlier.size > 0 ? this.#earlier.get(sequence) : undefined;
  }

  take(sequence: number): Content | undefined {
    const content = this.get(sequence);
    if (sequence === this.#latestSequence) this.#latest = undefined;
    else if (content) this.#earlier.delete(sequence);
    return content;
  }
}
