import type { PeerReport } from '../../../bus/report.ts';
import {
  PEER_SECRET_TYPE,
  type PeerSpec,
  type PeerStatus,
  type PoolStatus,
  secretNameOf,
} from '../../../crds/peering.ts';
import type { GroupPlan } from '../group-plan.ts';
import { fleetOf, type Problem } from '../inputs/objects.ts';
import { readAdvertisement } from '../peering/advertisement.ts';
import { reportsOn, type Situation } from '../situation.ts';
import { someOf } from './verdict.ts';

function outageOf(peer: PeerSpec, heard: PeerReport[], { objects, plan }: Situation): string {
  const { peeringGateways } = plan.mesh;
  if (!objects.Secret.has(secretNameOf(peer)))
    return `the operator has no usable Secret ${secretNameOf(peer)} of the type ${PEER_SECRET_TYPE}`;
  if (peeringGateways.length === 0) return 'no node with an agent matches spec.peering.nodeSelector';
  if (heard.length === 0) return `no agent on ${someOf(peeringGateways)} has reported on it`;
  const [first] = heard.flatMap(({ problem }) => problem ?? []).sort();
  return first ?? 'its gateways do not answer';
}

function statusOf(peer: PeerSpec, situation: Situation): PeerStatus {
  const { name } = peer;
  const { peering, peeringState } = situation.plan.catalog;
  const shares = peering?.peers.find((each) => each.name === name)?.shares ?? [];
  const imports = shares.filter(({ isImport }) => isImport).length;
  const counts = { exports: shares.length - imports, imports };
  const heard = reportsOn(name, situation);
  const { link, node, bulletin: advertisement } = heard.find((report) => report.link) ?? {};
  if (!link) return { name, state: 'Down', ...counts, message: outageOf(peer, heard, situation) };
  const [state, way] = link.way === 'relay' ? ['Relayed', `via ${link.at}`] : ['Up', link.way.toUpperCase()];
  const isUnreadable =
    advertisement && advertisement !== peeringState.stored.heard[name] && !readAdvertisement(advertisement);
  const message = 'what its operator says cannot be read, so its earlier exports stand; upgrade this operator';
  return {
    name,
    state,
    way,
    roundTripMs: link.roundTripMs,
    gateway: node,
    ...counts,
    ...(isUnreadable && { message }),
  };
}

export const assessPeers = (situation: Situation): PeerStatus[] =>
  (fleetOf(situation.objects).peers ?? []).map((peer) => statusOf(peer, situation));

export const poolsOf = ({ plan }: Situation): PoolStatus[] =>
  (plan.catalog.peering ? plan.catalog.peeringState.stored.own.claims : []).map(({ prefix, isHeld }) => ({
    prefix,
    state: isHeld ? 'Held' : 'Claimed',
  }));

/** Undefined unless one of the peers is down. Given a group, only those count that it crosses to. */
export function peerOutage(peers: PeerStatus[], group?: GroupPlan): Problem | undefined {
  const concerns = (name: string): boolean => !group || (group.peerFlows?.some(({ peer }) => peer === name) ?? false);
  const down = peers.filter(({ name, state }) => state === 'Down' && concerns(name));
  if (!down[0]) return undefined;
  const message = `there is no link to ${someOf(down.map(({ name }) => name))} (${down[0].message})`;
  return { reason: 'PeerDown', message };
}
