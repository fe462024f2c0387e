/** A token bucket. It starts full, and may be overdrawn. */
export class Bucket {
  #perMs: number;
  #burst: number;
  #spent = 0;
  #atMs = 0;

  constructor(perSecond: number, burst: number) {
    this.#perMs = perSecond / 1_000;
    this.#burst = burst;
  }

  resize(perSecond: number, burst: number): void {
    this.#perMs = perSecond / 1_000;
    this.#burst = burst;
    this.#spent = Math.min(this.#spent, burst);
  }

  has(nowMs: number): boolean {
    this.spend(0, nowMs);
    return this.#spent + 1 <= this.#burst;
  }

  spend(amount: number, nowMs: number): void {
    this.#spent = Math.max(this.#spent - (nowMs - this.#atMs) * this.#perMs, 0) + amount;
    this.#atMs = nowMs;
  }

  /** Spends one, if there is one. */
  take(nowMs: number): boolean {
    if (!this.has(nowMs)) return false;
    this.#spent++;
    return true;
  }
}
