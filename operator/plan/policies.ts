import type { Standing } from '../../bus/config.ts';
import type { RoutingPolicy } from '../../crds/routing-policy.ts';
import { digestOf, lotOf } from './derive.ts';
import { domainKey, outsidersAmong, type Station } from './neighbors.ts';
import type { Labels } from './objects.ts';
import { Ring } from './ring.ts';
import { selects } from './selector.ts';

/** The tag for a policy that does not exist. No node has a standing under it, so it permits no link. */
export const UNKNOWN_POLICY = 1;

const MIN_RELAYS = 3;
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
  /** A few nodes of each standing in the clique, near and far. Which of them may relay to a peer depends on the peer. */
  relays: { station: S; standing: Standing }[];
}

export function bind<S extends Station & { labels: Labels }>(policy: RoutingPolicy, stations: S[]): Map<S, Bound<S>> {
  const tag = tagOf(policy);
  const all = stations.map((station) => ({ station, standing: standingOf(policy, station.labels, tag) }));
  const live = all.filter(({ station, standing }) => station.isLive && standing.clique !== 0);
  const kinds = [...Map.groupBy(live, ({ standing }) => JSON.stringify(standing))].map(([key, members]) => {
    const peers = members.map(({ station }) => station);
    const zones = Map.groupBy(peers, (station) => domainKey(station, 2));
    const [everywhere, outsidersOf] = [new Ring(peers), outsidersAmong(peers)];
    const inZone = new Map(zones.entries().map(([zone, inside]) => [zone, new Ring(inside)]));
    const relaysFor = (station: S): S[] => {
      const spread = [...(inZone.get(domainKey(station, 2))?.after(station.lot, 1) ?? []), ...outsidersOf(station)];
      return [...new Set([...spread, ...everywhere.after(station.lot, MIN_RELAYS)])].slice(
        0,
        Math.max(spread.length, MIN_RELAYS),
      );
    };
    return { lot: lotOf(key), standing: members[0]?.standing as Standing, relaysFor };
  });
  const byClique = new Map(
    Map.groupBy(kinds, ({ standing }) => standing.clique)
      .entries()
      .map(([clique, each]) => [clique, new Ring(each)]),
  );
  return new Map(
    all.map(({ station, standing }) => {
      const chosen = byClique.get(standing.clique)?.after(station.lot, MAX_STANDINGS) ?? [];
      const relays = chosen.flatMap((kind) =>
        kind.relaysFor(station).map((relay) => ({ station: relay, standing: kind.standing })),
      );
      return [station, { standing, relays }];
    }),
  );
}
