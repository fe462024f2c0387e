export interface ReassemblyLimits {
  count: number;
  timeoutMs: number;
  /** Several tables may share one. */
  budget?: { bytes: number; readonly maxBytes: number };
}

/** Holds messages whose fragments have not all come. Beyond its limits, the one that has waited longest for a fragment is given up. */
export class ReassemblyTable<Key, Value> {
  readonly #entries = new Map<Key, { value: Value; bytes: number; untilMs: number | undefined }>();
  readonly #limits: Required<ReassemblyLimits>;
  readonly #onGiveUp: () => void;

  constructor(limits: ReassemblyLimits, onGiveUp: () => void) {
    this.#limits = { budget: { bytes: 0, maxBytes: Number.POSITIVE_INFINITY }, ...limits };
    this.#onGiveUp = onGiveUp;
  }

  get isEmpty(): boolean {
    return this.#entries.size === 0;
  }

  get(key: Key): Value | undefined {
    return this.#entries.get(key)?.value;
  }

  /** `bytes` is all that it holds by now. */
  set(key: Key, value: Value, bytes = 0): void {
    const { count, budget } = this.#limits;
    const untilMs = this.#entries.get(key)?.untilMs;
    this.delete(key);
    this.#entries.set(key, { value, bytes, untilMs });
    budget.bytes += bytes;
    for (const oldest of this.#entries.keys()) {
      if (this.#entries.size <= count && budget.bytes <= budget.maxBytes) break;
      this.giveUp(oldest);
    }
  }

  delete(key: Key): void {
    this.#limits.budget.bytes -= this.#entries.get(key)?.bytes ?? 0;
    this.#entries.delete(key);
  }

  giveUp(key: Key): void {
    this.delete(key);
    this.#onGiveUp();
  }

  /** A message's time runs from the first call that finds it. */
  expire(nowMs: number): void {
    for (const [key, entry] of this.#entries) {
      entry.untilMs ??= nowMs + this.#limits.timeoutMs;
      if (nowMs >= entry.untilMs) this.giveUp(key);
    }
  }

  clear(): void {
    for (const key of this.#entries.keys()) this.delete(key);
  }
}
