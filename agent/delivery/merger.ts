import type { Base } from '../control/paths/context.ts';
import { MAX_MERGER_BYTES, RELEASE_TEMPO } from '../util/constants.ts';
import { packetsEnding } from '../wire/chunk.ts';
import { Ceiling } from './ceiling.ts';
import { startOf } from './contents.ts';
import { Pacer } from './pacer.ts';
import type { Release } from './sequencer.ts';

interface Waiting {
  release: Release;
  next: Waiting | undefined;
}

/** More than this at once has piled up behind a loss. */
const MAX_LEAD_BYTES = 128 * 1_024;

const bytesOf = (release: Release): number => ('content' in release ? release.content.body.length + 200 : 200);

/**
 * Puts the layers of one source back into the order in which they were sent. A frame waits for the earlier frames of other
 * layers until those have come or been given up. What has piled up then goes at a pace that a socket's buffer can take.
 */
export class Merger {
  /** How much of the source's time may go at once while nothing has piled up. */
  leadMs = 0;
  spreadsBursts = false;
  readonly #base: Base;
  readonly #nextOf: (layer: number) => number;
  readonly #deliver: (layer: number, release: Release) => number;
  readonly #queues: { first: Waiting | undefined; last: Waiting | undefined }[] = [];
  readonly #pacer = new Pacer(RELEASE_TEMPO);
  readonly #ceiling = new Ceiling();
  readonly #drainBy: (atMs: number) => void;
  #bytes = 0;
  #isBehind = false;

  /** `nextOf` gives the first frame of a layer that may still be added. `deliver` returns how many packets it has handed on. */
  constructor(base: Base, nextOf: (layer: number) => number, deliver: (layer: number, release: Release) => number) {
    this.#base = base;
    this.#nextOf = nextOf;
    this.#deliver = deliver;
    this.#drainBy = base.timers.alarm(() => this.drain());
  }

  get isEmpty(): boolean {
    return this.#bytes === 0;
  }

  add(layer: number, release: Release): void {
    const waiting = { release, next: undefined };
    this.#queues[layer] ??= { first: undefined, last: undefined };
    const queue = this.#queues[layer];
    if (queue.first && queue.last) queue.last.next = waiting;
    else queue.first = waiting;
    queue.last = waiting;
    this.#bytes += bytesOf(release);
    if (!this.spreadsBursts || !('content' in release)) return;
    const { content } = release;
    this.#ceiling.note(content.stamp.timeMs, packetsEnding(content.body, startOf(content)));
  }

  /** When too much is waiting, neither order across layers nor pace holds it back. */
  drain(): void {
    const { nowMs } = this.#base;
    this.#isBehind ||= this.#bytes > MAX_LEAD_BYTES;
    while (this.#bytes > 0) {
      const isOver = this.#bytes > MAX_MERGER_BYTES;
      const layer = this.#dueLayer(isOver);
      const queue = this.#queues[layer];
      if (!queue?.first) return;
      const { release, next } = queue.first;
      const leadMs = this.#isBehind ? 0 : this.leadMs;
      if ('content' in release && !isOver && !this.#allows(release.content.stamp.timeMs, leadMs)) {
        this.#isBehind = true;
        return this.#drainBy(nowMs + 1);
      }
      queue.first = next;
      if (!next) queue.last = undefined;
      this.#bytes -= bytesOf(release);
      const packets = this.#deliver(layer, release);
      this.#pacer.spend(packets);
      this.#ceiling.spend(packets);
    }
    this.#isBehind = false;
  }

  /** The layer's oldest release that has not been handed on. */
  firstOf(layer: number): Release | undefined {
    return this.#queues[layer]?.first?.release;
  }

  clear(): void {
    this.#queues.length = 0;
    this.#bytes = 0;
  }

  #allows(timeMs: number, leadMs: number): boolean {
    const { nowMs } = this.#base;
    return (!this.spreadsBursts || this.#ceiling.allows(nowMs)) && this.#pacer.allows(timeMs, nowMs, leadMs);
  }

  /** The first whose turn has come, or one that has no queue. */
  #dueLayer(isOver: boolean): number {
    let layer = 0;
    for (; layer < this.#queues.length; layer++) {
      const release = this.firstOf(layer);
      if (release && (isOver || this.#isDue(layer, release))) break;
    }
    return layer;
  }

  #isDue(own: number, release: Release): boolean {
    if (!('content' in release)) return true;
    const { vector } = release.content.stamp;
    for (let layer = 0; layer < vector.length; layer++) {
      if (layer !== own && (this.firstOf(layer)?.sequence ?? this.#nextOf(layer)) < (vector[layer] as number))
        return false;
    }
    return true;
  }
}
