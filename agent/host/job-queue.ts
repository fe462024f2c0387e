import { setImmediate as nextPass } from 'node:timers/promises';

/** Work that may be paused wherever it yields. */
export type SlicedJob<T> = Generator<void, T>;

const SLICE_MS = 0.5;
/** With more jobs than this waiting, they run without pauses, so that the queue cannot grow without end. */
const MAX_WAITING = 8;

export function finish<T>(job: SlicedJob<T>): T {
  for (;;) {
    const step = job.next();
    if (step.done) return step.value;
  }
}

/** Runs long jobs on the packet thread, one after another, in slices between which the sockets are polled. */
export class JobQueue {
  #last: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  /** Resolves in a pass of the event loop of its own, before the next job begins. */
  run<T>(job: SlicedJob<T>): Promise<T> {
    this.#waiting++;
    const result = this.#last.then(() => this.#slice(job)).finally(() => this.#waiting--);
    this.#last = result.catch(() => undefined);
    return result;
  }

  /** Resolves when all jobs so far are done. */
  settled(): Promise<unknown> {
    return this.#last;
  }

  async #slice<T>(job: SlicedJob<T>): Promise<T> {
    for (let untilMs = 0; ; ) {
      if (untilMs === 0 || (performance.now() >= untilMs && this.#waiting <= MAX_WAITING)) {
        await nextPass();
        untilMs = performance.now() + SLICE_MS;
      }
      const step = job.next();
      if (step.done) return nextPass(step.value);
    }
  }
}
