import { Heap } from '../agent/util/heap.ts';

/** Virtual time, which jumps from one action to the next. */
export class Clock {
  nowMs = 0;
  readonly #due = new Heap<() => void>();

  at(timeMs: number, action: () => void): void {
    this.#due.push(timeMs, action);
  }

  /** Runs `action` after `firstMs`, and then at each interval until it returns false. */
  every(firstMs: number, intervalMs: number, action: () => boolean): void {
    const repeat = (): void => {
      if (action()) this.at(this.nowMs + intervalMs, repeat);
    };
    this.at(this.nowMs + firstMs, repeat);
  }

  run(durationMs: number): void {
    const endMs = this.nowMs + durationMs;
    while (this.#due.leastKey <= endMs) {
      this.nowMs = Math.max(this.nowMs, this.#due.leastKey);
      this.#due.pop()?.();
    }
    this.nowMs = endMs;
  }
}
