import { isDeepStrictEqual } from 'node:util';
import { parseCidr } from '../../crds/ip.ts';
import { fleetOf } from './inputs/objects.ts';
import { readAdvertisement } from './peering/advertisement.ts';
import { has } from './peering/blocks.ts';
import { nextClaims } from './peering/masc.ts';
import { blocksIn, numberIn, offeredIn } from './peering/pool.ts';
import { claimsByCluster, type PeeringState } from './peering/state.ts';
import { reportsOn, type Situation } from './situation.ts';

/** Takes in the peers' latest advertisements, and answers their claims in the same step. Undefined if the peering state stands. */
export function nextPeeringState(situation: Situation, nowMs: number): PeeringState | undefined {
  const { peering, peers = [] } = fleetOf(situation.objects);
  const { peeringState, groups } = situation.plan.catalog;
  const { stored } = peeringState;
  if (!peering) return undefined;

  const heard = peers.flatMap(({ name }) => {
    const [knownText, known] = [stored.heard[name] as string, peeringState.advertisements.get(name)];
    const text = reportsOn(name, situation).find((report) => report.link)?.bulletin;
    const fresh = text !== undefined && text !== knownText && readAdvertisement(text);
    return fresh
      ? [{ name, text, advertisement: fresh }]
      : known
        ? [{ name, text: knownText, advertisement: known }]
        : [];
  });
  const range = parseCidr(peering.sharedRange);
  const own = [...groups.values()].filter(({ object }) => !object.spec.import);
  // A group that is not exported takes up room in a pool, but is no reason to claim one.
  const pools = stored.own.claims.map(({ prefix }) => parseCidr(prefix));
  const used = own.flatMap(({ address, peerFlows }) => {
    const number = numberIn(range, address);
    return number !== undefined && (peerFlows || pools.some((pool) => has(pool, number))) ? [number] : [];
  });
  const ownRanges = own.flatMap(({ address, peerFlows }) => (peerFlows && address?.includes('/') ? [address] : []));
  const advertisements = heard.map(({ advertisement }) => advertisement);
  const claimant = {
    cluster: peering.name,
    range,
    waitMs: 1_000 * peering.claimSeconds,
    used: [...new Set(used)],
    waiting: own.filter(({ awaitsPool }) => awaitsPool).length,
    occupied: blocksIn(range, [...offeredIn(advertisements), ...ownRanges]),
    others: claimsByCluster(advertisements, peering.name),
  };
  const claims = nextClaims(stored.own.claims, claimant, nowMs);
  const revisedAtMs = Math.max(nowMs, stored.own.revisedAtMs + 1);
  const next: PeeringState = {
    version: 1,
    own: isDeepStrictEqual(claims, stored.own.claims) ? stored.own : { revisedAtMs, claims },
    heard: Object.fromEntries(heard.map(({ name, text }) => [name, text])),
  };
  return isDeepStrictEqual(next, stored) ? undefined : next;
}
