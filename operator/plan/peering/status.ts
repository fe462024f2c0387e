import type { NodeReport, PeerReport } from '../../../bus/report.ts';
import {
  PEER_SECRET_TYPE,
  type PeerSpec,
  type PeerStatus,
  type PoolStatus,
  secretNameOf,
} from '../../../crds/peering.ts';
import type { Situation } from '../assessment.ts';
import type { GroupPlan } from '../catalog.ts';
import type { Problem } from '../objects.ts';
import { fleetOf } from '../settings.ts';
import { someOf } from '../verdict.ts';
import { readBulletin } from './bulletin.ts';

/** What each gateway says of a peer. The latest report comes first, since that of one that has died lingers. */
export function reportsOn(name: string, { plan, reports }: Situation): (PeerReport & { node: string })[] {
  const isOfGateway = ({ node, failure }: NodeReport): boolean => !failure && plan.mesh.peerGateways.includes(node);
  return [...reports.values().filter(isOfGateway)]
    .reverse()
    .flatMap(({ node, peers = [] }) => peers.filter((peer) => peer.name === name).map((peer) => ({ ...peer, node })));
}

function outageOf(peer: PeerSpec, heard: PeerReport[], { objects, plan }: Situation): string {
  const { peerGateways } = plan.mesh;
  if (!objects.Secret.has(secretNameOf(peer)))
    return `the operator has no usable Secret ${secretNameOf(peer)} of the type ${PEER_SECRET_TYPE}`;
  if (peerGateways.length === 0) return 'no node with an agent matches spec.peering.nodeSelector';
  if (heard.length === 0) return `no agent on ${someOf(peerGateways)} has reported on it`;
  const [first] = heard.flatMap(({ problem }) => problem ?? []).sort();
  return first ?? 'its gateways do not answer';
}

function statusOf(peer: PeerSpec, situation: Situation): PeerStatus {
  const { name } = peer;
  const { peering, knowledge } = situation.plan.catalog;
  const shares = peering?.peers.find((each) => each.name === name)?.shares ?? [];
  const imports = shares.filter(({ isImport }) => isImport).length;
  const counts = { exports: shares.length - imports, imports };
  const heard = reportsOn(name, situation);
  const { link, node, bulletin } = heard.find((report) => report.link) ?? {};
  if (!link) return { name, state: 'Down', ...counts, message: outageOf(peer, heard, situation) };
  const [state, way] = link.way === 'relay' ? ['Relayed', `via ${link.at}`] : ['Up', link.way.toUpperCase()];
  const isUnreadable = bulletin && bulletin !== knowledge.ledger.heard[name] && !readBulletin(bulletin);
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
  (plan.catalog.peering ? plan.catalog.knowledge.ledger.own.claims : []).map(({ prefix, isHeld }) => ({
    prefix,
    state: isHeld ? 'Held' : 'Claimed',
  }));

/** Undefined unless one of the peers is down. Given a group, only those count that it crosses to. */
export function peerOutage(peers: PeerStatus[], group?: GroupPlan): Problem | undefined {
  const concerns = (name: string): boolean => !group || (group.crossings?.some(({ peer }) => peer === name) ?? false);
  const down = peers.filter(({ name, state }) => state === 'Down' && concerns(name));
  if (!down[0]) return undefined;
  const message = `there is no link to ${someOf(down.map(({ name }) => name))} (${down[0].message})`;
  return { reason: 'PeerDown', message };
}
