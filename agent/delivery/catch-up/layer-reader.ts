import { CATCH_UP } from '../../util/constants.ts';
import { packetsEnding } from '../../wire/chunk.ts';
import { type Keyring, StreamKey } from '../../wire/encryption.ts';
import { NUMBERS, readSequenceHeader, SequenceFlags } from '../../wire/sequence-header.ts';
import { Unpacker } from '../../wire/unpacker.ts';
import { type FrameContent, startOf } from '../contents.ts';
import type { HistoryEntry } from '../history.ts';
import type { LayerStream } from '../layer-stream.ts';
import type { Source } from '../source.ts';
import type { CatchUpSink, StreamPosition } from './sink.ts';

/** `waiting`: for frames from other nodes. `level`: it stands where the live stream does. `ahead`: it waits for the live stream. */
export type ReaderState = 'ready' | 'waiting' | 'level' | 'ahead';

/** Reads one stream from its history for one receiver, and has the frames backfilled that the history lacks. */
export class LayerReader {
  readonly layerStream: LayerStream;
  /** The first frame that has been neither handed on nor given up. Undefined while the beginning is being looked for. */
  next: number | undefined;
  /** That frame, once `peek` has found it `ready`. */
  head: FrameContent | undefined;
  /** How often its next frame has expired. */
  overruns = 0;
  readonly #source: Source;
  readonly #sink: Pick<CatchUpSink, 'write' | 'writeGap'>;
  readonly #key: StreamKey;
  #unpacker: Unpacker | undefined;
  #taken = 0;
  /** The frames that have been asked for to find the beginning. */
  #probes: number[] = [];
  #probedAtMs = 0;
  /** The quickest that such frames have come, perhaps from several hops away. */
  #fetchMs: number | undefined;
  #first: number | undefined;
  #askedUpTo = 0;
  #isBroken: boolean;
  /** The last frame has ended with a piece that is not its packet's last. */
  #isInPacket = false;
  /** The number of the next packet, and how many losses the source could not count by then. */
  #expected: { number: number; uncounted: number } | undefined;

  constructor(
    source: Source,
    layerStream: LayerStream,
    keyring: Keyring,
    sink: Pick<CatchUpSink, 'write' | 'writeGap'>,
    position: StreamPosition | undefined,
  ) {
    this.layerStream = layerStream;
    this.next = position?.next;
    this.#source = source;
    this.#sink = sink;
    this.#key = new StreamKey(source.context.host.cipher, keyring);
    this.#isBroken = position?.isTorn ?? false;
  }

  get position(): StreamPosition {
    const { next, layerStream } = this;
    const isTorn = this.#isBroken || this.#isInPacket;
    return { stream: layerStream.id, next, isBehind: next !== layerStream.next, isTorn };
  }

