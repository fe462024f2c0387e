import { hasTwoListeners } from '../../../bus/config.ts';
import type { AgentFeature, NodeReport } from '../../../bus/report.ts';
import { type ExternalNetwork, rewritesSource } from '../../../crds/external-network.ts';
import { isBroadcast } from '../../../crds/ip.ts';
import type { GroupPlan } from '../group-plan.ts';
import type { Problem } from '../inputs/objects.ts';
import type { Situation } from '../situation.ts';
import { lacks } from './old-agents.ts';
import { someOf } from './verdict.ts';

type GatewayState = NonNullable<NodeReport['externals']>[number];

const gatewaysOf = ({ name }: ExternalNetwork, { plan }: Situation): string[] => plan.mesh.lanGateways.get(name) ?? [];

function statesOf(network: ExternalNetwork, situation: Situation): GatewayState[] {
  return gatewaysOf(network, situation).flatMap((node) => {
    const report = situation.reports.get(node);
    return (report?.failure ? undefined : report?.externals?.find(({ name }) => name === network.name)) ?? [];
  });
}

function tooOld(
  nodes: string[],
  feature: AgentFeature,
  shortfall: string,
  { reports }: Situation,
): Problem | undefined {
  const old = [...new Set(nodes)].filter((node) => lacks(reports.get(node), feature));
  if (old.length === 0) return undefined;
  const message = `the agent on ${someOf(old)} is of a release that ${shortfall}; finish the upgrade`;
  return { reason: 'AgentTooOld', message };
}

/** Undefined if the agents of its LAN gateways can all serve the group. A standby counts, since it may take over at any time. */
export function oldGateways({ address, attachment, config }: GroupPlan, situation: Situation): Problem | undefined {
  if (!attachment) return undefined;
  const { networks, sendsOut } = attachment;
  const of = (some: ExternalNetwork[]): string[] => some.flatMap((network) => gatewaysOf(network, situation));
  const floating = networks.filter(({ sourceAddress }) => sendsOut && sourceAddress);
  return (
    tooOld(of(isBroadcast(address) ? networks : []), 'broadcast', 'carries no broadcast to or from a LAN', situation) ??
    tooOld(of(config?.redundancy ? networks : []), 'redundancy', 'joins the LAN by one path only', situation) ??
    tooOld(of(networks.length > 1 ? networks : []), 'severalLans', 'joins a group to only one LAN', situation) ??
    tooOld(of(floating), 'sourceAddress', "sends from its own address, and not the network's sourceAddress", situation)
  );
}

/** Such agents carry the group itself as they always have, so it stays ready. `nodes` are those of its pods. */
export function lostReplies({ attachment }: GroupPlan, nodes: string[], situation: Situation): Problem | undefined {
  const rewriting = attachment?.sendsOut ? attachment.networks.filter(rewritesSource) : [];
  if (rewriting.length === 0) return undefined;
  const all = [...rewriting.flatMap((network) => gatewaysOf(network, situation)), ...nodes];
  return tooOld(all, 'lanReplies', "does not pass a LAN's unicast replies on to pods", situation);
}

/** What may keep the unicast replies of the group's LANs from a pod on that node, as notes for `why`. */
export function replyObstacles(group: GroupPlan, node: string, situation: Situation): string[] {
  const plain = group.attachment?.sendsOut ? group.attachment.networks.filter((each) => !rewritesSource(each)) : [];
  const notes = plain.map(
    ({ name }) =>
      `the external network ${name} has no rewriteSource, so unicast replies from there arrive only if its hosts have a route to the pod`,
  );
  return notes.concat(lostReplies(group, [node], situation)?.message ?? []);
}

/** Undefined while each of the group's networks has an active LAN gateway. */
export function externalOutage({ attachment }: GroupPlan, situation: Situation): Problem | undefined {
  const network = attachment?.networks.find((each) => !statesOf(each, situation).some(({ isActive }) => isActive));
  if (!network) return undefined;
  const gateways = gatewaysOf(network, situation);
  const problem =
    statesOf(network, situation).find((state) => state.problem)?.problem ?? 'no agent there is active yet';
  const cause =
    gateways.length === 0 ? 'no node with an agent matches its nodeSelector' : `${someOf(gateways)}: ${problem}`;
  return { reason: 'NoExternalGateway', message: `no node serves the external network ${network.name} (${cause})` };
}

/** Undefined unless a redundant group has only one gateway that listens on some LAN. */
export function oneListener({ attachment, config }: GroupPlan, situation: Situation): Problem | undefined {
  if (!attachment?.takesIn || !config?.redundancy) return undefined;
  const listens = ({ isActive, isSecond }: GatewayState): boolean =>
    isActive || Boolean(isSecond && hasTwoListeners(config));
  const network = attachment.networks.find((each) => statesOf(each, situation).filter(listens).length === 1);
  if (!network) return undefined;
  const remedy = !hasTwoListeners(config)
    ? 'two can only with spec.delivery BestEffort'
    : gatewaysOf(network, situation).length < 2
      ? 'have a second node match its nodeSelector'
      : (statesOf(network, situation).find(({ problem }) => problem)?.problem ??
        'check the agents on its other gateways');
  const message = `only one gateway listens on the external network ${network.name}, so its failure would pause what comes from there; ${remedy}`;
  return { reason: 'NotRedundant', message };
}

/** An active gateway that lacks a join or its `sourceAddress`. */
export function impairedGateway({ attachment }: GroupPlan, situation: Situation): Problem | undefined {
  const states = attachment?.networks.flatMap((network) => statesOf(network, situation));
  const state = states?.find(({ isActive, problem }) => isActive && problem);
  if (!state) return undefined;
  const message = `the active gateway of the external network ${state.name} serves it only in part (${state.problem})`;
  return { reason: 'ExternalGatewayImpaired', message };
}
