import type { Clock } from './clock.ts';

/** A limit as a cgroup sets it, and what work costs. */
export interface CpuAllowance {
  quotaMs: number;
  periodMs: number;
  /** For a frame that is read, and for any other job. */
  jobMs: number;
  /** How many frames the socket holds. */
  bufferFrames: number;
}

const BATCH_FRAMES = 32;

/** The event loop of an agent whose processor time is limited. It reads a batch of frames, and then does all else that waits. */
export class Processor {
  /** Whether the present job is one of its own. */
  isRunning = false;
  overflows = 0;
  readonly #clock: Clock;
  readonly #allowance: CpuAllowance;
  readonly #frames: (() => void)[] = [];
  readonly #jobs: (() => void)[] = [];
  #isScheduled = false;
  #period: { endMs: number; usedMs: number };
  #undrainedSinceMs: number | undefined;
  #backlogMs = 0;

  constructor(clock: Clock, allowance: CpuAllowance) {
    this.#clock = clock;
    this.#allowance = allowance;
    this.#period = { endMs: clock.nowMs, usedMs: 0 };
  }

  addFrame(batch: () => void): void {
    if (this.#frames.length < this.#allowance.bufferFrames) this.#frames.push(batch);
    else {
      this.overflows++;
      this.#backlogMs = Number.POSITIVE_INFINITY;
    }
    this.#wake();
  }

  addJob(job: () => void): void {
    this.#jobs.push(job);
    this.#wake();
  }

  /** What a real agent learns from its socket. */
  takeBacklogMs(): number {
    const backlogMs = this.#backlogMs;
    this.#backlogMs = 0;
    return backlogMs;
  }

  #wake(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    this.#clock.at(this.#clock.nowMs, this.#run);
  }

  readonly #run = (): void => {
    const { nowMs } = this.#clock;
    const { quotaMs, periodMs, jobMs } = this.#allowance;
    const period = this.#period;
    for (; period.endMs <= nowMs; period.endMs += periodMs) period.usedMs = Math.max(period.usedMs - quotaMs, 0);
    const batch = [...this.#frames.splice(0, BATCH_FRAMES), ...this.#jobs.splice(0)];
    this.#backlogMs = Math.max(this.#backlogMs, nowMs - (this.#undrainedSinceMs ?? nowMs));
    this.#undrainedSinceMs = this.#frames.length > 0 ? (this.#undrainedSinceMs ?? nowMs) : undefined;
    this.#isScheduled = batch.length > 0;
    if (!this.#isScheduled) return;
    this.isRunning = true;
    for (const job of batch) job();
    this.isRunning = false;
    period.usedMs += batch.length * jobMs;
    const freeAtMs = nowMs + batch.length * jobMs;
    this.#clock.at(period.usedMs >= quotaMs ? Math.max(period.endMs, freeAtMs) : freeAtMs, this.#run);
  };
}
