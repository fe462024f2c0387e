/** Frames that pass a probe or fall behind it count against one sample and for another. This keeps them from counting as lost. */
export class Reordering {
  /** The most that have arrived in one sample beyond those sent in it. */
  #depth = 0;
  /** So many frames may yet be missing from samples without any having been lost. */
  #credit = 0;

  /** Call for each sample, in order. */
  lostOf(sent: number, arrived: number): number {
    const surplus = Math.min(arrived - sent, sent);
    // The deepest reordering so far is seldom the deepest there is, so a new depth earns more.
    const balance = this.#credit + surplus + 2 * Math.max(surplus - this.#depth, 0);
    this.#depth = Math.max(this.#depth, surplus);
    // Duplicates would add to it without end.
    this.#credit = Math.min(Math.max(balance, 0), 4 * this.#depth);
    return Math.max(-balance, 0);
  }
}
