/** The groups that select hostNetwork pods and cannot serve them. */

import { type Assignment, type GroupConfig, groupsOf } from '../../../bus/config.ts';
import { isBroadcast, isIpv6 } from '../../../crds/ip.ts';
import { keyOf } from '../inputs/objects.ts';
import type { Situation } from '../situation.ts';

export interface UnservedOnHost {
  pods: string[];
  /** As in "on the host's network, only IPv4 multicast is served". */
  cause: string;
}

const byAssignment = new WeakMap<Assignment, Map<string, UnservedOnHost>>();

/** `owner` is the group that has its address on the host. */
function causeOf(group: GroupConfig, owner: GroupConfig, nodeAddress: string): string | undefined {
  if (isIpv6(group.address) || isBroadcast(group.address)) return 'only IPv4 multicast is served';
  if (isIpv6(nodeAddress)) return 'a node needs an IPv4 InternalIP';
  return owner === group ? undefined : `an older hostNetwork pod of another namespace has ${group.address}`;
}

function findUnserved(assignment: Assignment): Map<string, UnservedOnHost> {
  const groups = new Map(
    groupsOf(assignment).flatMap((group) =>
      [group, ...(group.imports ?? [])].map((name) => [keyOf(name), group] as const),
    ),
  );
  const [owners, unserved] = [new Map<string, GroupConfig>(), new Map<string, UnservedOnHost>()];
  for (const { namespace, name: pod, sends, receives } of assignment.hostPods ?? []) {
    for (const name of new Set([...sends, ...receives])) {
      const key = keyOf({ namespace, name });
      const group = groups.get(key);
      if (!group) continue;
      const owner = owners.get(group.address) ?? group;
      owners.set(group.address, owner);
      const cause = causeOf(group, owner, assignment.address);
      if (cause) unserved.set(key, { cause, pods: [...(unserved.get(key)?.pods ?? []), pod] });
    }
  }
  return unserved;
}

/** The node's hostNetwork pods that the group with this key selects in vain. */
export function unservedOnHost(key: string, node: string, { plan }: Situation): UnservedOnHost | undefined {
  const assignment = plan.nodes.get(node)?.config.assignment;
  if (!assignment?.hostPods) return undefined;
  const unserved = byAssignment.get(assignment) ?? findUnserved(assignment);
  byAssignment.set(assignment, unserved);
  return unserved.get(key);
}
