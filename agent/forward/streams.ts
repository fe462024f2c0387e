import type { Context } from '../control/paths/context.ts';
import { keepNewest, RunMap } from '../util/collections.ts';
import {
  MAX_LOSSPRINT_WINDOWS,
  MAX_OWN_STREAMS,
  MAX_STREAMS_PER_GROUP,
  REPLAY_WINDOW_FRAMES,
  STREAM_IDLE_MS,
} from '../util/constants.ts';
import { EPOCH_OFFSET, LAYER_OFFSET, LayerBits, layerOf, sequenceOf, streamIdOf } from '../wire/frame.ts';
import { type Keyring, StreamKey } from '../wire/keyring.ts';
import type { MessageOf } from '../wire/messages.ts';
import { ReplayWindow } from '../wire/replay-window.ts';
import type { Unpacker } from '../wire/unpacker.ts';
import type { Endpoint, OverlayDrop } from './host.ts';

export type Lossprint = MessageOf<'lossprint'>['windows'];

/** Of the frames that a lossprint spans: how many this node had to pass on, and how many of those arrived. */
export interface Comparison {
  span: number;
  sent: number;
  received: number;
}

interface Inbound {
  /** The layer's byte, whose flags change when the policy does. */
  bits: number;
  key: StreamKey;
  /** Frames up to this number came before the stream was last forgotten. */
  floor: number;
  window: ReplayWindow;
  unpacker: Unpacker;
  heardAtMs: number;
  /** The neighbour from which the newest frame came. */
  upstream: Endpoint | undefined;
  newest: number;
  epoch: number;
  /** The first frame that no lossprint has covered. */
  unprinted: number;
}

/** Its frames may be missing on purpose, so they say nothing of an edge. */
const isSheddable = ({ bits }: Inbound): boolean =>
  (bits & (LayerBits.stamped | LayerBits.guaranteed)) === LayerBits.stamped && (bits & LayerBits.index) > 0;

/** The streams of one group that this node has seen: their keys, and which of their frames have come. */
export class Streams {
  readonly #context: Context;
  readonly #keyring: Keyring;
  readonly #unpackerFor: (layer: number) => Unpacker;
  readonly #inbound = new RunMap<Inbound>();
  readonly #own = new Set<number>();

  constructor(context: Context, keyring: Keyring, unpackerFor: (layer: number) => Unpacker) {
    this.#context = context;
    this.#keyring = keyring;
    this.#unpackerFor = unpackerFor;
  }

  get size(): number {
    return this.#inbound.size;
  }

  addOwn(streamId: number): void {
    this.#own.add(streamId);
    keepNewest(this.#own, MAX_OWN_STREAMS);
  }

  /**
   * Returns the body of a frame that is genuine and new. It is valid until the cipher opens another. `isFresh` says
   * whether it is new, where a history knows that better than the replay window.
   */
  open(
    frame: Buffer,
    start: number,
    length: number,
    from: Endpoint | undefined,
    isFresh?: boolean,
  ): Buffer | undefined {
    const { host, marks, nowMs } = this.#context;
    const streamId = streamIdOf(frame, start);
    const sequence = sequenceOf(frame, start);
    let stream = this.#inbound.get(streamId);
    const floor = stream?.floor ?? marks.of(streamId);
    const isInWindow = sequence > floor && (stream ? stream.window.isFresh(sequence) : !this.#own.has(streamId));
    if (!(isFresh ?? isInWindow)) return this.#drop('duplicate');

    const bits = frame[start + LAYER_OFFSET] as number;
    const epoch = frame[start + EPOCH_OFFSET] as number;
    const key = stream?.key ?? new StreamKey();
    const body = key.open(host.cipher, this.#keyring, frame, start, length);
    if (!body) return this.#drop('badSeal');
    if (!stream) {
      if (this.#inbound.size >= MAX_STREAMS_PER_GROUP) return this.#drop('overLimit');
      const [window, unpacker] = [new ReplayWindow(), this.#unpackerFor(layerOf(frame, start))];
      stream = {
        bits,
        key,
        floor,
        epoch,
        window,
        unpacker,
        heardAtMs: nowMs,
        upstream: from,
        newest: sequence,
        unprinted: sequence,
      };
      this.#inbound.set(streamId, stream);
    }
    if (isInWindow) stream.window.mark(sequence);
    stream.heardAtMs = nowMs;
    stream.bits = bits;
    if (sequence > stream.newest) {
      // What was lost before this frame is not a new neighbour's doing.
      if (from !== stream.upstream) stream.unprinted = sequence;
      stream.newest = sequence;
      stream.epoch = epoch;
      stream.upstream = from;
    }
    return body;
  }

  unpack(streamId: number, body: Buffer, start = 0): void {
    this.#inbound.get(streamId)?.unpacker.unpack(body, start);
  }

  /** For each neighbour from which data has come since the last call, a lossprint of the busiest streams. */
  takeLossprints(): Map<Endpoint | undefined, Lossprint> {
    const prints = new Map<Endpoint | undefined, Lossprint>();
    for (const [id, stream] of this.#inbound) {
      const { upstream, newest, unprinted, window } = stream;
      if (unprinted > newest || isSheddable(stream)) continue;
      const span = Math.min(newest + 1 - unprinted, REPLAY_WINDOW_FRAMES / 2);
      const first = newest + 1 - span;
      stream.unprinted = newest + 1;
      const print = prints.get(upstream) ?? [];
      prints.set(upstream, print);
      print.push({ stream: id, first, span, received: window.countSeen(first, span) });
    }
    for (const print of prints.values()) print.sort((a, b) => b.span - a.span).splice(MAX_LOSSPRINT_WINDOWS);
    return prints;
  }

  /** Frames that this node has missed itself do not count against the edge, which is what locates a loss. */
  compare(print: Lossprint): Comparison {
    const total = { span: 0, sent: 0, received: 0 };
    for (const { stream, first, span, received } of print.slice(0, MAX_LOSSPRINT_WINDOWS)) {
      const sent = this.#own.has(stream) ? span : this.#inbound.get(stream)?.window.countSeen(first, span);
      if (sent === undefined) continue;
      total.span += span;
      total.sent += sent;
      total.received += Math.min(received, sent);
    }
    return total;
  }

  expire(): void {
    for (const [streamId, { heardAtMs, newest, epoch }] of this.#inbound) {
      if (this.#keyring.of(epoch)) this.#context.marks.note(streamId, newest, epoch);
      if (this.#context.nowMs - heardAtMs > STREAM_IDLE_MS) this.#inbound.delete(streamId);
    }
  }

  #drop(reason: OverlayDrop): undefined {
    this.#context.host.countDrop(reason);
  }
}
