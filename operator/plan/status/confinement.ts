import type { GroupPlan } from '../group-plan.ts';
import type { Problem } from '../inputs/objects.ts';
import { policyAttributesOf } from '../policies.ts';
import type { Situation, TreeMember } from '../situation.ts';
import { someOf } from './verdict.ts';

/** For each member, the node at which its parents end. */
export function rootsOf(tree: TreeMember[]): Map<string, string> {
  const roots = new Map<string, string>();
  for (const { node, place } of tree)
    roots.set(node, place.parent === null ? node : (roots.get(place.parent) ?? place.parent));
  return roots;
}

/** The members that a group's routing policy keeps from others, each with the cause. `tree` has parents before children. */
export function cutOffMembers(
  { routingPolicy: policy }: GroupPlan,
  tree: TreeMember[],
  { objects }: Situation,
): Map<string, string> {
  const causes = new Map<string, string>();
  if (!policy) return causes;
  const cliqueOf = (node: string): number => policyAttributesOf(policy, objects.Node.get(node)?.labels ?? {}, 0).clique;
  const roots = rootsOf(tree);
  const sending = new Set(tree.filter(({ senders }) => senders > 0).map(({ node }) => cliqueOf(node)));
  const fed = new Set(tree.filter(({ senders }) => senders > 0).map(({ node }) => roots.get(node)));
  const barriers = new Map<string | undefined, string>();
  for (const { node, place } of tree) {
    for (const peer of place.blocked?.filter((other) => roots.has(other) && roots.get(other) !== roots.get(node)) ??
      []) {
      const cause = `no path that routing policy ${policy.name} permits works between ${node} and ${peer}`;
      barriers.set(roots.get(node), cause);
      if (!barriers.has(roots.get(peer)) && fed.has(roots.get(node))) barriers.set(roots.get(peer), cause);
    }
  }
  const unfed = new Set(barriers.keys().filter((root) => !fed.has(root)));
  for (const { node } of tree) {
    const [clique, root] = [cliqueOf(node), roots.get(node)];
    const barrier = unfed.size === 0 || unfed.has(root) ? barriers.get(root) : undefined;
    if (clique === 0) causes.set(node, `${node} is in no clique of routing policy ${policy.name}`);
    else if (barrier) causes.set(node, barrier);
    else if (!sending.has(clique) && sending.values().some((other) => other !== 0)) {
      const name = policy.cliques?.[clique - 1]?.name;
      causes.set(
        node,
        `${node} is in the clique ${name} of routing policy ${policy.name}, and all senders are in others`,
      );
    }
  }
  return causes;
}

export function confinementOf(cutOff: Map<string, string>): Problem | undefined {
  const names = [...cutOff.keys()].sort();
  if (!names[0]) return undefined;
  const message = `the pods on ${someOf(names)} are cut off: ${cutOff.get(names[0])}; move them, or mend the network or the policy`;
  return { reason: 'CutOffByPolicy', message };
}
