/** A limit on the bytes that some queues hold together. They count toward its `parent` too. */
export class ByteLimit {
  bytes = 0;
  readonly #maxBytes: number;
  readonly #parent: ByteLimit | undefined;

  constructor(maxBytes: number, parent?: ByteLimit) {
    this.#maxBytes = maxBytes;
    this.#parent = parent;
  }

  fits(bytes: number): boolean {
    return this.bytes + bytes <= this.#maxBytes && (this.#parent?.fits(bytes) ?? true);
  }

  add(bytes: number): void {
    this.bytes += bytes;
    this.#parent?.add(bytes);
  }
}

interface FifoEntry<Item> {
  readonly item: Item;
  readonly bytes: number;
  next: FifoEntry<Item> | undefined;
}

/** A queue whose bytes count toward a limit. Its owner asks the limit before `push`, and decides what an overflow costs. */
export class Fifo<Item> {
  readonly limit: ByteLimit;
  #head: FifoEntry<Item> | undefined;
  #tail: FifoEntry<Item> | undefined;

  constructor(limit: ByteLimit) {
    this.limit = limit;
  }

  get first(): Item | undefined {
    return this.#head?.item;
  }

  get last(): Item | undefined {
    return this.#tail?.item;
  }

  push(item: Item, bytes: number): void {
    const entry = { item, bytes, next: undefined };
    if (this.#tail) this.#tail.next = entry;
    else this.#head = entry;
    this.#tail = entry;
    this.limit.add(bytes);
  }

  shift(): Item | undefined {
    const entry = this.#head;
    if (!entry) return undefined;
    this.#head = entry.next;
    if (!entry.next) this.#tail = undefined;
    this.limit.add(-entry.bytes);
    return entry.item;
  }
}
