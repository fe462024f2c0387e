import type { ForwardContext } from '../../forward/context.ts';
import { CATCH_UP } from '../../util/constants.ts';
import { forEachIsolated } from '../../util/isolate.ts';
import type { CatchUp } from './catch-up.ts';

/**
 * Runs all catch-ups of a node. They share a bounded amount of work in each batch, and take turns beyond it, so that live packets pass between. They run at a
 * batch's end, when this node's own packets are all in frames.
 */
export class CatchUpScheduler {
  readonly #context: ForwardContext;
  readonly #runBy: (atMs: number) => void;
  /** The one that has waited longest is first. */
  readonly #running = new Set<CatchUp>();
  #ranAtMs = 0;

  constructor(context: ForwardContext) {
    this.#context = context;
    this.#runBy = context.timers.alarm(() => this.#run());
  }

  get size(): number {
    return this.#running.size;
  }

  add(catchUp: CatchUp): void {
    if (this.#running.size === 0) this.#ranAtMs = this.#context.nowMs;
    this.#running.add(catchUp);
    this.#runBy(this.#context.nowMs + 1);
  }

  #run(): void {
    const { nowMs } = this.#context;
    const { least, perMs, most } = CATCH_UP.batchFrames;
    const frames = Math.min(Math.max(perMs * (nowMs - this.#ranAtMs), least), most);
    this.#ranAtMs = nowMs;
    const due: CatchUp[] = [];
    let sources = 0;
    for (const catchUp of this.#running) {
      if (catchUp.isOver) this.#running.delete(catchUp);
      if (catchUp.isOver || !catchUp.sink.hasRoom || sources >= CATCH_UP.batchSources) continue;
      due.push(catchUp);
      sources += catchUp.size;
    }
    if (this.#running.size > 0) this.#runBy(nowMs + (sources >= CATCH_UP.batchSources ? 1 : CATCH_UP.idleMs));
    forEachIsolated(due, (catchUp) => {
      this.#running.delete(catchUp);
      this.#running.add(catchUp);
      if (catchUp.run(Math.ceil(frames / due.length))) this.#runBy(nowMs + 1);
    });
  }
}
