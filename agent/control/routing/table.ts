import { MAX_PARTS_ON_PATH } from '../../util/constants.ts';
import { Heap } from '../../util/heap.ts';
import type { Vector } from '../../wire/messages.ts';

/**
 * The Extended Bellman-Ford protocol (ExBF), without its messages: from what the neighbours have said to this node's routes,
 * and from those to what it says to them.
 *
 * A vector names a node of this zone, or *summarises* a domain: another zone of this region, or another region. What is
 * summarised is a *part*, the nodes of a domain that reach each other without leaving it. A part is named after its lowest
 * node id, so the halves of a split domain are two destinations, and a path may cross the one on its way to the other.
 */

export interface RoutingNeighbor {
  id: number;
  /** How many of this node's domains it is in. */
  closeness: number;
  cost: number;
  vectors: ReadonlyMap<number, Vector>;
}

export interface MeshRoute<N extends RoutingNeighbor = RoutingNeighbor> extends Vector {
  via: N;
}

export interface RoutingTable<N extends RoutingNeighbor = RoutingNeighbor> {
  /** By key, and each behind its pre-final node. */
  routes: Map<number, MeshRoute<N>>;
  summaries: MeshRoute<N>[];
  /** The parts that this node is in, widest first. */
  parts: Vector[];
}

/** Equal distances go to the first neighbour. That keeps every route behind one to its pre-final node by the same neighbour. */
const RANKS = 256;

/** A key fits an id's six bytes: its last two bits are the depth of the domain, or zero for a node. */
const nodeKey = (id: number): number => id - (id % 4);
const depthOf = (key: number): number => key % 4;
export const keyOf = ({ id, summary }: Vector): number => nodeKey(id) + (summary?.depth ?? 0);

/**
 * Takes a neighbour's word for a destination only if it is also the best way to the pre-final node, and so to every node on
 * the path. A route is thus always a path without a loop, and news that a node is gone ends all the routes through it at once.
 */
function routesInZone<N extends RoutingNeighbor>(self: number, neighbors: N[]): Map<number, MeshRoute<N>> {
  const routes = new Map<number, MeshRoute<N>>();
  const offers = new Heap<MeshRoute<N>>();
  const behind = new Map(neighbors.map((via) => [via, Map.groupBy(via.vectors.values(), ({ prefinal }) => prefinal)]));
  const offer = (route: MeshRoute<N>): void =>
    offers.push(route.distance * RANKS + neighbors.indexOf(route.via), route);
  for (const via of neighbors) offer({ id: via.id, distance: via.cost, prefinal: self, summary: undefined, via });
  for (let route = offers.pop(); route; route = offers.pop()) {
    if (route.id === self || routes.has(keyOf(route))) continue;
    routes.set(keyOf(route), route);
    const { via } = route;
    for (const vector of behind.get(via)?.get(route.id) ?? []) {
      if (!vector.summary && !routes.has(keyOf(vector)))
        offer({ ...vector, distance: via.cost + vector.distance, via });
    }
  }
  return routes;
}

/** `domains` are this node's own, widest first. `neighbors` must come in the same order each time. */
export function computeTable<N extends RoutingNeighbor>(
  self: number,
  domains: number[],
  neighbors: N[],
): RoutingTable<N> {
  const isInZone = ({ closeness }: RoutingNeighbor): boolean => closeness === domains.length;
  const routes = routesInZone(self, neighbors.filter(isInZone));
  const offers = neighbors.flatMap((via) =>
    [...via.vectors.values()]
      .filter(({ summary, prefinal }) => summary && (!isInZone(via) || routes.get(nodeKey(prefinal))?.via === via))
      .map(
        (vector): MeshRoute<N> => ({
          ...vector,
          distance: via.cost + vector.distance,
          prefinal: isInZone(via) ? vector.prefinal : self,
          via,
        }),
      ),
  );
  const parts: Vector[] = [];
  for (let depth = domains.length; depth > 0; depth--) {
    const id = routes.values().reduce((lowest, route) => Math.min(lowest, route.id), self);
    parts.unshift({
      id,
      distance: 0,
      prefinal: self,
      summary: { depth, domain: domains[depth - 1] as number, through: [] },
    });
    const own = parts.map(keyOf);
    for (const offer of offers) {
      const [key, { summary }] = [keyOf(offer), offer];
      if (summary?.depth !== depth || summary.through.length > MAX_PARTS_ON_PATH) continue;
      // Pre-final nodes end at the zone's border. Beyond it, a path lists the parts that it crosses.
      if (own.includes(key) || summary.through.some((part) => own.includes(part))) continue;
      if (offer.distance < (routes.get(key)?.distance ?? Number.POSITIVE_INFINITY)) routes.set(key, offer);
    }
  }
  return { routes, summaries: [...routes.values().filter(({ summary }) => summary)], parts };
}

/** A neighbour is told of no route that passes through it. One in another domain is told only summaries of what it is not in. */
export function vectorsFor(
  { routes, summaries, parts }: RoutingTable,
  { id, closeness }: Omit<RoutingNeighbor, 'cost' | 'vectors'>,
): Map<number, Vector> {
  const vectors = new Map<number, Vector>();
  const border = parts[closeness];
  if (!border) {
    const hidden = new Set([id]);
    for (const [key, route] of routes) {
      if (!hidden.has(route.prefinal) && (route.summary || route.id !== id)) vectors.set(key, route);
      else if (!route.summary) hidden.add(route.id);
    }
    return vectors;
  }
  const isVisible = (key: number): boolean => depthOf(key) <= closeness + 1;
  vectors.set(keyOf(border), border);
  for (const route of summaries) {
    if (!route.summary || route.via.id === id || !isVisible(keyOf(route))) continue;
    const through = [keyOf(border), ...route.summary.through.filter(isVisible)];
    vectors.set(keyOf(route), { ...route, prefinal: border.prefinal, summary: { ...route.summary, through } });
  }
  return vectors;
}

/**
 * The route to a node, or else to the nearest part of its zone, or else of its region. A part that turns out not to hold the
 * node adds itself to `searched`, and the packet goes on to the next.
 */
export function lookUp<N extends RoutingNeighbor>(
  { routes, summaries, parts }: RoutingTable<N>,
  id: number,
  domains: number[],
  searched: number[],
): MeshRoute<N> | undefined {
  let best = routes.get(nodeKey(id));
  for (let depth = parts.length; depth > 0 && !best; depth--) {
    const [domain, own] = [domains[depth - 1], parts[depth - 1] as Vector];
    if (own.summary?.domain === domain && !searched.includes(keyOf(own))) searched.push(keyOf(own));
    for (const route of summaries) {
      if (route.summary?.domain !== domain || searched.includes(keyOf(route))) continue;
      if (!best || route.distance < best.distance) best = route;
    }
  }
  return best;
}
