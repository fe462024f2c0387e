import { messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import type { Counters } from '../forward/counters.ts';
import type { BatchLoop } from '../ports/io/host.ts';

export interface BatchSteps {
  begin(nowMs: number): void;
  /** They send what the batch has produced. One that fails does not keep the others from running. */
  readonly end: (() => unknown)[];
}

/** Runs all work on packets in batches. An error costs its batch, and never the process. */
export class EventLoop implements BatchLoop {
  nowMs = 0;
  lastError = '';
  readonly #counters: Counters;
  readonly #log: Logger;
  readonly #steps: BatchSteps;

  constructor(counters: Counters, log: Logger, steps: BatchSteps) {
    this.#counters = counters;
    this.#log = log;
    this.#steps = steps;
  }

  batch(work: () => void): void {
    this.nowMs = performance.now();
    this.#steps.begin(this.nowMs);
    this.#attempt(work);
    for (const step of this.#steps.end) this.#attempt(step);
  }

  /** Logs the first error and then ever fewer, since a packet that causes one may come again and again. */
  #attempt(work: () => unknown): void {
    try {
      work();
    } catch (error) {
      const count = ++this.#counters.internalErrors;
      this.lastError = messageOf(error);
      if ((count & (count - 1)) === 0) this.#log.error({ err: error, count }, 'a batch of the packet loop failed');
    }
  }
}
