import type { AppChannel } from './channel.ts';

interface InboxEntry<T> {
  item: T;
  /** What the agent is credited with when the item is taken, and for which of the channel's ids. */
  bytes: number;
  id: number;
  next: InboxEntry<T> | undefined;
}

const MAX_VIEWS = 128;

/** A body is a view that keeps all that was read with it alive, so one that may wait long is copied. */
export const detached = (body: Buffer): Buffer => Buffer.from(new Uint8Array(body).buffer);

/**
 * What has come on a channel and has not been read, as an async iterator. The agent sends no more than a window beyond what has
 * been taken. Leaving a loop over it, or aborting the signal, closes the channel.
 */
export class Inbox<T> implements AsyncIterableIterator<T>, AsyncDisposable {
  readonly #channel: AppChannel;
  readonly #signal: AbortSignal | undefined;
  readonly #readers: PromiseWithResolvers<IteratorResult<T>>[] = [];
  #first: InboxEntry<T> | undefined;
  #last: InboxEntry<T> | undefined;
  #length = 0;
  #lastRead: ArrayBufferLike | undefined;
  #ending: { error: unknown } | undefined;

  constructor(channel: AppChannel, signal: AbortSignal | undefined) {
    this.#channel = channel;
    this.#signal = signal;
    signal?.addEventListener('abort', this.#abort);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<T>> {
    if (this.#first) return Promise.resolve({ done: false, value: this.#take(this.#first) });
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

  /** A view costs nothing more while another keeps the same read alive. */
  protected kept(body: Buffer): Buffer {
    if (this.#length < MAX_VIEWS) this.#lastRead = body.buffer;
    return body.buffer === this.#lastRead ? body : detached(body);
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

  #take({ item, bytes, id, next }: InboxEntry<T>): T {
    this.#first = next;
    this.#length--;
    this.#channel.take(bytes, id);
    return item;
  }

  #serve(): void {
    while (this.#readers.length > 0 && (this.#first || this.#ending)) {
      const [reader, ending] = [this.#readers.shift(), this.#ending];
      if (this.#first) reader?.resolve({ done: false, value: this.#take(this.#first) });
      else if (ending?.error === undefined) reader?.resolve({ done: true, value: undefined });
      else {
        reader?.reject(ending.error);
        ending.error = undefined;
      }
    }
  }
}
