import { Duplex } from 'node:stream';
import { AppChannel } from './channel.ts';
import type { AgentConnection } from './connection.ts';
import { type Abortable, GrovecastError } from './errors.ts';
import { detached, Inbox } from './inbox.ts';
import { bytesOf } from './publisher.ts';
import { costOf, encodeAddress, MAX_DATAGRAM_BYTES, NO_BYTES, parseAddress, splitDatagram } from './wire.ts';

export interface Datagram {
  data: Buffer;
  /** As `node:port`. */
  from: string;
}

type Locate = (node: string, signal: AbortSignal) => Promise<void>;

const LOCATED_MS = 30_000;
const WRITE_BYTES = 64 * 1_024;

export function checkedAddress(address: string): { node: string; port: string } {
  const parts = parseAddress(address);
  if (!parts)
    throw new GrovecastError(
      'Invalid',
      `"${address}" is not NODE:PORT, with a port of letters, digits, "-", "_" and "."`,
    );
  return parts;
}

/** A port for unreliable unicast: each datagram arrives at most once, in any order. */
export class DatagramPort extends Inbox<Datagram> {
  /** As `node:port`. */
  readonly address: string;
  readonly #channel: AppChannel;
  readonly #locate: Locate;
  readonly #closing = new AbortController();
  readonly #located = new Map<string, { done: Promise<void>; untilMs: number }>();

  constructor(channel: AppChannel, address: string, locate: Locate, { signal }: Abortable) {
    super(channel, signal);
    this.address = address;
    this.#channel = channel;
    this.#locate = locate;
    channel.listener = {
      onMessage: (body) => {
        const { address: from, payload: data } = splitDatagram(body);
        this.put({ data: this.kept(data), from }, costOf(body));
      },
      onResume: () => this.#located.clear(),
      onClose: (error) => {
        this.#closing.abort(error ?? new GrovecastError('Closed', 'the port has been closed'));
        this.end(error);
      },
    };
  }

  /** Rejects with `NodeNotFound` if the fleet has no such node. */
  async send(to: string, data: Uint8Array | string): Promise<void> {
    const { node } = checkedAddress(to);
    const bytes = Buffer.from(bytesOf(data, MAX_DATAGRAM_BYTES));
    let located = this.#located.get(node);
    if (!located || Date.now() > located.untilMs) {
      located = { done: this.#locate(node, this.#closing.signal), untilMs: Date.now() + LOCATED_MS };
      located.done.catch(() => this.#located.delete(node));
      this.#located.set(node, located);
    }
    await located.done;
    await this.#channel.send(encodeAddress(to), bytes);
  }
}

/** Reliable unicast. Each side may end its half. A reader that falls behind slows the writer at the other end. */
export class Stream extends Duplex {
  /** As `node:port`. */
  readonly remoteAddress: string;
  readonly #channel: AppChannel;
  /** What has come while the reader wanted no more. The agent is credited with it when it does. */
  #owed = 0;
  #hasHeardEnd = false;

  constructor(channel: AppChannel, remoteAddress: string) {
    super();
    this.remoteAddress = remoteAddress;
    this.#channel = channel;
    channel.listener = {
      onMessage: (body) => {
        this.#owed += body.length;
        try {
          if (this.push(this.readableLength < this.readableHighWaterMark ? body : detached(body))) this._read();
        } catch (error) {
          // It is that of a `data` listener, and must not pass for one of the connection to the agent.
          process.nextTick(() => {
            throw error;
          });
        }
      },
      onNote: ({ type }) => {
        this.#hasHeardEnd ||= type === 'end';
        if (type === 'end') this.push(null);
      },
      // What has come whole can still be read. A write would fail by itself.
      onClose: (error) => {
        const isDeliberate = error instanceof GrovecastError && error.code === 'Closed' && this.writableLength === 0;
        if (error && !this.#hasHeardEnd) this.destroy(isDeliberate ? undefined : error);
      },
    };
  }

  override _read(): void {
    this.#channel.take(this.#owed, this.#channel.id);
    this.#owed = 0;
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, done: (error?: Error) => void): void {
    const write = async (): Promise<void> => {
      for (let start = 0; start < chunk.length; start += WRITE_BYTES)
        await this.#channel.send(NO_BYTES, chunk.subarray(start, start + WRITE_BYTES));
    };
    write().then(() => done(), done);
  }

  /** `finish` comes when the other end's agent has all the data. */
  override _final(done: (error?: Error) => void): void {
    this.#channel.tell({ type: 'end' });
    this.#channel.confirmed().then(() => done(), done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#channel.close();
    done(error);
  }
}

/** A port for reliable unicast, which gives a stream for each connection. Closing it leaves those open that have been taken. */
export class Listener extends Inbox<Stream> {
  /** As `node:port`. */
  readonly address: string;
  readonly #untaken = new Set<Stream>();

  constructor(connection: AgentConnection, channel: AppChannel, address: string, { signal }: Abortable) {
    super(channel, signal);
    this.address = address;
    channel.listener = {
      onNote: (note) => {
        if (note.type !== 'accepted') return;
        if (note.channel !== note.channel >>> 0) throw new RangeError('a connection has no valid channel');
        // A stream that fails before it is taken has nobody to listen for that. Its `errored` tells.
        const stream = new Stream(new AppChannel(connection, note.channel), note.from).once('error', () => {});
        this.#untaken.add(stream);
        this.put(stream);
      },
      onClose: (error) => {
        for (const stream of this.#untaken) stream.destroy();
        this.end(error);
      },
    };
  }

  override async next(): Promise<IteratorResult<Stream>> {
    const result = await super.next();
    this.#untaken.delete(result.value);
    return result;
  }
}
