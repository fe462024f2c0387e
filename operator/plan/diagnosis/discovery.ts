import type { AddressesInUse, PodFlows } from '../../../bus/flows.ts';
import { groupAddress } from '../../../crds/group-address.ts';
import { isIpv6, parseIp } from '../../../crds/ip.ts';
import type { GroupPlan } from '../group-plan.ts';
import { compareText } from '../inputs/objects.ts';
import { programAt } from './programs.ts';
import { groupWith } from './refusals.ts';
import { listed } from './words.ts';

const sortedNames = (names: string[]): string[] => [...new Set(names)].sort(compareText);

/** Lists the addresses that a namespace's pods use. `groups` are all of its groups, served or not. */
export function discover(namespace: string, pods: PodFlows[], groups: GroupPlan[], problems: string[]): AddressesInUse {
  const uses = pods.flatMap(({ name, joins, sent }) => [
    ...joins.map(({ address, group }) => ({ name, address, group, isJoin: true, port: undefined })),
    ...sent.map(({ address, group, port }) => ({ name, address, group, isJoin: false, port })),
  ]);
  const taken = new Set(groups.map(({ object }) => object.metadata.name));
  const unserved = groups.filter(({ config }) => !config);
  const freeName = (wanted: string): string => {
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}-${number}`;
    taken.add(name);
    return name;
  };
  const addresses = [...Map.groupBy(uses, ({ address }) => address)]
    .map(([address, all]) => ({ address, all, bytes: parseIp(address) }))
    .sort((a, b) => a.bytes.length - b.bytes.length || a.bytes.compare(b.bytes))
    .map(({ address, all }) => {
      const ports = [...new Set(all.flatMap(({ port }) => port ?? []))].sort((a, b) => a - b);
      const group = all.find((use) => use.group)?.group ?? null;
      const known = programAt(address, ports);
      const waiting = group ? undefined : groupWith(address, unserved);
      if (waiting) problems.push(`${address} is that of ${waiting.object.metadata.name}, which is not served`);
      const plainName = `group-${address.replace(/[.:]+/g, '-').replace(/-$/, '')}`;
      const wanted = known ? `${known.groupName}${isIpv6(address) ? '-ipv6' : ''}` : plainName;
      return {
        address,
        group,
        program: known?.program,
        ports,
        senders: sortedNames(all.filter(({ isJoin }) => !isJoin).map(({ name }) => name)),
        receivers: sortedNames(all.filter(({ isJoin }) => isJoin).map(({ name }) => name)),
        suggestedName: group || waiting || !groupAddress.safeParse(address).success ? undefined : freeName(wanted),
      };
    });
  const crowded = pods.filter(({ isIncomplete }) => isIncomplete).map(({ name }) => name);
  if (crowded.length > 0) problems.push(`not all addresses of ${listed(crowded)} are listed, as there are too many`);
  return { version: 1, namespace, addresses, problems };
}
