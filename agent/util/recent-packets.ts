/** Values by packet digest, in two generations. One is kept for one to two times `ms`, or until `count` to twice as many have followed. */
export class RecentPackets<Value> {
  young = new Map<number, Value>();
  old = new Map<number, Value>();
  readonly #limits: { ms: number; count: number };
  #sinceMs = 0;

  constructor(limits: { ms: number; count: number }) {
    this.#limits = limits;
  }

  /** Call before each use. */
  age(nowMs: number): void {
    const { ms, count } = this.#limits;
    const ageMs = nowMs - this.#sinceMs;
    if (ageMs < ms && this.young.size < count) return;
    this.old = ageMs < 2 * ms ? this.young : new Map();
    this.young = new Map();
    this.#sinceMs = nowMs;
  }
}
