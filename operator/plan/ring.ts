/** A consistent-hash ring. An item that comes or goes changes the successors of few others. */
export class Ring<T extends { hash: number }> {
  readonly items: T[];

  constructor(items: readonly T[]) {
    this.items = items.toSorted((a, b) => a.hash - b.hash);
  }

  /** Up to `count` items that follow the hash, other than one that has it. */
  after(hash: number, count: number): T[] {
    const { items } = this;
    let [low, high] = [0, items.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((items[middle] as T).hash > hash) high = middle;
      else low = middle + 1;
    }
    const following = Array.from(
      { length: Math.min(count, items.length) },
      (_, step) => items[(low + step) % items.length] as T,
    );
    return following.filter((item) => item.hash !== hash);
  }
}

/** One ring for each key, of those of its items that `keep` leaves. */
export function ringsBy<T extends { hash: number }, Key>(
  items: T[],
  keyOf: (item: T) => Key,
  keep = (all: T[]): T[] => all,
): Map<Key, Ring<T>> {
  return new Map([...Map.groupBy(items, keyOf)].map(([key, all]) => [key, new Ring(keep(all))]));
}
