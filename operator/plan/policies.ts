import type { Standing } from '../../bus/config.ts';
import type { RoutingPolicy } from '../../crds/routing-policy.ts';
import { digestOf, lotOf } from './derive.ts';
import { domainKey, type Station } from './neighbors.ts';
import type { Labels } from './objects.ts';
import { Ring } from './ring.ts';
import { selects } from './selector.ts';

/** The tag for a policy that does not exist. No node has a standing under it, so it permits no link. */
export const UNKNOWN_POLICY = 1;

const RELAYS_PER_STANDING = 3;
const MAX_STANDINGS = 8;

export function tagOf({ cliques, deniedLinks }: RoutingPolicy): number {
  const rules = [cliques?.map(({ nodes }) => nodes), deniedLinks];
  return Math.max(Number.parseInt(digestOf(rules).slice(0, 8), 16), UNKNOWN_POLICY + 1);
}

/** A policy without cliques counts as one clique of all nodes. */
export function standingOf(policy: RoutingPolicy, labels: Labels, tag = tagOf(policy)): Standing {
  const { cliques, deniedLinks = [] } = policy;
  const bitsOf = (side: 'between' | 'and'): number =>
    deniedLinks.reduce((bits, link, index) => bits | (Number(selects(link[side], labels)) << index), 0);
  const clique = cliques ? cliques.findIndex(({ nodes }) => selects(nodes, labels)) + 1 : 1;
  return { policy: tag, clique, left: bitsOf('between'), right: bitsOf('and') };
}

export interface Bound<S> {
  standing: Standing;
  /** A few nodes of each standing in the clique, near ones first. Which of them may relay to a peer depends on the peer. */
  relays: { station: S; standing: Standing }[];
}

export function bind<S extends Station & { labels: Labels }>(policy: RoutingPolicy, stations: S[]): Map<S, Bound<S>> {
  const tag = tagOf(policy);
  const all = stations.map((station) => ({
    station,
    lot: station.lot,
    standing: standingOf(policy, station.labels, tag),
  }));
  const live = all.filter(({ station, standing }) => station.isLive && standing.clique !== 0);
  const kinds = [...Map.groupBy(live, ({ standing }) => JSON.stringify(standing))].map(([key, members]) => {
    const domains = [0, 1, 2].flatMap((depth) => [...Map.groupBy(members, ({ station }) => domainKey(station, depth))]);
    return {
      lot: lotOf(key),
      clique: members[0]?.standing.clique,
      rings: new Map(domains.map(([domain, inside]) => [domain, new Ring(inside)])),
    };
  });
  const byClique = new Map(
    Map.groupBy(kinds, ({ clique }) => clique)
      .entries()
      .map(([clique, each]) => [clique, new Ring(each)]),
  );

  const boundOf = ({ station, standing }: (typeof all)[number]): [S, Bound<S>] => {
    const relays = (byClique.get(standing.clique)?.after(station.lot, MAX_STANDINGS) ?? []).flatMap(({ rings }) => {
      const near = [2, 1, 0].flatMap(
        (depth) =>
          rings.get(domainKey(station, depth))?.after(station.lot, depth === 0 ? RELAYS_PER_STANDING : 1) ?? [],
      );
      return [...new Set(near)].slice(0, RELAYS_PER_STANDING);
    });
    return [station, { standing, relays }];
  };
  return new Map(all.map(boundOf));
}
