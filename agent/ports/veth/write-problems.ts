import { getSystemErrorName } from 'node:util';
import type { GroupEntry } from '../groups/group-table.ts';
import type { WriteFailures } from '../io/tx-link.ts';
import type { Veth } from './veth.ts';

function causeOf({ link, path, failures: ofData }: Veth, failures: WriteFailures): string {
  if (!link.isRunning) return `its veth ${link.name} is down`;
  if (failures === ofData && path === 'shaped') return `the stream is above the rate limit of its veth ${link.name}`;
  const code = getSystemErrorName(-failures.errno);
  return `its veth ${link.name} refuses them with ${code}; look for a filter there, or an MTU in the pod below ${link.mtu}`;
}

/**
 * By group, the members into which writes keep failing, each with the cause. While queries fail nobody knows what a pod has joined,
 * so that concerns every group that it may join.
 */
export function writeProblems(veths: Veth[], nowMs: number): Map<GroupEntry, Record<string, string>> {
  const problems = new Map<GroupEntry, Record<string, string>>();
  for (const veth of veths) {
    const failures = [veth.control.failures, veth.failures].find((each) => each.areLasting(nowMs));
    if (!failures || !veth.rights) continue;
    for (const group of veth.rights.receives) {
      const member = veth.rights.receiverName(group);
      if (failures === veth.failures && !group.receivers.has(member)) continue;
      problems.set(group, { ...problems.get(group), [member]: causeOf(veth, failures) });
    }
  }
  return problems;
}
