import { REDUNDANCY } from '../util/constants.ts';
import { ByteLimit, Fifo } from '../util/fifo.ts';
import type { Endpoint } from '../wire/contact.ts';
import { ReplayWindow } from '../wire/replay.ts';

/** A frame that has come by the other tree. */
export interface SpareFrame {
  sequence: number;
  frame: Buffer;
  channel: number | undefined;
}

/**
 * Lets a relay of a redundant group pass on what its own tree has lost of a stream, and the other has brought. So a loss ends at the next
 * node, and does not add up along a path.
 *
 * Only a hole between two frames from one neighbour is filled. A frame that was sent ahead could go the wrong way on a tree that has just
 * changed, and the next node would then drop the real one as a duplicate.
 */
export class HoleFiller {
  readonly #arrived: Pick<ReplayWindow, 'isFresh'>;
  readonly #send: (spare: SpareFrame, upstream: Endpoint | undefined) => void;
  readonly #filled = new ReplayWindow();
  /** Those that this tree has not reached yet. What does not fit fills no hole, and is not lost by that. */
  readonly #ahead = new Fifo<SpareFrame>(new ByteLimit(REDUNDANCY.maxSpareBytes));
  /** The frames that have come from one neighbour without a pause. */
  readonly #run = { upstream: undefined as Endpoint | undefined, first: 0, last: 0, atMs: Number.NEGATIVE_INFINITY };

  /** `arrived` is the stream's window on this tree. */
  constructor(
    arrived: Pick<ReplayWindow, 'isFresh'>,
    send: (spare: SpareFrame, upstream: Endpoint | undefined) => void,
  ) {
    this.#arrived = arrived;
    this.#send = send;
  }

  /** Call for each new frame on this tree. Returns false if it has been passed on already. */
  handleArrival(sequence: number, from: Endpoint | undefined, nowMs: number): boolean {
    const run = this.#run;
    if (sequence < run.last) return from !== run.upstream || this.#filled.isFresh(sequence);
    if (from !== run.upstream || nowMs - run.atMs >= REDUNDANCY.maxPauseMs) run.first = sequence;
    [run.upstream, run.last, run.atMs] = [from, sequence, nowMs];
    while (this.#ahead.first && this.#ahead.first.sequence <= sequence) this.#fill(this.#ahead.shift() as SpareFrame);
    return true;
  }

  /** The frame is copied if it has to wait. */
  handleSpare(spare: SpareFrame, nowMs: number): void {
    const { sequence, frame } = spare;
    if (nowMs - this.#run.atMs >= REDUNDANCY.maxPauseMs) return;
    if (sequence < this.#run.last) this.#fill(spare);
    else if (this.#ahead.limit.fits(frame.length))
      this.#ahead.push({ ...spare, frame: Buffer.from(frame) }, frame.length);
  }

  #fill(spare: SpareFrame): void {
    const { sequence } = spare;
    if (sequence < this.#run.first || !this.#arrived.isFresh(sequence) || !this.#filled.isFresh(sequence)) return;
    this.#filled.mark(sequence);
    this.#send(spare, this.#run.upstream);
  }
}
