/** What is left of the operator's answers for a user who may view only one namespace. Each field is kept by name, so a new one is withheld. */

import type { StateEvent } from '../../../bus/events.ts';
import type { Answer, FleetView, NodeView } from '../../../bus/view.ts';
import type { PeerStatus } from '../../../crds/peering.ts';
import type { GroupPlan } from '../group-plan.ts';
import { fleetOf } from '../inputs/objects.ts';
import { groupsIn, type Situation } from '../situation.ts';
import { NATS_UNREACHABLE } from './assessment.ts';
import { HARMFUL_DROPS } from './losses.ts';

export const FLEET_PROBLEM = 'the operator has a problem, which "kubectl grovecast status" shows its administrators';

const crossingTo = (peer: string, groups: GroupPlan[]): GroupPlan[] =>
  groups.filter(({ peerFlows }) => peerFlows?.some((flow) => flow.peer === peer));

function nodesWithPods(namespace: string, { objects }: Situation): Set<string> {
  const pods = objects.Pod.values().filter((pod) => pod.namespace === namespace && !pod.finished);
  return new Set(pods.map(({ node }) => node));
}

/** The other counters tell what the node's pods do, whatever their namespace. */
function nodeView({ name, ready, reason, message, region, zone, release, drops }: NodeView): NodeView {
  const harmful = Object.entries(drops).filter(([cause]) => HARMFUL_DROPS.has(cause));
  return { name, ready, reason, message, region, zone, release, drops: Object.fromEntries(harmful) };
}

/** `view` has the groups of `namespace` only. */
export function tenantView(view: FleetView, namespace: string, situation: Situation): FleetView {
  const groups = groupsIn(situation, namespace);
  const points = new Set(groups.map(({ config, object }) => (config ?? object.spec).rendezvousPoint));
  const nodes = nodesWithPods(namespace, situation);
  for (const { tree } of view.groups) for (const { node } of tree) nodes.add(node);
  const mayUse = (peer: string): boolean =>
    fleetOf(situation.objects).peers?.some(
      ({ name, namespaces }) => name === peer && (namespaces?.includes(namespace) ?? true),
    ) ?? false;
  const peers = view.peers?.flatMap((peer): PeerStatus[] => {
    const crossing = crossingTo(peer.name, groups);
    const imports = crossing.filter(({ object }) => object.spec.import?.cluster).length;
    return mayUse(peer.name) ? [{ ...peer, exports: crossing.length - imports, imports }] : [];
  });
  return {
    version: view.version,
    nodes: view.nodes.filter(({ name }) => nodes.has(name)).map(nodeView),
    groups: view.groups,
    rendezvousPoints: view.rendezvousPoints.filter(({ name }) => points.has(name)),
    ...(peers && { peers }),
    problems: [...new Set(view.problems.map((text) => (text === NATS_UNREACHABLE.message ? text : FLEET_PROBLEM)))],
  };
}

/** `page` has the events of the namespace's groups, of the trees that it imports, and of all links. */
export function tenantEvents(page: Answer<'events'>, namespace: string, situation: Situation): Answer<'events'> {
  const [groups, nodes] = [groupsIn(situation, namespace), nodesWithPods(namespace, situation)];
  const concerns = (event: StateEvent): boolean => {
    if ('group' in event) return true;
    if (event.type === 'peerChanged') return crossingTo(event.peer, groups).length > 0;
    return nodes.has(event.node) && nodes.has(event.peer);
  };
  return { version: page.version, events: page.events.filter(concerns), cursor: page.cursor };
}
