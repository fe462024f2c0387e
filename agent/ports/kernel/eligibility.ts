import type { GroupEntry } from '../groups/group-table.ts';
import type { Veth } from '../veth/veth.ts';
import type { KernelFlowKey } from './flow-slots.ts';

/** Why no packet of the group can take the kernel path. Undefined if they can. */
export function obstacleOf({ config, span }: GroupEntry): string | undefined {
  if (config.delivery && config.delivery !== 'BestEffort') return 'the group keeps order';
  if (span.isIpv6) return 'the group is IPv6';
  if (span.size > 1) return 'the group is a range';
  if (span.isFlooded) return 'the group is link-local or broadcast';
  if (config.layers.length > 0) return 'the group has layers';
  if (config.noticePort !== undefined) return 'the group has a noticePort';
  if (config.redundancy !== undefined) return 'the group is redundant';
  if (config.policy !== undefined) return 'the group has a routing policy';
  if (config.attachment) return 'the group is joined to a LAN';
  if (config.shared) return 'the group is shared with another cluster';
  return undefined;
}

/** Whether `admit` would still pass the flow's packets. */
export function maySend(veth: Veth, group: GroupEntry, { source, address, port }: KernelFlowKey): boolean {
  const { rights } = veth;
  if (!rights || veth.isGone || veth.isForeign || veth.groupAt(address) !== group) return false;
  const ownsSource = rights.addresses.includes(source) || group.foreignSources?.has(source) === true;
  return ownsSource && rights.sends.has(group) && (group.config.ports?.includes(port) ?? true);
}
