/** An upper bound on how long frames wait in a socket: the time since it was last drained. */
export class SocketBacklog {
  #sinceMs: number | undefined;
  #longestMs = 0;

  /** Call after each batch of reads. */
  note(isDrained: boolean): void {
    if (isDrained && this.#sinceMs === undefined) return;
    const nowMs = performance.now();
    this.#sinceMs ??= nowMs;
    this.#longestMs = Math.max(this.#longestMs, nowMs - this.#sinceMs);
    if (isDrained) this.#sinceMs = undefined;
  }

  noteOverflow(): void {
    this.#longestMs = Number.POSITIVE_INFINITY;
  }

  /** The longest since the last call. */
  takeMs(): number {
    const longestMs = this.#longestMs;
    // A batch that was full may have been the last, and then no further read says so.
    if (longestMs === 0) this.#sinceMs = undefined;
    this.#longestMs = 0;
    return longestMs;
  }
}
