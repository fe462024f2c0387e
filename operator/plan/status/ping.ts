/** Where a ping starts, whom it should reach, and what their answers mean. */

import type { InspectionReply } from '../../../bus/inspection.ts';
import type { PingedMember } from '../../../bus/ping.ts';
import type { Situation } from '../situation.ts';
import { assessNode, type GroupAssessment, hasWorkingAgent } from './assessment.ts';

export interface PingTarget {
  node: string;
  /** The group's id there. Under a routing policy each clique has its own. */
  id: number;
  parent: string | null | undefined;
  hasReceivers: boolean;
}

export interface PingPlan {
  origin: { node: string; id: number; isSender: boolean };
  targets: PingTarget[];
}

/** Why an agent has not answered. */
export type NoAnswer = { state: 'Silent' | 'OlderRelease'; message: string };

export const nothingToMeasure = (origin: string): string =>
  `there is nothing to measure from ${origin}: no pod on another node has joined the group`;

/** Returns the cause if there can be no ping. */
export function planPing(group: GroupAssessment, from: string | undefined, situation: Situation): PingPlan | string {
  const { key, config, grant } = group.plan;
  if (!config) return `${key} carries no traffic: ${group.verdict.message}`;
  const { nodes } = situation.plan;
  const idAt = (node: string): number => nodes.get(node)?.ownIds.get(grant?.origin.key ?? key) ?? config.id;
  const works = (node: string): boolean => hasWorkingAgent(assessNode(node, situation));
  const selecting = (side: 'sources' | 'receivers'): string[] =>
    [...nodes.keys().filter((node) => nodes.get(node)?.selections.get(key)?.[side])].sort();
  const onTree = new Map(group.tree.map((member) => [member.node, member]));
  const receiving = new Set(group.members.filter(({ report }) => report.receivers?.length).map(({ node }) => node));
  const sending = group.tree.filter(({ senders }) => senders > 0).map(({ node }) => node);

  // Where nothing has been sent lately, a node whose pods may send and do not listen is most likely a publisher's.
  const sources = selecting('sources');
  const choices = [...sending, ...sources.filter((node) => !receiving.has(node)), ...sources, ...onTree.keys()];
  const origin = from ?? choices.find(works);
  if (origin === undefined) return `no node with a working agent takes part in ${key}`;
  if (!choices.includes(origin) && !selecting('receivers').includes(origin))
    return `${origin} is not on the tree of ${key}, and has no pod that the group selects`;

  // Nobody knows whether pods have joined where the agent is silent, so such a node counts as a member.
  const members = new Set([...onTree.keys(), ...receiving, ...selecting('receivers').filter((node) => !works(node))]);
  members.delete(origin);
  if (members.size === 0) return nothingToMeasure(origin);
  const targets = [...members].map((node) => ({
    node,
    id: idAt(node),
    parent: onTree.get(node)?.place.parent,
    hasReceivers: receiving.has(node),
  }));
  return { origin: { node: origin, id: idAt(origin), isSender: sending.includes(origin) }, targets };
}

export function assessTarget(
  { node, id, parent, hasReceivers }: PingTarget,
  sent: { count: number; id: number },
  answer: InspectionReply<'probes'> | NoAnswer,
  roundTripMs: PingedMember['roundTripMs'],
): PingedMember {
  const known = { node, parent, roundTripMs };
  if ('state' in answer) return { ...known, ...answer };
  const { received } = answer;
  if (!hasReceivers && !answer.hasReceivers)
    return { ...known, state: 'NoReceivers', message: 'no pod there has joined', received };
  const counted = { ...known, received, loss: Math.max(sent.count - received, 0) / sent.count };
  if (received === 0) {
    const message = id === sent.id ? 'no probe arrived' : "the group's routing policy keeps it apart";
    return { ...counted, state: 'CutOff', message };
  }
  if (received < sent.count) return { ...counted, state: 'Loss' };
  if (!roundTripMs) return { ...counted, state: 'NoReply', message: 'the probes arrived, but no reply came back' };
  return { ...counted, state: 'Ok' };
}
