import { hashOf } from './inputs/derive.ts';
import { mostWilling, type RelaySite } from './relays.ts';
import { Ring, ringsBy } from './ring.ts';

export interface MeshMember extends RelaySite {
  hash: number;
  /** Region, then zone. */
  location: string[];
  /** The depths of the domains of which it is a zone gateway. */
  gatewayOf: number[];
}

const MIN_NEIGHBORS = 3;
/** A node that has this many takes no more of those who have too few. */
const MAX_NEIGHBORS = 20;
const MIN_BORDER_NODES = 2;
const OUTSIDERS_PER_DEPTH = 2;
/** Each ring puts its items in the order of other bits of their hashes. */
const RINGS = [
  (hash: number): number => hash,
  (hash: number): number => hash % 2 ** 32,
  (hash: number): number => hash % 2 ** 16,
];

export const domainKey = ({ location }: Pick<MeshMember, 'location'>, depth: number): string =>
  JSON.stringify(location.slice(0, depth));

/** Up to seven items are all paired. More lie on three unrelated rings, which gives each six partners and all short paths. */
function pairsOf<T extends { hash: number }>(items: T[]): [T, T][] {
  if (items.length <= 2 * RINGS.length + 1)
    return items.flatMap((a, index) => items.slice(0, index).map((b): [T, T] => [a, b]));
  return RINGS.flatMap((placeOf) => {
    const ring = items.toSorted((a, b) => placeOf(a.hash) - placeOf(b.hash) || a.hash - b.hash);
    return ring.map((item, index): [T, T] => [item, ring.at(index - 1) as T]);
  });
}

const liveOr = <S extends MeshMember>(members: S[]): S[] => {
  const live = members.filter(({ isLive }) => isLive);
  return live.length > 0 ? live : members;
};

/** For each depth, the live nodes of each domain, or those of them that `keep` leaves. */
const ringsOf = <S extends MeshMember>(members: S[], keep = (live: S[]): S[] => live): Map<string, Ring<S>>[] =>
  [0, 1, 2].map((depth) =>
    ringsBy(
      members,
      (member) => domainKey(member, depth),
      (all) => keep(liveOr(all)),
    ),
  );

/**
 * The sparse mesh over which ExBF runs. A zone's nodes are linked among themselves, and its gateways to those of the region's other
 * zones, as a region's are to other regions'. A node whose agent does not report is only hung onto its zone, in case it runs.
 */
export function linkNeighbors<S extends MeshMember>(members: S[]): Map<S, S[]> {
  const neighbors = new Map(members.map((member) => [member, new Set<S>()]));
  const link = (a: S, b: S): void => {
    neighbors.get(a)?.add(b);
    neighbors.get(b)?.add(a);
  };
  const rings = ringsOf(members);
  for (const zone of rings[2]?.values() ?? []) for (const [a, b] of pairsOf(zone.items)) link(a, b);
  for (const depth of [2, 1]) {
    const domains = [...(rings[depth] ?? [])].map(([key, { items }]) => {
      const gateways = items.filter(({ gatewayOf }) => gatewayOf.includes(depth));
      const border = [...new Set([...gateways, ...items])].slice(0, Math.max(gateways.length, MIN_BORDER_NODES));
      return { hash: hashOf(key), border, wider: domainKey(items[0] as S, depth - 1) };
    });
    for (const siblings of Map.groupBy(domains, ({ wider }) => wider).values()) {
      for (const [{ border: a }, { border: b }] of pairsOf(siblings)) {
        for (let index = 0; index < Math.max(a.length, b.length); index++)
          link(a[index % a.length] as S, b[index % b.length] as S);
      }
    }
  }
  const everyone = new Ring(members);
  const zones = ringsBy(members, (member) => domainKey(member, 2));
  for (const member of everyone.items) {
    const own = neighbors.get(member) as Set<S>;
    if (own.size >= MIN_NEIGHBORS) continue;
    const [zone, region, all] = [2, 1, 0].map((depth) => rings[depth]?.get(domainKey(member, depth)));
    const nearestFirst = [zone, zones.get(domainKey(member, 2)), region, all, everyone];
    for (const other of nearestFirst.flatMap((ring) => ring?.after(member.hash, MIN_NEIGHBORS) ?? [])) {
      if (own.size < MIN_NEIGHBORS && (neighbors.get(other)?.size ?? 0) < MAX_NEIGHBORS) link(member, other);
    }
  }
  return new Map(neighbors.entries().map(([member, own]) => [member, new Ring([...own]).after(member.hash, own.size)]));
}

/**
 * Gives a node a few of these in other zones and regions. They can relay when its own domain is cut off from another. Where some of its
 * zone should not relay, as its neighbours then may not, it also gets a few that should.
 */
export function outsidersAmong<S extends MeshMember>(members: S[]): (member: MeshMember) => S[] {
  const rings = ringsOf(members, mostWilling);
  const restricted = new Set(members.filter(({ noRelay }) => noRelay).map((member) => domainKey(member, 2)));
  const insidersOf = (member: MeshMember, zone = domainKey(member, 2)): S[] =>
    (restricted.has(zone) && rings[2]?.get(zone)?.after(member.hash, OUTSIDERS_PER_DEPTH)) || [];
  const siblingsAt = [2, 1].map((depth) => {
    const domains = [...(rings[depth] ?? [])].map(([key, ring]) => ({ hash: hashOf(key), key, ring }));
    return { depth, siblings: ringsBy(domains, ({ ring }) => domainKey(ring.items[0] as S, depth - 1)) };
  });
  return (member) => [
    ...insidersOf(member),
    ...siblingsAt.flatMap(({ depth, siblings }) =>
      (siblings.get(domainKey(member, depth - 1))?.after(member.hash, OUTSIDERS_PER_DEPTH + 1) ?? [])
        .filter(({ key }) => key !== domainKey(member, depth))
        .slice(0, OUTSIDERS_PER_DEPTH)
        .flatMap(({ ring }) => ring.after(member.hash, 1)),
    ),
  ];
}
