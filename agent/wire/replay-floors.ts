import { keepNewest } from '../util/collections.ts';
import { MAX_REPLAY_FLOORS } from '../util/constants.ts';

/** A stream's id, the highest number that has come of it, and that frame's epoch. */
export type ReplayFloor = [stream: number, sequence: number, epoch: number];

/**
 * How far each stream has got. A floor outlasts the stream's replay window, and the agent too, for as long as the frames' key is
 * accepted. So a replay is refused however late it is played.
 */
export class ReplayFloors {
  readonly #byStream = new Map<number, ReplayFloor>();

  get all(): ReplayFloor[] {
    return [...this.#byStream.values()];
  }

  /** Minus one if nothing is known. */
  of(stream: number): number {
    return this.#byStream.get(stream)?.[1] ?? -1;
  }

  /** The floor that has stood still for longest makes room. */
  note(stream: number, sequence: number, epoch: number): void {
    if (sequence <= this.of(stream)) return;
    this.#byStream.delete(stream);
    this.#byStream.set(stream, [stream, sequence, epoch]);
    keepNewest(this.#byStream, MAX_REPLAY_FLOORS);
  }

  keepOnly(epochs: number[]): void {
    for (const [stream, , epoch] of this.#byStream.values()) if (!epochs.includes(epoch)) this.#byStream.delete(stream);
  }
}
