import { BEACON_INTERVAL_MS, FIRST_BEACON_MS } from '../util/constants.ts';
import type { Keyring } from '../wire/encryption.ts';
import { Sealer } from '../wire/encryption.ts';
import { FrameType, HEADER_BYTES, LayerBits } from '../wire/frame.ts';
import type { FrameSink } from '../wire/packer.ts';
import { Packer } from '../wire/packer.ts';
import { beacon, LONG_PAUSE_MS, NUMBERS, StampBits, stampBytes, streamOf, writeStamp } from '../wire/stamp.ts';
import type { Feed } from './feed.ts';

interface Stream {
  packer: Packer | undefined;
  next: number;
  lastMs: number;
  /** Packets have been lost since the last frame. */
  hasLoss: boolean;
  hasUncountedLoss: boolean;
  uncounted: number;
}

const BEACON_BYTES = 256;

/** This node as the source of a stamped group: packs and stamps each layer's frames, keeps them, and sends beacons. */
export class Emitter {
  frameBytes: number;
  readonly #feed: Feed;
  readonly #keyring: Keyring;
  readonly #emit: FrameSink;
  readonly #streams: Stream[] = [];
  readonly #beacons: Sealer;
  readonly #startedAtMs: number;
  #beacon = { atMs: 0, pauseMs: FIRST_BEACON_MS, sentAtMs: 0 };
  #lastLayer = 0;
  #isClosed = false;

  constructor(feed: Feed, keyring: Keyring, frameBytes: number, emit: FrameSink) {
    this.#feed = feed;
    this.#keyring = keyring;
    this.frameBytes = frameBytes;
    this.#emit = emit;
    this.#startedAtMs = this.#beacon.sentAtMs = feed.context.nowMs;
    this.followTerms();
    this.#beacons = this.#sealerFor(LayerBits.beacon, BEACON_BYTES);
  }

  /** The streams outlast an edit of the layers, so that what was sent before it is still repaired and comes first. */
  followTerms(): void {
    this.flush();
    while (this.#streams.length < this.#feed.terms.layers.length)
      this.#streams.push({
        packer: undefined,
        next: 0,
        lastMs: Number.NEGATIVE_INFINITY,
        hasLoss: false,
        hasUncountedLoss: false,
        uncounted: 0,
      });
    for (const [layer, { packer }] of this.#streams.entries())
      packer?.reshape(this.#bitsOf(layer), stampBytes(this.#streams.length));
  }

  /** In a group that keeps order, a frame ends where another layer's packet comes between, so frames have the packets' order. */
  send(layer: number, packet: Buffer, start: number, length: number, flags: number): void {
    const stream = this.#streams[layer];
    if (!stream) return;
    if (layer !== this.#lastLayer && this.#feed.terms.delivery !== 'BestEffort')
      this.#streams[this.#lastLayer]?.packer?.flush();
    this.#lastLayer = layer;
    stream.packer ??= this.#open(layer, stream);
    stream.packer.resize(this.frameBytes);
    stream.packer.add(packet, start, length, flags);
  }

  /** Packets that should have come next are lost. The next frame says so, or one without packets on the next tick. */
  sendGap(layer: number, missed: number | undefined): void {
    const stream = this.#streams[layer];
    if (!stream) return;
    const isCounted = missed !== undefined && missed < NUMBERS / 2;
    stream.packer ??= this.#open(layer, stream);
    stream.packer.skip(isCounted ? missed : 0);
    if (!isCounted && !stream.hasUncountedLoss) stream.uncounted = (stream.uncounted + 1) & StampBits.uncounted;
    stream.hasUncountedLoss ||= !isCounted;
    stream.hasLoss = true;
  }

  flush(): void {
    for (const { packer } of this.#streams) packer?.flush();
  }

  /** From now on it sends only beacons, which say that nothing follows. */
  close(): void {
    this.flush();
    this.#tellLosses();
    this.#isClosed = true;
    this.#beacon = { ...this.#beacon, atMs: 0, pauseMs: FIRST_BEACON_MS };
    this.handleTick();
  }

  /** Beacons follow a last frame soon, then ever more rarely, and come at least once an interval. */
  handleTick(): void {
    const { nowMs } = this.#feed.context;
    this.#tellLosses();
    const { atMs, pauseMs, sentAtMs } = this.#beacon;
    this.#feed.heardAtMs = nowMs;
    if (nowMs < atMs && nowMs - sentAtMs < BEACON_INTERVAL_MS) return;
    this.flush();
    this.#beacon = { atMs: nowMs + pauseMs, pauseMs: 2 * pauseMs, sentAtMs: nowMs };
    const timeMs = this.#timeMs;
    const layers = this.#streams.map(({ packer, next, lastMs }) => ({
      next,
      pauseMs: Math.min(timeMs - lastMs, LONG_PAUSE_MS),
      number: (packer?.begun ?? 0) % NUMBERS,
    }));
    const cursor = { buffer: this.#beacons.frame, offset: HEADER_BYTES };
    const state = { isClosed: this.#isClosed, uncounted: this.#streams.map(({ uncounted }) => uncounted) };
    beacon.write(cursor, { timeMs: timeMs >>> 0, layers, state });
    this.#emit(this.#beacons.frame, this.#beacons.seal(cursor.offset - HEADER_BYTES), undefined);
  }

  #tellLosses(): void {
    if (!this.#streams.some(({ hasLoss }) => hasLoss)) return;
    this.flush();
    for (const { packer, hasLoss } of this.#streams) if (hasLoss) packer?.seal();
  }

  get #timeMs(): number {
    return Math.floor(this.#feed.context.nowMs - this.#startedAtMs);
  }

  #bitsOf(index: number): number {
    const isGuaranteed = index === LayerBits.beacon || this.#feed.terms.layers[index]?.guaranteed;
    return index | LayerBits.stamped | (isGuaranteed ? LayerBits.guaranteed : 0);
  }

  #sealerFor(index: number, frameBytes: number): Sealer {
    const { context, group, id } = this.#feed;
    const layer = this.#bitsOf(index);
    return new Sealer(
      context.host,
      this.#keyring,
      { type: FrameType.data, group, layer, id: streamOf(id, index) },
      frameBytes,
    );
  }

  #open(layer: number, stream: Stream): Packer {
    const { context } = this.#feed;
    const track = this.#feed.track(layer);
    const write = (frame: Buffer, number: number): void => {
      const [timeMs, vector] = [this.#timeMs, this.#streams.map(({ next }) => next)];
      const flags = StampBits.willClose | (stream.hasLoss ? StampBits.afterLoss : 0) | stream.uncounted;
      writeStamp(frame, HEADER_BYTES, layer, { flags, timeMs, pauseMs: timeMs - stream.lastMs, number, vector });
      stream.hasLoss = stream.hasUncountedLoss = false;
      stream.lastMs = timeMs;
    };
    const emit = (frame: Buffer, length: number): void => {
      const { nowMs } = context;
      track.add({ sequence: stream.next++, atMs: nowMs, timeMs: stream.lastMs, isLate: false }, frame, 0, length);
      track.trim();
      this.#beacon.atMs = nowMs + FIRST_BEACON_MS;
      this.#beacon.pauseMs = FIRST_BEACON_MS;
      this.#emit(frame, length, undefined);
    };
    const sealer = this.#sealerFor(layer, this.frameBytes);
    return new Packer(sealer, emit, { bytes: stampBytes(this.#streams.length), write });
  }
}
