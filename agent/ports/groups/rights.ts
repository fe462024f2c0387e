import type { Assignment, PodConfig } from '../../../bus/config.ts';
import type { Rights } from '../../forward/ports.ts';
import { type Address, parseAddress } from '../../wire/ip/address.ts';
import { type GroupEntry, type GroupTable, isSameList, listGroups, type NamespaceGroups } from './group-table.ts';

/** What may be done through one veth. It is replaced when the pod's config or its namespace's index changes. */
export interface PodRights extends Rights {
  /** `namespace/name` */
  readonly key: string;
  readonly config: PodConfig;
  /** IPv4 first. */
  readonly addresses: Address[];
  /** This config is the first to give the pod's address. For a finished pod, the one before listed it without. */
  isNewlyAddressed: boolean;
  readonly groups: NamespaceGroups;
  readonly sends: ReadonlySet<GroupEntry>;
  readonly receives: ReadonlySet<GroupEntry>;
  readonly maySendReliably: boolean;
  receiverName(group: GroupEntry): string;
}

/** The groups that a list of names stands for. */
interface NamedGroups {
  readonly names: string[];
  readonly groups: ReadonlySet<GroupEntry>;
  readonly hasReliable: boolean;
}

/** Most pods of a namespace have one of a few lists, and share its set. */
const SELECTIONS_PER_NAMESPACE = 16;

export const podKey = ({ namespace, name }: PodConfig): string => `${namespace}/${name}`;

/** Writes the pods' entries of the ports table. A pod that has not changed keeps its entry. */
export class RightsTable {
  pods: PodRights[] = [];
  /** All hostNetwork pods together, since nothing tells their packets apart. They have only IPv4 multicast groups. */
  host: PodRights | undefined;
  readonly #groups: GroupTable;
  readonly #byConfig = new WeakMap<PodConfig, PodRights>();
  readonly #selections = new WeakMap<NamespaceGroups, NamedGroups[]>();
  #hostBasis: unknown[] = [];

  constructor(groups: GroupTable) {
    this.#groups = groups;
  }

  /** Call after the group table has been configured. */
  configure({ pods, hostPods = [], address }: Pick<Assignment, 'pods' | 'hostPods'> & { address?: string }): void {
    const hadAddress = new Map(this.pods.map(({ key, addresses }) => [key, addresses.length > 0]));
    this.pods = pods.map((config) => this.#rightsOf(config));
    for (const pod of this.pods) pod.isNewlyAddressed = !(hadAddress.get(pod.key) ?? pod.config.finished);
    const onHost = hostPods.map((config) => this.#rightsOf(config));
    if (isSameList([address, ...onHost], this.#hostBasis)) return;
    this.host = address && !address.includes(':') ? together(onHost, parseAddress(address)) : undefined;
    this.#hostBasis = [address, ...onHost];
  }

  #rightsOf(config: PodConfig): PodRights {
    const groups = this.#groups.of(config.namespace);
    const known = this.#byConfig.get(config);
    if (known?.groups === groups) return known;
    const [key, sends] = [podKey(config), this.#select(groups, config.sends)];
    const nameIn = (group: GroupEntry): string => (group.config.namespace === config.namespace ? config.name : key);
    const rights: PodRights = {
      key,
      config,
      addresses: [...config.addresses, ...(config.ipv6Addresses ?? [])].map(parseAddress),
      isNewlyAddressed: false,
      groups,
      sends: sends.groups,
      receives: this.#select(groups, config.receives).groups,
      maySendReliably: sends.hasReliable,
      senderName: nameIn,
      receiverName: nameIn,
    };
    this.#byConfig.set(config, rights);
    return rights;
  }

  #select(namespace: NamespaceGroups, names: string[]): NamedGroups {
    const recent = this.#selections.get(namespace) ?? [];
    const known = recent.find((each) => isSameList(each.names, names));
    if (known) return known;
    const groups = names.map((name) => namespace.named.get(name)).filter((group) => group !== undefined);
    const selection = { names, groups: new Set(groups), hasReliable: groups.some(({ isReliable }) => isReliable) };
    this.#selections.set(namespace, [selection, ...recent].slice(0, SELECTIONS_PER_NAMESPACE));
    return selection;
  }
}

const suitsHost = ({ span }: GroupEntry): boolean => !span.isIpv6 && !span.broadcastPorts;

function together(pods: PodRights[], address: Address): PodRights | undefined {
  const namesFor = (right: 'sends' | 'receives'): Map<GroupEntry, string> =>
    new Map(pods.flatMap((pod) => [...pod[right]].filter(suitsHost).map((group) => [group, pod.senderName(group)])));
  const [senders, receivers] = [namesFor('sends'), namesFor('receives')];
  const byAge = [...new Set(pods.flatMap((pod) => [...pod.sends, ...pod.receives]))].filter(suitsHost);
  if (!pods[0] || byAge.length === 0) return undefined;
  return {
    ...pods[0],
    addresses: [address],
    // The node's own daemons use link-local addresses, as for VRRP. Only a group that names one has it.
    groups: { ...listGroups(byAge), named: new Map(), skipsLinkLocal: true },
    sends: new Set(senders.keys()),
    receives: new Set(receivers.keys()),
    maySendReliably: senders.keys().some(({ isReliable }) => isReliable),
    senderName: (group: GroupEntry) => senders.get(group) ?? '',
    receiverName: (group) => receivers.get(group) ?? '',
  };
}
