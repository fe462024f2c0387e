import type { AddressesInUse, PodFlows } from '../../../bus/flows.ts';
import { groupAddress } from '../../../crds/group-address.ts';
import { DHCP_PORTS, isBroadcast, isIpv6, LIMITED_BROADCAST, parseIp } from '../../../crds/ip.ts';
import type { GroupPlan } from '../group-plan.ts';
import { compareText } from '../inputs/objects.ts';
import { programAt } from './programs.ts';
import { groupWith } from './refusals.ts';
import { listed, toPorts } from './words.ts';

const sortedNames = (names: string[]): string[] => [...new Set(names)].sort(compareText);

interface AddressUse {
  /** The pod's. */
  name: string;
  address: string;
  group: string | undefined;
  isJoin: boolean;
  port: number | undefined;
}

/** A broadcast group has only its ports, so the others are undeclared. Its pods are its members unasked, which alone is no use of it. */
function usesOf(pods: PodFlows[], groups: GroupPlan[]): AddressUse[] {
  const portsAt = new Map(
    groups.flatMap(({ config }) => (config && isBroadcast(config.address) ? [[config.address, config.ports]] : [])),
  );
  const sends = pods.flatMap(({ name, sent }) =>
    sent.flatMap(({ address, group, port }) => {
      const use = { name, address, group, isJoin: false, port };
      if (!isBroadcast(address)) return use;
      if (port === undefined || DHCP_PORTS.includes(port)) return [];
      return portsAt.get(address)?.includes(port) ? use : { ...use, group: undefined };
    }),
  );
  const carried = new Set(sends.filter(({ group }) => group).map(({ address }) => address));
  const joins = pods.flatMap(({ name, joins }) =>
    joins.map(({ address, group }) => ({ name, address, group, isJoin: true, port: undefined })),
  );
  return [...joins.filter(({ address }) => !isBroadcast(address) || carried.has(address)), ...sends];
}

/** Lists the addresses that a namespace's pods use. `groups` are all of its groups, served or not. */
export function discover(namespace: string, pods: PodFlows[], groups: GroupPlan[], problems: string[]): AddressesInUse {
  const rows = Map.groupBy(usesOf(pods, groups), ({ address, group }) =>
    isBroadcast(address) ? `${address} ${group}` : address,
  );
  const taken = new Set(groups.map(({ object }) => object.metadata.name));
  const unserved = groups.filter(({ config }) => !config);
  const freeName = (wanted: string): string => {
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}-${number}`;
    taken.add(name);
    return name;
  };
  const addresses = [...rows.values()]
    .map((all) => {
      const { address } = all[0] as AddressUse;
      return { address, all, bytes: parseIp(address) };
    })
    .sort((a, b) => a.bytes.length - b.bytes.length || a.bytes.compare(b.bytes))
    .map(({ address, all }) => {
      const ports = [...new Set(all.flatMap(({ port }) => port ?? []))].sort((a, b) => a - b);
      const group = all.find((use) => use.group)?.group ?? null;
      const known = programAt(address, ports);
      const holder = group ? undefined : groupWith(address, isBroadcast(address) ? groups : unserved);
      if (holder?.config)
        problems.push(
          `broadcast ${toPorts(ports)} is not carried; add to the spec.ports of ${holder.grant?.origin.key ?? holder.object.metadata.name}`,
        );
      else if (holder) problems.push(`${address} is that of ${holder.object.metadata.name}, which is not served`);
      const plainName =
        address === LIMITED_BROADCAST ? 'broadcast' : `group-${address.replace(/[.:]+/g, '-').replace(/-$/, '')}`;
      const wanted = known ? `${known.groupName}${isIpv6(address) ? '-ipv6' : ''}` : plainName;
      return {
        address,
        group,
        program: known?.program,
        ports,
        senders: sortedNames(all.filter(({ isJoin }) => !isJoin).map(({ name }) => name)),
        receivers: sortedNames(all.filter(({ isJoin }) => isJoin).map(({ name }) => name)),
        suggestedName: group || holder || !groupAddress.safeParse(address).success ? undefined : freeName(wanted),
      };
    });
  const crowded = pods.filter(({ isIncomplete }) => isIncomplete).map(({ name }) => name);
  if (crowded.length > 0) problems.push(`not all addresses of ${listed(crowded)} are listed, as there are too many`);
  return { version: 1, namespace, addresses, problems };
}
