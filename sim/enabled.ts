import { placeGreedily } from '../operator/plan/placement.ts';
import type { Graph } from './graph.ts';
import type { Random } from './random.ts';
import { ScenarioError } from './topology.ts';

/**
 * The links that a packet crosses if each member, and each of `enabled` that is on the way to one, is sent a copy by the
 * nearest enabled router above it. Each of `ways` lists the routers from a member to the source.
 */
function linksUsed(ways: string[][], enabled: ReadonlySet<string>): number {
  const fed = new Set<string>();
  let links = 0;
  for (const way of ways) {
    for (const router of way) {
      links++;
      if (fed.has(router)) break;
      if (enabled.has(router)) fed.add(router);
    }
  }
  return links;
}

/** `selected` is `all`, `none`, `border`, a share such as `best:10%`, `fanout:10%` or `random:10%`, or names, which may end in `*`. */
export function chooseEnabled(selected: string, graph: Graph, ways: string[][], random: Random): Set<string> {
  const { routers } = graph;
  if (selected === 'all' || selected === 'none') return new Set(selected === 'all' ? routers : []);
  if (selected === 'border' && !routers.includes(selected)) return bordersOf(graph);
  const [, strategy = 'best', percent] = /^(?:(best|fanout|random):)?(\d+(?:\.\d+)?)%$/.exec(selected) ?? [];
  if (percent === undefined)
    return new Set(selected.split(',').flatMap((pattern) => matching(pattern.trim(), routers)));
  if (Number(percent) > 100) throw new ScenarioError(`cannot enable ${percent}% of the routers`);

  const count = Math.floor((Number(percent) * routers.length) / 100);
  if (count === 0 && Number(percent) > 0)
    throw new ScenarioError(`${percent}% of its ${routers.length} routers is less than one`);
  const byFanout = routers.toSorted((a, b) => graph.degreeOf(b) - graph.degreeOf(a));
  if (strategy === 'random') return new Set(random.shuffled(routers).slice(0, count));
  if (strategy === 'fanout' || count === routers.length) return new Set(byFanout.slice(0, count));
  const remaining = (chosen: string[]): string[] => byFanout.filter((router) => !chosen.includes(router));
  return new Set(placeGreedily(count, remaining, (chosen) => linksUsed(ways, new Set(chosen))));
}

/** The routers by which stub domains are linked to the core. */
function bordersOf(graph: Graph): Set<string> {
  const core = new Set(graph.routers.filter((router) => router.startsWith('transit')));
  const borders = new Set([...core].flatMap((router) => graph.neighborsOf(router))).difference(core);
  if (borders.size > 0) return borders;
  throw new ScenarioError('has no border routers, which are those with a link to a router named transit*');
}

function matching(pattern: string, routers: string[]): string[] {
  const found = routers.filter(
    (name) => name === pattern || (pattern.endsWith('*') && name.startsWith(pattern.slice(0, -1))),
  );
  if (found.length > 0) return found;
  throw new ScenarioError(
    `no router is named "${pattern}"; enable all, none, border, best:N%, fanout:N%, random:N%, or routers by name`,
  );
}
