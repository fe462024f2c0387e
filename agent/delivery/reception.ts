import { unpackerFor } from '../forward/pipeline.ts';
import { ANY_ORDER, isReliable, NO_SOCKETS, Order, type Terms } from '../forward/terms.ts';
import { LIBRARY_LEAD_MS } from '../util/constants.ts';
import { Chunks, type Unpacker } from '../wire/unpacker.ts';
import type { FeedMark, LayerMark } from './bookmark.ts';
import { type Content, startOf } from './contents.ts';
import type { DeliveryContext } from './context.ts';
import { Merger } from './merger.ts';
import { type Anchor, type Release, Sequencer } from './sequencer.ts';
import type { Track } from './track.ts';

export interface Audience {
  readonly context: DeliveryContext;
  readonly group: number;
  readonly terms: Terms;
  /** The orders in which this node's receivers take packets. */
  readonly orders: number;
}

/** Hands one source's packets to this node's receivers: as they arrive, in each layer's order, and in the source's. */
export class Reception {
  readonly #audience: Audience;
  readonly #joinedAtMs: number;
  readonly #sequencers: (Sequencer | undefined)[] = [];
  readonly #unpackers: (Unpacker | undefined)[] = [];
  readonly #merger: Merger;
  readonly #resumed: LayerMark[];
  #mustWait: (() => boolean) | undefined;

  /**
   * `joinedAtMs` is on the source's clock, and `layers` are where an earlier agent has left off. Nothing goes in order until
   * `mustWait` has once been false.
   */
  constructor(
    audience: Audience,
    { joinedAtMs, layers }: Pick<FeedMark, 'joinedAtMs' | 'layers'>,
    mustWait: () => boolean,
  ) {
    this.#resumed = layers;
    this.#mustWait = mustWait;
    this.#audience = audience;
    this.#joinedAtMs = joinedAtMs;
    this.#merger = new Merger(
      audience.context,
      (layer) => this.#sequencers[layer]?.next ?? 0,
      (layer, release) => this.#handOn(layer, release, Order.source, Chunks.all),
    );
  }

  /** Call whenever a stream is heard of. */
  follow(track: Track, anchor: Anchor): void {
    if (this.#audience.terms.delivery === 'BestEffort') return;
    this.#sequencers[track.layer] ??= this.#sequencerFor(track, anchor);
    this.#sequencers[track.layer]?.handleAnchor(anchor);
  }

  /** Returns whether the content is still needed. A packet in pieces waits for its turn, so that few are incomplete at a time. */
  handleArrival(layer: number, content: Content): boolean {
    const isSequenced = this.#sequencers[layer] !== undefined;
    if (!isSequenced) this.#handOn(layer, { sequence: 0, content }, ANY_ORDER, Chunks.all);
    else if (this.#audience.orders & Order.arrival && content.stamp.timeMs >= this.#joinedAtMs)
      this.#handOn(layer, { sequence: 0, content }, Order.arrival, Chunks.whole);
    return isSequenced;
  }

  /** Frames have been released that have not been handed on in the source's order. */
  get isHolding(): boolean {
    return !this.#merger.isEmpty;
  }

  /** Frames are known that have been neither released nor given up. */
  isBehind(tracks: Track[]): boolean {
    return this.#sequencers.some((each, layer) => each && each.next !== tracks[layer]?.next);
  }

  advance(): void {
    if (this.#mustWait?.()) return;
    this.#mustWait = undefined;
    const { orders, terms } = this.#audience;
    this.#merger.leadMs = orders & NO_SOCKETS ? LIBRARY_LEAD_MS : 0;
    this.#merger.spreadsBursts = !(orders & NO_SOCKETS) && terms.delivery === 'Reliable';
    for (const sequencer of this.#sequencers) sequencer?.advance();
    this.#merger.drain();
  }

  /** No frame follows `next` for now, so a gap that ends there is complete. */
  closeGap(layer: number, next: number | undefined, number: number | undefined, uncounted?: number): void {
    const sequencer = this.#sequencers[layer];
    if (sequencer?.next !== next) return;
    sequencer?.closeGap(number, uncounted);
    this.#merger.drain();
  }

  /** The source has gone without saying where its streams end. */
  breakOff(): void {
    for (const [layer, sequencer] of this.#sequencers.entries())
      if (isReliable(this.#audience.terms, layer)) sequencer?.breakOff();
    this.#merger.drain();
  }

  bookmark(tracks: Track[]): Pick<FeedMark, 'joinedAtMs' | 'layers'> {
    const layers = tracks.flatMap(({ layer, next: known = 0 }) => {
      const [sequencer, waiting] = [this.#sequencers[layer], this.#merger.firstOf(layer)];
      const next = waiting?.sequence ?? sequencer?.next;
      if (!sequencer || next === undefined) return [];
      const isInPacket = this.#unpackers[layer * 8 + Order.source]?.isBetweenPackets === false;
      const isTorn = isInPacket || (waiting ? 'missed' in waiting : sequencer.isBroken);
      return [{ layer, next, ahead: Math.max(known, next), isTorn }];
    });
    return { joinedAtMs: this.#joinedAtMs, layers };
  }

  close(): void {
    this.#merger.clear();
  }

  #sequencerFor(track: Track, anchor: Anchor): Sequencer {
    const release = (next: Release): void => this.#handleRelease(track.layer, next);
    return new Sequencer(track, anchor, this.#joinedAtMs, release, this.#markOf(track.layer));
  }

  #markOf(layer: number): LayerMark | undefined {
    return this.#resumed.find((mark) => mark.layer === layer);
  }

  #handleRelease(layer: number, release: Release): void {
    const { context, group, orders } = this.#audience;
    if ('missed' in release) context.host.notify({ type: 'gap', group, layer, missed: release.missed });
    this.#handOn(layer, release, Order.arrival, Chunks.pieces);
    this.#handOn(layer, release, Order.layer, Chunks.all);
    if (orders & Order.source) this.#merger.add(layer, release);
  }

  #handOn(layer: number, release: Release, order: number, chunks: Chunks): number {
    const { context, group, orders } = this.#audience;
    if (!(orders & order)) return 0;
    if ('missed' in release) {
      context.host.deliverGap(group, layer, release.missed, order);
      return 0;
    }
    const isSpent =
      order !== Order.source && (release.content.stamp.vector[layer] as number) < (this.#markOf(layer)?.ahead ?? 0);
    if (isSpent) return 0;
    const key = layer * 8 + order;
    this.#unpackers[key] ??= unpackerFor(context.host, group, layer, order);
    return this.#unpackers[key].unpack(release.content.body, startOf(release.content), chunks);
  }
}
