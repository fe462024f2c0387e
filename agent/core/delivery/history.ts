import type { Stamp } from './stamp.ts';

/** A frame's packets, in the clear. */
export interface Content {
  stamp: Stamp;
  chunks: Buffer;
}

export interface Kept {
  readonly sequence: number;
  /** Still sealed, as it is sent again. */
  readonly frame: Buffer;
  readonly atMs: number;
  readonly timeMs: number;
  /** It came as a repair, and was passed on to all as one. */
  readonly isLate: boolean;
  /** Present until it has been released in order. */
  content: Content | undefined;
  /** By neighbour, when it was last sent again. */
  resentAtMs?: Map<number, number>;
}

/** What the engine needs for an entry, beyond its frame. */
const BOOKKEEPING_BYTES = 200;

const costOf = ({ frame }: Kept): number => frame.length + BOOKKEEPING_BYTES;

/** The recent frames of one stream, by sequence number. `total` counts the bytes of all histories of the node. */
export class History {
  bytes = 0;
  readonly #total: { bytes: number };
  #kept: (Kept | undefined)[] = [];
  #first = 0;

  constructor(total: { bytes: number }) {
    this.#total = total;
  }

  get oldest(): Kept | undefined {
    return this.#kept[this.#first];
  }

  /** The first frame whose number is no lower. */
  from(sequence: number): Kept | undefined {
    return this.#kept[this.#indexOf(sequence)];
  }

  get(sequence: number): Kept | undefined {
    const kept = this.from(sequence);
    return kept?.sequence === sequence ? kept : undefined;
  }

  /** The first frame that is left when the oldest are passed over until `bytes` remain, none from before `sinceMs`. */
  within(bytes: number, sinceMs: number): Kept | undefined {
    let [index, left] = [this.#first, this.bytes];
    for (let kept = this.oldest; kept && (left > bytes || kept.atMs < sinceMs); kept = this.#kept[++index])
      left -= costOf(kept);
    return this.#kept[index];
  }

  add(kept: Kept): void {
    const index = this.#indexOf(kept.sequence);
    if (index === this.#kept.length) this.#kept.push(kept);
    else this.#kept.splice(index, 0, kept);
    this.#count(costOf(kept));
  }

  dropOldest(): void {
    this.#count(-costOf(this.oldest as Kept));
    this.#kept[this.#first++] = undefined;
    if (2 * this.#first < this.#kept.length) return;
    this.#kept = this.#kept.slice(this.#first);
    this.#first = 0;
  }

  clear(): void {
    while (this.oldest) this.dropOldest();
  }

  #count(bytes: number): void {
    this.bytes += bytes;
    this.#total.bytes += bytes;
  }

  #indexOf(sequence: number): number {
    let [low, high] = [this.#first, this.#kept.length];
    if (low === high || (this.#kept[high - 1] as Kept).sequence < sequence) return high;
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.#kept[middle] as Kept).sequence < sequence) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
