import { isCatchAll } from '../../../crds/ip.ts';
import type { GroupPlan } from '../group-plan.ts';
import type { Problem } from '../inputs/objects.ts';
import type { Situation } from '../situation.ts';
import { someOf } from './verdict.ts';

/** Whether the node's agent works, but passes over catch-all groups. */
export function lacksCatchAll(node: string, { reports }: Situation): boolean {
  const report = reports.get(node);
  return report !== undefined && !report.failure && !report.features?.includes('catchAll');
}

/** Undefined if the agents on these nodes can all carry the group. */
export function oldAgents({ address }: GroupPlan, nodes: string[], situation: Situation): Problem | undefined {
  const old = isCatchAll(address) ? nodes.filter((node) => lacksCatchAll(node, situation)) : [];
  if (old.length === 0) return undefined;
  const message = `the agent on ${someOf(old)} is of a release that cannot carry ${address}, so pods there neither send nor receive; finish the upgrade, or declare narrower groups`;
  return { reason: 'AgentTooOld', message };
}
