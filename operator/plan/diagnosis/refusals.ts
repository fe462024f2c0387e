import type { RefusalReport } from '../../../bus/report.ts';
import { carries, LIMITED_BROADCAST, parseGroupAddress } from '../../../crds/ip.ts';
import type { GroupPlan } from '../group-plan.ts';
import type { Pod } from '../inputs/objects.ts';
import { selects } from '../inputs/selector.ts';
import type { Situation } from '../situation.ts';
import { programAt } from './programs.ts';
import { toPorts } from './words.ts';

export type PodRefusal = Omit<RefusalReport, 'pod'> & { pod: Pod };

const addressOf = ({ address, object }: GroupPlan): string | undefined => address ?? object.spec.address;

/** The narrowest of a namespace's groups that has the address. One that is served goes before one that is not. */
export function groupWith(address: string, groups: GroupPlan[]): GroupPlan | undefined {
  const width = (group: GroupPlan): number => parseGroupAddress(addressOf(group) as string).hostBits;
  return groups
    .filter((group) => addressOf(group) !== undefined && carries(addressOf(group) as string, address))
    .sort((a, b) => Number(!a.config) - Number(!b.config) || width(a) - width(b))[0];
}

/** What the agents say of pods that exist. An agent speaks only for the pods of its own node. */
export function refusalsOf({ reports, objects }: Situation, namespace?: string): PodRefusal[] {
  return [...reports.values()].flatMap(({ node, refusals = [] }) =>
    refusals.flatMap((refusal) => {
      const pod = objects.Pod.get(refusal.pod);
      return pod?.node === node && (namespace ?? pod.namespace) === pod.namespace ? { ...refusal, pod } : [];
    }),
  );
}

/** As in "sends to 224.2.2.3 (Hazelcast) on port 54327, but no MulticastGroup of its namespace has that address". */
export function undeclaredUse({ address, port }: Pick<RefusalReport, 'address' | 'port'>): string {
  const known = programAt(address, port ? [port] : []);
  const target = address === LIMITED_BROADCAST ? `${address} or its subnet` : address;
  const named = known ? `${target} (${known.program})` : target;
  const use = port === undefined ? `has joined ${named}` : `sends to ${named}${port ? ` on port ${port}` : ''}`;
  return `${use}, but no MulticastGroup of its namespace has that address`;
}

/** The rule by which a pod's packets are dropped on its own node. */
export function ruleAgainst(pod: Pod, group: GroupPlan, reason: string, ports: (number | undefined)[]): string {
  const { object, grant } = group;
  const origin = grant?.origin.key ?? object.metadata.name;
  if (reason === 'notASource' && grant && selects(object.spec.sources?.podSelector, pod.labels))
    return `it or its namespace does not match the spec.sources of ${origin}`;
  if (
    reason === 'forgedSource' &&
    (grant?.origin ?? group).object.spec.sources?.foreignAddresses &&
    !group.config?.foreignAddresses
  )
    return `their source address is not its own, and an external network does not allow the foreignAddresses of ${origin}`;
  const rules: Record<string, string> = {
    notASource: `its labels do not match the spec.sources.podSelector of ${object.metadata.name}`,
    portNotListed: `they go ${toPorts(ports)}, which the spec.ports of ${origin} does not list`,
    noticePort: `they go to the spec.noticePort of ${origin}, to which only agents may send`,
    forgedSource: `their source address is neither its own nor in the spec.sources.foreignAddresses of ${origin}`,
    overRate: "they exceed a layer's maxRate",
    podOverRate: "it sends more than the OverlayFleet's limits.podPacketsPerSecond",
    segmentationUnsupported: "it sends with UDP_SEGMENT, which its node's kernel cannot pass on",
  };
  return rules[reason] ?? `of the drop reason ${reason}`;
}
