import { hasTwoListeners } from '../../../bus/config.ts';
import type { AgentFeature, NodeReport } from '../../../bus/report.ts';
import { DEFAULT_NAME } from '../../../crds/common.ts';
import { isBroadcast, isCatchAll } from '../../../crds/ip.ts';
import type { GroupPlan } from '../group-plan.ts';
import type { Problem } from '../inputs/objects.ts';
import type { Situation } from '../situation.ts';
import { someOf } from './verdict.ts';

/** Something that a group may ask of the agents on its pods' nodes, and that an older agent passes over without a word. */
interface Requirement {
  feature: AgentFeature;
  isNeededBy(group: GroupPlan): boolean;
  /** Ends the sentence "the agent is of a release that …", with the effect and the remedy. */
  shortfall(group: GroupPlan): string;
  /** Pods on such an agent's node get the group all the same. */
  receives?: true;
}

const REQUIREMENTS: Requirement[] = [
  {
    feature: 'catchAll',
    isNeededBy: ({ address }) => isCatchAll(address),
    shortfall: ({ address }) =>
      `cannot carry ${address}, so pods there neither send nor receive; finish the upgrade, or declare narrower groups`,
  },
  {
    feature: 'foreignAddresses',
    receives: true,
    isNeededBy: ({ config }) => Boolean(config?.foreignAddresses?.length),
    shortfall: () =>
      'does not know spec.sources.foreignAddresses, so it drops what pods there send from those addresses; finish the upgrade',
  },
  {
    feature: 'redundancy',
    receives: true,
    isNeededBy: ({ config }) => config?.redundancy !== undefined,
    shortfall: ({ config }) =>
      `keeps no second tree, so pods there send and receive by one path only${config && hasTwoListeners(config) ? ', and get twice what two LAN gateways hear' : ''}; finish the upgrade, or remove spec.redundancy`,
  },
  {
    feature: 'replay',
    receives: true,
    isNeededBy: ({ config }) => config?.replaySeconds !== undefined,
    shortfall: () =>
      'cannot replay, so pods there get only the live stream, and others may lack some of the past; finish the upgrade, or remove spec.replay',
  },
  {
    feature: 'broadcast',
    isNeededBy: ({ address }) => isBroadcast(address),
    shortfall: () => 'cannot carry broadcast, so pods there neither send nor receive; finish the upgrade',
  },
  {
    feature: 'unencrypted',
    isNeededBy: ({ config }) => config?.isUnencrypted === true,
    shortfall: () =>
      'cannot carry a group with encryption None, so pods there neither send nor receive; finish the upgrade, or remove spec.encryption',
  },
];

export const FOR_RECEIVING = REQUIREMENTS.filter(({ receives }) => !receives);

/** Whether the agent works, but lacks the feature. */
export function lacks(report: NodeReport | undefined, feature: AgentFeature): boolean {
  return report !== undefined && !report.failure && !report.features?.includes(feature);
}

export function isOldAgent(report: NodeReport | undefined): boolean {
  return REQUIREMENTS.some(({ feature }) => lacks(report, feature));
}

/** Undefined if the agents on these nodes can all serve the group. */
export function oldAgents(
  group: GroupPlan,
  nodes: string[],
  { reports }: Situation,
  requirements = REQUIREMENTS,
): Problem | undefined {
  for (const { feature, isNeededBy, shortfall } of requirements) {
    const old = isNeededBy(group) ? nodes.filter((node) => lacks(reports.get(node), feature)) : [];
    if (old.length > 0)
      return { reason: 'AgentTooOld', message: `the agent on ${someOf(old)} is of a release that ${shortfall(group)}` };
  }
  return undefined;
}

/** Such agents serve their pods all the same, so this only degrades. */
export function ignoredRelaySelector(nodes: string[], { objects, reports }: Situation): Problem | undefined {
  const isSet = objects.OverlayFleet.get(DEFAULT_NAME)?.spec.relays?.nodes;
  const old = isSet ? nodes.filter((node) => lacks(reports.get(node), 'willingness')) : [];
  if (old.length === 0) return undefined;
  const message = `the agent on ${someOf(old)} is of a release that ignores the fleet's relays.nodes, so nodes that are not selected may relay; finish the upgrade`;
  return { reason: 'RelaySelectorIgnored', message };
}
