/** The controller's time, which tests move by hand. */
export interface OperatorClock {
  /** Monotonic. */
  nowMs(): number;
  /** For times that are stored. */
  unixMs(): number;
  /** Repeats the task until the returned function is called. */
  every(intervalMs: number, task: () => void): () => void;
}

export const SYSTEM_CLOCK: OperatorClock = {
  nowMs: () => performance.now(),
  unixMs: () => Date.now(),
  every(intervalMs, task) {
    const timer = setInterval(task, intervalMs);
    return () => clearInterval(timer);
  },
};
