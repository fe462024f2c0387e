import { Heap } from '../agent/util/heap.ts';
import { nodeId } from '../agent/wire/contact.ts';
import { type Edge, ScenarioError } from './topology.ts';
import type { UnderlayLink } from './underlay.ts';

export interface RouterLink extends UnderlayLink {
  from: string;
  to: string;
  weight: number;
}

/** Routers and shortest paths. Ties go to fewer hops and then by lot, so that each path is the same in both directions. */
export class Graph {
  readonly #into = new Map<string, RouterLink[]>();
  /** By destination, each router's first link toward it. */
  readonly #tables = new Map<string, Map<string, RouterLink>>();

  constructor(edges: Edge[]) {
    for (const { ends, delayMs } of edges) {
      const cable = ends.toSorted().join(' ');
      const weight = delayMs + 1e-4 + (1e-6 * nodeId(cable)) / 2 ** 48;
      for (const [from, to] of [ends, ends.toReversed() as Edge['ends']]) {
        if (!this.#into.has(to)) this.#into.set(to, []);
        this.#into.get(to)?.push({ from, to, cable, delayMs, weight });
      }
    }
    const [first = '', ...others] = this.routers;
    const apart = others.find((router) => !this.#tableFor(first).has(router));
    if (apart) throw new ScenarioError(`the graph is not connected: no path leads from ${apart} to ${first}`);
  }

  get routers(): string[] {
    return [...this.#into.keys()];
  }

  degreeOf(router: string): number {
    return this.#into.get(router)?.length ?? 0;
  }

  neighborsOf(router: string): string[] {
    return this.#into.get(router)?.map(({ from }) => from) ?? [];
  }

  path(from: string, to: string): RouterLink[] {
    const table = this.#tableFor(to);
    const links: RouterLink[] = [];
    for (let link = table.get(from); link; link = table.get(link.to)) links.push(link);
    return links;
  }

  #tableFor(destination: string): Map<string, RouterLink> {
    const known = this.#tables.get(destination);
    if (known) return known;
    const table = new Map<string, RouterLink>();
    const frontier = new Heap<RouterLink>();
    for (const link of this.#into.get(destination) ?? []) frontier.push(link.weight, link);
    while (Number.isFinite(frontier.leastKey)) {
      const distance = frontier.leastKey;
      const link = frontier.pop() as RouterLink;
      if (link.from === destination || table.has(link.from)) continue;
      table.set(link.from, link);
      for (const next of this.#into.get(link.from) ?? []) frontier.push(distance + next.weight, next);
    }
    this.#tables.set(destination, table);
    return table;
  }
}
