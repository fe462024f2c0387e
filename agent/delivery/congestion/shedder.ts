import type { ForwardContext } from '../../forward/context.ts';
import type { LayerLoad, NeighborEntry } from '../../forward/neighbors.ts';
import { SHEDDING, TICK_MS } from '../../util/constants.ts';
import { LayerBits } from '../../wire/frame.ts';

/** What one group offers to one neighbour. */
interface Offer {
  group: number;
  load: LayerLoad;
  /** By layer, the smoothed bytes a millisecond. */
  rates: number[];
  /** When the next layer may be tried, the pause before that, and when the last was. */
  tryAtMs: number;
  pauseMs: number;
  triedAtMs: number;
}

const has = (bits: number, layer: number): boolean => (bits & (1 << layer)) !== 0;
const EVERY_LAYER = ~0;
const total = (rates: number[]): number => rates.reduce((sum, rate) => sum + rate, 0);

/** `layers` has a bit for each that counts. */
const sumOf = ({ rates }: Offer, layers: number): number =>
  rates.reduce((sum, rate, layer) => (has(layers, layer) ? sum + rate : sum), 0);

/** The layers that flow and may be shed. */
const sheddableOf = ({ rates, load }: Offer): number[] =>
  [...rates.keys()].filter((layer) => (rates[layer] as number) > 0 && !has(load.fixed, layer));

const isAdjustable = (offer: Offer): boolean =>
  offer.load.limit < LayerBits.layers || (offer.rates.length > 1 && sheddableOf(offer).length > 0);

/**
 * Decides which layers go to one neighbour. Tenants share the rate evenly. Of a tenant's share its guaranteed layers take what they
 * need, its groups share the rest evenly, and each keeps as many whole layers as fit, but always its first. A layer is tried again
 * after a pause that doubles each time it fails.
 */
export class Shedder {
  /** All that is offered to the neighbour, and the part of it that cannot be shed. */
  demand = { all: 0, fixed: 0 };
  readonly #context: ForwardContext;
  readonly #neighbor: NeighborEntry;
  readonly #offers = new Map<number, Offer>();
  #measuredAtMs: number;

  constructor(context: ForwardContext, neighbor: NeighborEntry) {
    this.#context = context;
    this.#neighbor = neighbor;
    this.#measuredAtMs = context.nowMs;
  }

  /** Takes what forwarding has counted. */
  handleTick(): void {
    const { nowMs } = this.#context;
    const { loads } = this.#neighbor;
    const elapsedMs = nowMs - this.#measuredAtMs;
    if (elapsedMs < SHEDDING.reviewMs - TICK_MS / 2) return;
    this.#measuredAtMs = nowMs;
    const weight = Math.min(elapsedMs / SHEDDING.rateMemoryMs, 1);
    this.demand = { all: 0, fixed: 0 };
    for (const [group, load] of loads) {
      const offer = this.#offers.get(group) ?? {
        group,
        load,
        rates: [],
        tryAtMs: 0,
        pauseMs: 0,
        triedAtMs: Number.NEGATIVE_INFINITY,
      };
      for (const [layer, bytes] of load.bytes.entries())
        offer.rates[layer] = (1 - weight) * (offer.rates[layer] ?? 0) + (weight * bytes) / elapsedMs;
      load.bytes.fill(0);
      this.#offers.set(group, offer);
      const all = sumOf(offer, EVERY_LAYER);
      this.demand.all += all;
      this.demand.fixed += sumOf(offer, load.fixed);
      if (all < 0.001) for (const table of [loads, this.#offers]) table.delete(group);
    }
    this.divide();
  }

  /** Writes each group's limit. Call also when the rate has been cut. */
  divide(): void {
    if (!this.#offers.values().some(isAdjustable)) return;
    const tenants = [...Map.groupBy(this.#offers.values(), ({ group }) => this.#context.tenants.of(group)).values()];
    const demands = tenants.map((offers) => total(offers.map((offer) => sumOf(offer, EVERY_LAYER))));
    const ofTenant = maxMinShare(demands, this.#neighbor.bytesPerMs);
    for (const offers of tenants) {
      const guaranteed = total(offers.map((offer) => sumOf(offer, offer.load.guaranteed)));
      const ofGroup = maxMinShare(
        offers.map((offer) => sumOf(offer, ~offer.load.guaranteed)),
        Math.max(ofTenant - guaranteed, 0),
      );
      for (const offer of offers) if (isAdjustable(offer)) this.#adjust(offer, ofGroup);
    }
  }

  #adjust(offer: Offer, share: number): void {
    const { host, nowMs } = this.#context;
    const { group, load } = offer;
    const { limit, fixed, guaranteed } = load;
    const fits = (below: number, room: number): boolean =>
      sumOf(offer, ~guaranteed & (((1 << below) - 1) | fixed)) <= room;
    const layers = sheddableOf(offer);
    const first = layers.find((layer) => layer < limit && !fits(layer + 1, share));
    if (first !== undefined) {
      const hasFailed = nowMs - offer.triedAtMs < SHEDDING.maxPauseMs;
      offer.pauseMs = hasFailed ? Math.min(2 * offer.pauseMs, SHEDDING.maxPauseMs) : SHEDDING.pauseMs;
      load.limit = first;
      Object.assign(offer, { tryAtMs: nowMs + offer.pauseMs, triedAtMs: Number.NEGATIVE_INFINITY });
      return host.notify({ type: 'layerShed', group, layer: first });
    }
    const [next, after = LayerBits.layers] = layers.filter((layer) => layer >= limit);
    if (
      limit === LayerBits.layers ||
      nowMs < offer.tryAtMs ||
      (next !== undefined && !fits(next + 1, share / SHEDDING.headroom))
    )
      return;
    load.limit = after;
    Object.assign(offer, { tryAtMs: nowMs + SHEDDING.pauseMs, triedAtMs: nowMs });
  }
}

/** Max-min fairness: the most that any one gets when those who need less have all that they need. */
function maxMinShare(demands: number[], capacity: number): number {
  let left = capacity;
  for (const [index, demand] of demands.toSorted((a, b) => a - b).entries()) {
    if (demand > left / (demands.length - index)) return left / (demands.length - index);
    left -= demand;
  }
  return Number.POSITIVE_INFINITY;
}
