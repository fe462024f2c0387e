import type { Channel } from './channel.ts';

interface Entry<T> {
  item: T;
  /** What the agent is credited with when the item is taken, and for which of the channel's ids. */
  bytes: number;
  id: number;
  next: Entry<T> | undefined;
}

const MAX_VIEWS = 128;

/** A body is a view that keeps all that was read with it alive, so one that may wait long is copied. */
export const detached = (body: Buffer): Buffer => Buffer.from(new Uint8Array(body).buffer);

/**
 * What has come on a channel and has not been read, as an async iterator. The agent sends no more than a window beyond what has
 * been taken. Leaving a loop over it, or aborting the signal, closes the channel.
 */
export class Inbox<T> implements AsyncIterableIterator<T>, AsyncDisposable {
  readonly #channel: Channel;
  readonly #signal: AbortSignal | undefined;
  readonly #readers: PromiseWithResolvers<IteratorResult<T>>[] = [];
  #first: Entry<T> | undefined;
  #last: Entry<T> | undefined;
  #length = 0;
  #ending: { error: unknown } | undefined;

  constructor(channel: Channel, signal: AbortSignal | undefined) {
    this.#channel = channel;
    this.#signal = signal;
    signal?.addEventListener('abort', this.#abort);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<T>> {
    const reader = Promise.withResolvers<IteratorResult<T>>();
    this.#readers.push(reader);
    this.#serve();
    return reader.promise;
  }

  async return(): Promise<IteratorResult<T>> {
    this.close();
    return { done: true, value: undefined };
  }

  /** Ends the iteration, and drops what has not been read. */
  close(): void {
    this.#first = undefined;
    this.#channel.close();
    this.#serve();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.close();
  }

  protected kept(body: Buffer): Buffer {
    return this.#length < MAX_VIEWS ? body : detached(body);
  }

  protected put(item: T, bytes = 0): void {
    this.#length++;
    const entry = { item, bytes, id: this.#channel.id, next: undefined };
    if (this.#first && this.#last) this.#last.next = entry;
    else this.#first = entry;
    this.#last = entry;
    this.#serve();
  }

  /** What has come is still read first. Closing the client is no error. */
  protected end(error: unknown): void {
    this.#signal?.removeEventListener('abort', this.#abort);
    this.#ending ??= { error: (error as { code?: string } | undefined)?.code === 'Closed' ? undefined : error };
    this.#serve();
  }

  readonly #abort = (): void => {
    this.#first = undefined;
    this.end(this.#signal?.reason);
    this.#channel.close();
  };

  #serve(): void {
    while (this.#readers.length > 0 && (this.#first || this.#ending)) {
      const [reader, entry, ending] = [this.#readers.shift(), this.#first, this.#ending];
      this.#first = entry?.next;
      if (entry) this.#length--;
      if (entry) this.#channel.take(entry.bytes, entry.id);
      if (entry || ending?.error === undefined)
        reader?.resolve(entry ? { done: false, value: entry.item } : { done: true, value: undefined });
      else {
        reader?.reject(ending.error);
        ending.error = undefined;
      }
    }
  }
}
