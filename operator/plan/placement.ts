import type { NodeReport } from '../../bus/report.ts';

/** What placement needs of a working agent's report. */
export type AgentFacts = Pick<NodeReport, 'posts' | 'roundTripsMs'>;

export interface PlacementSite {
  name: string;
  /** Sites of one zone can fail together. */
  zone: string;
  /** How well connected the site is, before anything has been measured. */
  fanout: number;
  /** Spreads the sites evenly, and breaks ties. */
  hash: number;
}

export interface Placement<S extends PlacementSite> {
  chosen: S[];
  /** Each candidate is to measure its delay to each client. */
  candidates: S[];
  clients: S[];
}

/** These bound the measuring that a role causes, whatever the number of nodes. */
const MAX_CANDIDATES = 12;
const MAX_CLIENTS = 16;
/** A holder keeps its role unless another site is nearer to the clients by both of these. */
const MIN_GAIN = { share: 0.2, ms: 2 };
/** Without measurements, a holder goes before all that have some, and any other site after them. */
const UNMEASURED_MS = 1e6;

/** Radoslavov's greedy placement: each step adds the site with which the whole costs least. The first wins a tie. */
export function placeGreedily<T>(count: number, eligible: (chosen: T[]) => T[], costOf: (chosen: T[]) => number): T[] {
  const chosen: T[] = [];
  while (chosen.length < count) {
    const offers = eligible(chosen).map((site) => ({ site, cost: costOf([...chosen, site]) }));
    if (offers.length === 0) break;
    chosen.push(offers.reduce((best, offer) => (offer.cost < best.cost ? offer : best)).site);
  }
  return chosen;
}

/** Highest fan-out first, round-robin among zones. A site that comes or goes displaces as few others as it can. */
function byFanout<S extends PlacementSite>(sites: S[]): S[] {
  const ranked = sites.toSorted((a, b) => b.fanout - a.fanout || a.hash - b.hash);
  return [...Map.groupBy(ranked, ({ zone }) => zone).values()]
    .flatMap((zone) => zone.map((site, round) => ({ site, round })))
    .sort((a, b) => a.round - b.round)
    .map(({ site }) => site);
}

/** Each candidate's mean round trip to the clients that all have measured. */
function meanDelays(
  candidates: PlacementSite[],
  clients: PlacementSite[],
  live: ReadonlyMap<string, AgentFacts>,
): Map<PlacementSite, number> {
  const delayMs = (from: PlacementSite, to: PlacementSite): number | undefined => {
    const measured = live.get(from.name)?.roundTripsMs ?? {};
    return from === to ? 0 : Object.hasOwn(measured, to.name) ? measured[to.name] : undefined;
  };
  const working = clients.filter(({ name }) => live.has(name));
  const coverage = (site: PlacementSite): number =>
    working.filter((client) => delayMs(site, client) !== undefined).length;
  const measured = candidates.filter((site) => coverage(site) > Math.max(working.length * 0.75, 1));
  const common = working.filter((client) => measured.every((site) => delayMs(site, client) !== undefined));
  if (2 * common.length < working.length) return new Map();
  const meanOf = (site: PlacementSite): number =>
    common.reduce((sum, to) => sum + (delayMs(site, to) ?? 0), 0) / common.length;
  return new Map(measured.map((site) => [site, meanOf(site)]));
}

/**
 * Chooses who holds a role for `served`: sites whose agent works, spread over zones, and nearest to the clients. Groups are
 * spread over all who are chosen, so the cost is the sum of their delays, and not that of each client's nearest.
 */
export function place<S extends PlacementSite>(
  role: string,
  count: number,
  sites: S[],
  served: S[],
  live: ReadonlyMap<string, AgentFacts>,
): Placement<S> {
  const alive = sites.filter(({ name }) => live.has(name));
  const ranked = byFanout(alive.length > 0 ? alive : sites);
  const holders = ranked.filter(({ name }) => live.get(name)?.posts?.includes(role));
  const candidates = [...new Set([...holders, ...ranked.slice(0, MAX_CANDIDATES)])];
  const clients = served.toSorted((a, b) => a.hash - b.hash).slice(0, MAX_CLIENTS);
  const delays = meanDelays(candidates, clients, live);

  const costOf = (site: S): number => {
    const ms = delays.get(site);
    if (!holders.includes(site)) return ms ?? UNMEASURED_MS;
    return ms === undefined ? -UNMEASURED_MS : ms - Math.max(MIN_GAIN.share * ms, MIN_GAIN.ms);
  };
  const eligible = (chosen: S[]): S[] => {
    const rest = candidates.filter((site) => !chosen.includes(site));
    const crowd = (site: S): number => chosen.filter(({ zone }) => zone === site.zone).length;
    const least = Math.min(...rest.map(crowd));
    return rest.filter((site) => crowd(site) === least);
  };
  const chosen = placeGreedily(count, eligible, (all) => all.reduce((sum, site) => sum + costOf(site), 0));
  chosen.sort((a, b) => a.hash - b.hash);
  return { chosen, candidates: candidates.length > count ? candidates : [], clients };
}

/** Whether a report differs from an earlier one by more than noise. */
export function hasMoved(before: AgentFacts, after: AgentFacts): boolean {
  const [old, fresh] = [before.roundTripsMs ?? {}, after.roundTripsMs ?? {}];
  const differs = ([name, ms]: [string, number]): boolean =>
    !(Math.abs(ms - (old[name] ?? Number.NaN)) <= Math.max(MIN_GAIN.share * ms, MIN_GAIN.ms) / 4);
  return (
    String(before.posts) !== String(after.posts) ||
    Object.keys(old).length !== Object.keys(fresh).length ||
    Object.entries(fresh).some(differs)
  );
}
