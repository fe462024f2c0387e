/** The latest values of one measurement, with RON's summarisers. `last` narrows a summary to that many. Of none it is NaN. */
export class Samples {
  readonly #capacity: number;
  readonly #values: number[] = [];

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get size(): number {
    return this.#values.length;
  }

  add(value: number): void {
    if (this.#values.push(value) > this.#capacity) this.#values.shift();
  }

  clear(): void {
    this.#values.length = 0;
  }

  earliest(last = this.size): number {
    return this.#values[Math.max(this.size - last, 0)] ?? Number.NaN;
  }

  latest(): number {
    return this.earliest(1);
  }

  min(last = this.size): number {
    return this.#fold(last, Math.min);
  }

  max(last = this.size): number {
    return this.#fold(last, Math.max);
  }

  average(last = this.size): number {
    return this.#fold(last, (sum, value) => sum + value) / Math.min(last, this.size);
  }

  /** The upper of the middle two, if there are two. */
  median(last = this.size): number {
    const sorted = this.#values.slice(-last).sort((a, b) => a - b);
    return sorted[sorted.length >> 1] ?? Number.NaN;
  }

  /** Each value weighs `1 - alpha`, and all before it `alpha`. */
  ewma(alpha: number): number {
    return this.#fold(this.size, (smoothed, value) => alpha * smoothed + (1 - alpha) * value);
  }

  #fold(last: number, step: (result: number, value: number) => number): number {
    let result = this.earliest(last);
    for (let index = Math.max(this.size - last, 0) + 1; index < this.size; index++)
      result = step(result, this.#values[index] as number);
    return result;
  }
}
