import { keepNewest, RunMap } from '../util/collections.ts';
import { MAX_OWN_STREAMS, REPLAY_WINDOW_FRAMES, STREAM_IDLE_MS } from '../util/constants.ts';
import { type Cipher, type Keyring, StreamKey } from './encryption.ts';
import { EPOCH_OFFSET, sequenceOf, streamIdOf } from './frame.ts';
import type { ReplayFloors } from './replay-floors.ts';

const WORDS = REPLAY_WINDOW_FRAMES / 32;

/** Remembers which recent sequence numbers have been seen, in a ring of bits. Older ones count as seen. */
export class ReplayWindow {
  /** Allocated for the first authentic frame, so that a forgery costs no memory. */
  #bits: Int32Array | undefined;
  #newestWord = 0;

  isFresh(sequence: number): boolean {
    const word = Math.floor(sequence / 32);
    if (word > this.#newestWord) return true;
    if (word <= this.#newestWord - WORDS) return false;
    return ((this.#bits?.[word % WORDS] ?? 0) & (1 << (sequence % 32))) === 0;
  }

  countSeen(first: number, span: number): number {
    let seen = 0;
    for (let sequence = first; sequence < first + span; sequence++) seen += Number(!this.isFresh(sequence));
    return seen;
  }

  /** The number must be fresh. */
  mark(sequence: number): void {
    this.#bits ??= new Int32Array(WORDS);
    const word = Math.floor(sequence / 32);
    for (let stale = Math.max(this.#newestWord + 1, word - WORDS + 1); stale <= word; stale++) {
      this.#bits[stale % WORDS] = 0;
    }
    this.#newestWord = Math.max(this.#newestWord, word);
    (this.#bits[word % WORDS] as number) |= 1 << (sequence % 32);
  }
}

interface ReplayHost {
  readonly cipher: Cipher;
  countDrop(reason: 'duplicate' | 'badSeal' | 'malformedFrame' | 'overLimit'): void;
}

/** The receiving end of one stream: the one place where a frame is authenticated and checked for replay. */
export class InboundStream {
  readonly window: Pick<ReplayWindow, 'isFresh' | 'mark'> = new ReplayWindow();
  /** The highest number so far, and that frame's epoch. */
  newest = -1;
  epoch = 0;
  heardAtMs = 0;
  readonly #key: Pick<StreamKey, 'decrypt'>;
  readonly #floor: number;

  /** Numbers up to `floor` came before the stream was last forgotten. */
  constructor(key: Pick<StreamKey, 'decrypt'>, floor = -1) {
    this.#key = key;
    this.#floor = floor;
  }

  isFresh(sequence: number): boolean {
    return sequence > this.#floor && this.window.isFresh(sequence);
  }

  /**
   * Returns the body of a frame that is authentic and new. It is valid until the cipher decrypts another. `isFresh` overrules the
   * window, where a history knows better.
   */
  decrypt(host: ReplayHost, frame: Buffer, start: number, length: number, isFresh?: boolean): Buffer | undefined {
    const sequence = sequenceOf(frame, start);
    const isInWindow = this.isFresh(sequence);
    if (!(isFresh ?? isInWindow)) return void host.countDrop('duplicate');
    const body = this.#key.decrypt(frame, start, length);
    if (!body) return void host.countDrop('badSeal');
    if (!this.accepts(body)) return void host.countDrop('malformedFrame');
    if (isInWindow) this.window.mark(sequence);
    if (sequence > this.newest) {
      this.newest = sequence;
      this.epoch = frame[start + EPOCH_OFFSET] as number;
    }
    return body;
  }

  /** A body that is refused here does not use its number up. */
  protected accepts(_body: Buffer): boolean {
    return true;
  }
}

/** The streams that come under one keyring. Only an authentic frame adds one, and one that is idle leaves a replay floor behind. */
export class InboundStreams<Stream extends InboundStream> {
  readonly byId = new RunMap<Stream>();
  /** This node's own, whose frames are never taken back in. */
  own = new Set<number>();
  readonly #context: { readonly host: ReplayHost; readonly replayFloors: ReplayFloors; readonly nowMs: number };
  readonly #keyring: Keyring;
  readonly #limit: number;
  readonly #create: (key: StreamKey, floor: number) => Stream;

  constructor(
    context: { readonly host: ReplayHost; readonly replayFloors: ReplayFloors; readonly nowMs: number },
    keyring: Keyring,
    limit: number,
    create: (key: StreamKey, floor: number) => Stream,
  ) {
    this.#context = context;
    this.#keyring = keyring;
    this.#limit = limit;
    this.#create = create;
  }

  addOwn(id: number): void {
    keepNewest(this.own.add(id), MAX_OWN_STREAMS);
  }

  /** A stream that is not known yet is not added by this. */
  find(id: number): Stream {
    return this.byId.get(id) ?? this.#blank(id);
  }

  /** As `InboundStream.decrypt`. */
  decrypt(frame: Buffer, start: number, length: number, isFresh?: boolean): Buffer | undefined {
    const id = streamIdOf(frame, start);
    const stream = this.find(id);
    const body = stream.decrypt(this.#context.host, frame, start, length, isFresh);
    return body && this.noteHeard(id, stream) && body;
  }

  /** Adds or keeps the stream. Undefined if there are too many. */
  noteHeard(id: number, stream = this.find(id)): Stream | undefined {
    if (this.byId.get(id) !== stream) {
      if (this.byId.size >= this.#limit) return void this.#context.host.countDrop('overLimit');
      this.byId.set(id, stream);
    }
    stream.heardAtMs = this.#context.nowMs;
    return stream;
  }

  expire(): void {
    for (const [id, { heardAtMs, newest, epoch }] of this.byId) {
      if (this.#keyring.of(epoch)) this.#context.replayFloors.note(id, newest, epoch);
      if (this.#context.nowMs - heardAtMs > STREAM_IDLE_MS) this.byId.delete(id);
    }
  }

  #blank(id: number): Stream {
    const { host, replayFloors } = this.#context;
    return this.#create(
      new StreamKey(host.cipher, this.#keyring),
      this.own.has(id) ? Number.POSITIVE_INFINITY : replayFloors.of(id),
    );
  }
}
