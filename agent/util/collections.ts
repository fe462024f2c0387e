/** This folder has constants and general mechanisms, each once: token bucket, queue, reassembly, resending, timers. It imports nothing else. */

/** Setting `length` calls into the engine's runtime and gives the list's memory up, which is too slow for every frame. */
export function empty(list: unknown[]): void {
  while (list.length > 0) list.pop();
}

/** Call after adding an entry. If that is one too many, the oldest goes. */
export function keepNewest<Key>(entries: Map<Key, unknown> | Set<Key>, most: number): void {
  if (entries.size > most) entries.delete(entries.keys().next().value as Key);
}

/** Remembers its last hit. Frames come in runs of one stream, and ids of 48 bits are slow to hash. */
export class RunMap<Value> extends Map<number, Value> {
  #key = Number.NaN;
  #value: Value | undefined;

  override get(key: number): Value | undefined {
    if (key !== this.#key) {
      this.#key = key;
      this.#value = super.get(key);
    }
    return this.#value;
  }

  override set(key: number, value: Value): this {
    this.#forget();
    return super.set(key, value);
  }

  override delete(key: number): boolean {
    this.#forget();
    return super.delete(key);
  }

  override clear(): void {
    this.#forget();
    super.clear();
  }

  #forget(): void {
    this.#key = Number.NaN;
    this.#value = undefined;
  }
}
