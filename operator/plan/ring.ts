/** Items in the order of their lots. One that comes or goes changes the successors of few others. */
export class Ring<T extends { lot: number }> {
  readonly items: T[];

  constructor(items: readonly T[]) {
    this.items = items.toSorted((a, b) => a.lot - b.lot);
  }

  /** Up to `count` items that follow the lot, other than one that has it. */
  after(lot: number, count: number): T[] {
    const { items } = this;
    let [low, high] = [0, items.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((items[middle] as T).lot > lot) high = middle;
      else low = middle + 1;
    }
    const following = Array.from(
      { length: Math.min(count, items.length) },
      (_, step) => items[(low + step) % items.length] as T,
    );
    return following.filter((item) => item.lot !== lot);
  }
}
