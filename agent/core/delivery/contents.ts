import type { Stamp } from './stamp.ts';

/** A frame's packets, in the clear. */
export interface Content {
  stamp: Stamp;
  chunks: Buffer;
}

/** The contents of a stream's frames that have not been released in order. Most are at once, and so never reach the map. */
export class Contents {
  readonly #earlier = new Map<number, Content>();
  #latest: Content | undefined;
  #latestSequence = -1;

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
