import { RunMap } from '../collections.ts';
import { SHEDDING } from '../constants.ts';
import type { Base } from '../context.ts';
import type { Interceptor, Traffic } from '../router/pipeline.ts';
import { LayerBits } from '../wire/frame.ts';
import type { Controller } from './controller.ts';

/** What one group offers to one neighbour. */
interface Offer {
  group: number;
  /** By layer: the bytes since the last review, and the smoothed bytes a millisecond. */
  bytes: number[];
  rates: number[];
  /** A bit for each layer that is never shed, and for each that goes first. */
  fixed: number;
  guaranteed: number;
  /** Other layers pass only if their index is below this. */
  limit: number;
  /** When the next layer may be tried, the pause before that, and when the last was. */
  tryAtMs: number;
  pauseMs: number;
  triedAtMs: number;
}

const has = (bits: number, layer: number): boolean => (bits & (1 << layer)) !== 0;
const sumOf = ({ rates }: Offer, counts: (layer: number) => boolean): number =>
  rates.reduce((sum, rate, layer) => (counts(layer) ? sum + rate : sum), 0);

/** Max-min fairness: the most that any one gets when those who need less have all that they need. */
function fairShare(demands: number[], capacity: number): number {
  let left = capacity;
  for (const [index, demand] of demands.toSorted((a, b) => a - b).entries()) {
    if (demand > left / (demands.length - index)) return left / (demands.length - index);
    left -= demand;
  }
  return Number.POSITIVE_INFINITY;
}

/**
 * Decides which layers go to one neighbour. Guaranteed layers take what they need, the groups share the rest evenly, and each keeps
 * as many whole layers as fit its share, but always its first. A layer is tried again after a pause that doubles each time it fails.
 */
export class Shedder {
  readonly #base: Base;
  readonly #controller: Controller;
  readonly #offers = new RunMap<Offer>();
  #reviewed = { atMs: 0, cuts: 0 };

  constructor(base: Base, controller: Controller) {
    this.#base = base;
    this.#controller = controller;
  }

  sheds(group: number, layer: number): boolean {
    const offer = this.#offers.get(group);
    return offer !== undefined && layer >= offer.limit && !has(offer.fixed, layer);
  }

  /** Counts the datagram, and returns whether it may pass. */
  admits({ group, layer: bits }: Traffic, length: number): boolean {
    const { nowMs } = this.#base;
    if (nowMs - this.#reviewed.atMs >= SHEDDING.reviewMs || this.#reviewed.cuts !== this.#controller.cuts)
      this.#review();
    const layer = bits & LayerBits.index;
    let offer = this.#offers.get(group);
    if (!offer) {
      const none = (): number[] => Array(LayerBits.index + 1).fill(0);
      const trial = { tryAtMs: 0, pauseMs: 0, triedAtMs: Number.NEGATIVE_INFINITY };
      offer = { group, bytes: none(), rates: none(), fixed: 0, guaranteed: 0, limit: LayerBits.layers, ...trial };
      this.#offers.set(group, offer);
    }
    (offer.bytes[layer] as number) += length;
    const bit = 1 << layer;
    offer.guaranteed = bits & LayerBits.guaranteed ? offer.guaranteed | bit : offer.guaranteed & ~bit;
    // The receivers of frames without stamps could not tell a shed layer from loss.
    const isFixed =
      layer === 0 || layer >= LayerBits.layers || bits & LayerBits.guaranteed || !(bits & LayerBits.stamped);
    offer.fixed = isFixed ? offer.fixed | bit : offer.fixed & ~bit;
    return Boolean(isFixed) || layer < offer.limit;
  }

  #review(): void {
    const { nowMs } = this.#base;
    const elapsedMs = nowMs - this.#reviewed.atMs;
    const isDue = elapsedMs >= SHEDDING.reviewMs;
    this.#reviewed = { atMs: isDue ? nowMs : this.#reviewed.atMs, cuts: this.#controller.cuts };
    const weight = Math.min(elapsedMs / SHEDDING.rateMemoryMs, 1);
    for (const offer of isDue ? this.#offers.values() : []) {
      for (const [layer, bytes] of offer.bytes.entries())
        (offer.rates[layer] as number) += (bytes / elapsedMs - (offer.rates[layer] as number)) * weight;
      offer.bytes.fill(0);
      if (sumOf(offer, () => true) < 0.001) this.#offers.delete(offer.group);
    }
    const offers = [...this.#offers.values()];
    const total = (counts: (offer: Offer, layer: number) => boolean): number =>
      offers.reduce((sum, offer) => sum + sumOf(offer, (layer) => counts(offer, layer)), 0);
    this.#controller.demand = { all: total(() => true), fixed: total(({ fixed }, layer) => has(fixed, layer)) };
    const spare = Math.max(this.#controller.bytesPerMs - total(({ guaranteed }, layer) => has(guaranteed, layer)), 0);
    const share = fairShare(
      offers.map((offer) => sumOf(offer, (layer) => !has(offer.guaranteed, layer))),
      spare,
    );
    for (const offer of offers) this.#adjust(offer, share);
  }

  #adjust(offer: Offer, share: number): void {
    const { host, nowMs } = this.#base;
    const { group, limit, fixed, guaranteed, rates } = offer;
    const fits = (below: number, room: number): boolean =>
      sumOf(offer, (layer) => !has(guaranteed, layer) && (layer < below || has(fixed, layer))) <= room;
    const isSheddable = (layer: number): boolean => !has(fixed, layer) && (rates[layer] as number) > 0;
    const layers = Array.from({ length: LayerBits.layers }, (_, layer) => layer).filter(isSheddable);
    const first = layers.find((layer) => layer < limit && !fits(layer + 1, share));
    if (first !== undefined) {
      const hasFailed = nowMs - offer.triedAtMs < SHEDDING.maxPauseMs;
      offer.pauseMs = hasFailed ? Math.min(2 * offer.pauseMs, SHEDDING.maxPauseMs) : SHEDDING.pauseMs;
      Object.assign(offer, { limit: first, tryAtMs: nowMs + offer.pauseMs, triedAtMs: Number.NEGATIVE_INFINITY });
      return host.notify({ type: 'layerShed', group, layer: first });
    }
    const [next, after = LayerBits.layers] = layers.filter((layer) => layer >= limit);
    if (
      limit === LayerBits.layers ||
      nowMs < offer.tryAtMs ||
      (next !== undefined && !fits(next + 1, share / SHEDDING.headroom))
    )
      return;
    Object.assign(offer, { limit: after, tryAtMs: nowMs + SHEDDING.pauseMs, triedAtMs: nowMs });
  }
}

export const shedder: Interceptor =
  ({ base, neighbor }, next) =>
  (datagram) => {
    if (!datagram.isData || neighbor.shedder.admits(datagram, datagram.length)) next(datagram);
    else base.host.countDrop('shed');
  };
