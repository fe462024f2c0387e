/** A token bucket. It starts full, and `spend` may overdraw it by up to `maxDebt`. */
export class TokenBucket {
  #perMs: number;
  #burst: number;
  readonly #maxDebt: number;
  #tokens: number;
  #atMs = 0;

  constructor(perMs: number, burst: number, maxDebt = Number.POSITIVE_INFINITY) {
    this.#perMs = perMs;
    this.#burst = burst;
    this.#maxDebt = maxDebt;
    this.#tokens = burst;
  }

  /** The new rate applies from the last refill. `tokens` replaces the balance. */
  resize(perMs: number, burst: number, tokens = this.#tokens): void {
    this.#perMs = perMs;
    this.#burst = burst;
    this.#tokens = tokens;
  }

  /** Refills it, and returns the tokens that it holds. A debt is negative. */
  balance(nowMs: number): number {
    this.#tokens = Math.min(this.#tokens + (nowMs - this.#atMs) * this.#perMs, this.#burst);
    this.#atMs = nowMs;
    return this.#tokens;
  }

  /** Whether it holds a whole token. */
  has(nowMs: number): boolean {
    return this.balance(nowMs) >= 1;
  }

  /** Without a time, it does not refill first. */
  spend(amount: number, nowMs = this.#atMs): void {
    this.#tokens = Math.max(this.balance(nowMs) - amount, -this.#maxDebt);
  }

  /** Spends one token, if there is one. */
  take(nowMs: number): boolean {
    if (!this.has(nowMs)) return false;
    this.#tokens--;
    return true;
  }
}
