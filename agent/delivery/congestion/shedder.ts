import type { Base } from '../../control/paths/context.ts';
import type { Interceptor, Traffic } from '../../control/router/pipeline.ts';
import { RunMap } from '../../util/collections.ts';
import { SHEDDING } from '../../util/constants.ts';
import { LayerBits } from '../../wire/frame.ts';
import type { Controller } from './controller.ts';

/** What one group offers to one neighbour. */
interface Offer {
  group: number;
  /** By layer, up to the highest that was offered: the bytes since the last review, and the smoothed bytes a millisecond. */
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
const EVERY_LAYER = ~0;

/** `layers` has a bit for each that counts. */
function sumOf({ rates }: Offer, layers: number): number {
  let sum = 0;
  for (let layer = 0; layer < rates.length; layer++) if (has(layers, layer)) sum += rates[layer] as number;
  return sum;
}

/** A bit for each layer that flows and may be shed. */
function sheddableOf({ rates, fixed }: Offer): number {
  let layers = 0;
  for (let layer = 0; layer < rates.length; layer++) if ((rates[layer] as number) > 0) layers |= 1 << layer;
  return layers & ~fixed;
}

const isAdjustable = (offer: Offer): boolean => offer.limit < LayerBits.layers || sheddableOf(offer) !== 0;

const total = (rates: number[]): number => rates.reduce((sum, rate) => sum + rate, 0);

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
 * Decides which layers go to one neighbour. Tenants share the rate evenly. Of a tenant's share its guaranteed layers take what they
 * need, its groups share the rest evenly, and each keeps as many whole layers as fit, but always its first. A layer is tried again
 * after a pause that doubles each time it fails.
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
      const trial = { tryAtMs: 0, pauseMs: 0, triedAtMs: Number.NEGATIVE_INFINITY };
      offer = { group, bytes: [], rates: [], fixed: 0, guaranteed: 0, limit: LayerBits.layers, ...trial };
      this.#offers.set(group, offer);
    }
    while (offer.bytes.length <= layer) {
      offer.bytes.push(0);
      offer.rates.push(0);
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
    const demand = { all: 0, fixed: 0 };
    let mustAdjust = false;
    for (const offer of this.#offers.values()) {
      const { bytes, rates } = offer;
      for (let layer = 0; isDue && layer < bytes.length; layer++) {
        (rates[layer] as number) += ((bytes[layer] as number) / elapsedMs - (rates[layer] as number)) * weight;
        bytes[layer] = 0;
      }
      const all = sumOf(offer, EVERY_LAYER);
      if (isDue && all < 0.001) {
        this.#offers.delete(offer.group);
        continue;
      }
      demand.all += all;
      demand.fixed += sumOf(offer, offer.fixed);
      mustAdjust ||= isAdjustable(offer);
    }
    this.#controller.demand = demand;
    if (mustAdjust) this.#divide();
  }

  #divide(): void {
    const tenants = [...Map.groupBy(this.#offers.values(), ({ group }) => this.#base.tenants.of(group)).values()];
    const ofTenant = fairShare(
      tenants.map((offers) => total(offers.map((offer) => sumOf(offer, EVERY_LAYER)))),
      this.#controller.bytesPerMs,
    );
    for (const offers of tenants) {
      const guaranteed = total(offers.map((offer) => sumOf(offer, offer.guaranteed)));
      const ofGroup = fairShare(
        offers.map((offer) => sumOf(offer, ~offer.guaranteed)),
        Math.max(ofTenant - guaranteed, 0),
      );
      for (const offer of offers) if (isAdjustable(offer)) this.#adjust(offer, ofGroup);
    }
  }

  #adjust(offer: Offer, share: number): void {
    const { host, nowMs } = this.#base;
    const { group, limit, fixed, guaranteed } = offer;
    const fits = (below: number, room: number): boolean =>
      sumOf(offer, ~guaranteed & (((1 << below) - 1) | fixed)) <= room;
    const sheddable = sheddableOf(offer);
    const layers = [...offer.rates.keys()].filter((layer) => has(sheddable, layer));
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