  /** `live` is the first frame that the live stream has not handed on, and `sinceMs` the beginning on the source's clock. */
  peek(live: number, sinceMs: number): ReaderState {
    if (this.head) return 'ready';
    const { layerStream } = this;
    const { history } = layerStream;
    this.next ??= this.#seek(sinceMs);
    if (this.next === undefined) return 'waiting';
    while (this.next < live) {
      const entry = history.get(this.next);
      this.head = entry && this.#decrypt(entry);
      if (this.head) return 'ready';
      if (!entry && this.next >= layerStream.floor) {
        layerStream.backfill(this.next, this.next + 1);
        return 'waiting';
      }
      if (history.bytes === 0 || this.next < history.oldestSequence) this.overruns++;
      this.next = entry ? this.next + 1 : layerStream.resumptionAfter(this.next, CATCH_UP.margin);
      this.#isBroken = true;
      this.#isInPacket = false;
    }
    // The live stream may have begun after the packet's first piece.
    return this.next === live && (!this.#isInPacket || this.#source.isSilent) ? 'level' : 'ahead';
  }

  /** Asks for more of what it will need. Only a window is on its way, so that no queue grows in front of the live stream. */
  askAhead(live: number, sinceMs: number): void {
    const { layerStream, next } = this;
    if (next === undefined || this.#askedUpTo >= live) return;
    const { latest, roundTripMs, backfillFrames } = layerStream;
    const { ms, roundTrips, maxMs, leastFrames } = CATCH_UP.window;
    this.#first ??= next;
    const framesPerMs = (latest.sequence - this.#first) / Math.max(latest.timeMs - sinceMs, maxMs);
    const windowMs = Math.min(ms + roundTrips * (this.#fetchMs ?? roundTripMs), maxMs);
    const window = Math.max(Math.ceil(framesPerMs * windowMs), leastFrames);
    if (backfillFrames > window / 2) return;
    const from = Math.max(this.#askedUpTo, next);
    this.#askedUpTo = Math.min(from + window - backfillFrames, live);
    layerStream.backfill(from, this.#askedUpTo);
  }

  /** Hands on the `head`. Returns how many packets the receiver has taken. */
  handOn(head: FrameContent): number {
    const { flags, number } = head.header;
    const uncounted = flags & SequenceFlags.uncounted;
    const expected = this.#expected?.uncounted === uncounted ? this.#expected.number : undefined;
    this.#isBroken ||= (flags & SequenceFlags.afterLoss) !== 0;
    this.closeGap(expected === undefined ? undefined : (number - (expected % NUMBERS) + NUMBERS) % NUMBERS);
    const ended = packetsEnding(head.body, startOf(head));
    this.#expected = { number: number + ended, uncounted };
    this.head = undefined;
    this.next = (this.next as number) + 1;
    this.#taken = 0;
    this.#unpacker ??= this.#newUnpacker();
    this.#isInPacket = this.#unpacker.unpack(head.body, startOf(head)) > ended;
    return this.#taken;
  }

  /** Reports all that has been given up since the last frame as one gap. */
  closeGap(missed: number | undefined): void {
    if (!this.#isBroken) return;
    this.#isBroken = false;
    this.#unpacker = undefined;
    this.#sink.writeGap(this.layerStream.layer, missed, 'lost');
  }

  #newUnpacker(): Unpacker {
    const { id, context } = this.#source;
    const isLocal = context.ownSources.has(id);
    return new Unpacker(context.host, (packet, start, length, flags) => {
      this.#taken += Number(this.#sink.write(packet, start, length, flags, this.layerStream.layer, isLocal));
    });
  }

  /** Undefined if its key has been dropped since. */
  #decrypt(entry: HistoryEntry): FrameContent | undefined {
    const { history, layer } = this.layerStream;
    const frame = history.frameOf(entry);
    const body = this.#key.decrypt(frame, 0, frame.length);
    if (!body) return undefined;
    const header = { ...readSequenceHeader(body, layer, entry.sequence), timeMs: entry.timeMs };
    return { header, body: Buffer.from(body) };
  }

  /**
   * Finds the first frame that was sent late enough. Where the history lacks the frames among which it must be, it asks for a few that
   * are spread evenly over them, and so narrows them down in a few round trips.
   */
  #seek(sinceMs: number): number | undefined {
    const { layerStream } = this;
    const { history, floor, latest, next = 0 } = layerStream;
    const { before, since } = history.around(sinceMs);
    const from = Math.max(before?.sequence ?? -1, latest.timeMs < sinceMs ? latest.sequence : -1) + 1;
    const to = since?.sequence ?? next;
    const first = Math.max(from, floor);
    if (this.#probes.some((probe) => probe >= first && probe < to)) return undefined;
    const { nowMs } = this.#source.context;
    if (this.#probes.splice(0).some((probe) => history.has(probe)))
      this.#fetchMs = Math.min(this.#fetchMs ?? Number.POSITIVE_INFINITY, nowMs - this.#probedAtMs);
    const previousMs = since && since.timeMs - (this.#decrypt(since)?.header.pauseMs ?? 0);
    if (from >= to || (previousMs ?? sinceMs) < sinceMs) return to;
    if (to <= floor) {
      // Nothing says yet when a layer without frames here had its last. The next beacon will.
      if (!since && latest.sequence < to - 1 && !this.#source.isSilent) return undefined;
      this.#sink.writeGap(layerStream.layer, undefined, 'expired');
      return layerStream.resumptionAfter(to - 1, CATCH_UP.margin);
    }
    const step = Math.ceil((to - first) / CATCH_UP.probes);
    this.#probes = Array.from({ length: Math.ceil((to - first) / step) }, (_, index) => first + index * step);
    this.#probedAtMs = nowMs;
    for (const probe of this.#probes) layerStream.backfill(probe, probe + 1);
    return undefined;
  }
}
