import { Heap } from './heap.ts';

/** The times between ticks at which the overlay has work. The host is asked to wake it for the earliest. */
export class Timers {
  readonly #due = new Heap<() => void>();

  get nextAtMs(): number {
    return this.#due.leastKey;
  }

  run(nowMs: number): void {
    while (this.#due.leastKey <= nowMs) this.#due.pop()?.();
  }

  at(atMs: number, action: () => void): void {
    this.#due.push(atMs, action);
  }

  /** Returns a function that has `action` run no later than a given time. The present time means at the end of this batch. */
  alarm(action: () => void): (atMs: number) => void {
    let setForMs = Number.POSITIVE_INFINITY;
    return (atMs) => {
      if (atMs >= setForMs) return;
      setForMs = atMs;
      this.#due.push(atMs, () => {
        if (setForMs !== atMs) return;
        setForMs = Number.POSITIVE_INFINITY;
        action();
      });
    };
  }
}
