import { REPLAY_WINDOW_FRAMES } from '../util/constants.ts';

const WORDS = REPLAY_WINDOW_FRAMES / 32;

/** Remembers which recent sequence numbers have been seen, in a ring of bits. Older ones count as seen. */
export class ReplayWindow {
  readonly #bits = new Int32Array(WORDS);
  #newestWord = 0;

  isFresh(sequence: number): boolean {
    const word = Math.floor(sequence / 32);
    if (word > this.#newestWord) return true;
    if (word <= this.#newestWord - WORDS) return false;
    return ((this.#bits[word % WORDS] as number) & (1 << (sequence % 32))) === 0;
  }

  countSeen(first: number, span: number): number {
    let seen = 0;
    for (let sequence = first; sequence < first + span; sequence++) seen += Number(!this.isFresh(sequence));
    return seen;
  }

  /** The number must be fresh. */
  mark(sequence: number): void {
    const word = Math.floor(sequence / 32);
    for (let stale = Math.max(this.#newestWord + 1, word - WORDS + 1); stale <= word; stale++) {
      this.#bits[stale % WORDS] = 0;
    }
    this.#newestWord = Math.max(this.#newestWord, word);
    (this.#bits[word % WORDS] as number) |= 1 << (sequence % 32);
  }
}
