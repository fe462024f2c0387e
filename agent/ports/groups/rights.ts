import { isDeepStrictEqual } from 'node:util';
import type { Assignment, GroupConfig, PodConfig } from '../../../bus/config.ts';
import { Layers } from '../../forward/classifier.ts';
import type { DropReason } from '../../forward/counters.ts';
import { NOTHING, type Wish } from '../../forward/filter/wish.ts';
import { RunMap } from '../../util/collections.ts';
import type { Recurrence } from '../../util/recurrence.ts';
import { type Address, AddressBook, parseAddress, Span } from '../../wire/ip/address.ts';
import type { PodAudience } from './membership.ts';

/** A receiver that uses the client library. */
export interface Subscriber {
  /** Its pod's name in the group, and the order in which it takes packets. */
  readonly pod: string;
  readonly order: number;
  /** Something that it has taken is still in the agent, and would end with it. */
  readonly isHolding: boolean;
  take(packet: Buffer, start: number, length: number, layer: number): void;
  takeGap(layer: number, missed: number | undefined): void;
}

export interface EdgeGroup {
  config: GroupConfig;
  span: Span;
  layers: Layers;
  /** By address, the veths that have joined it. */
  audiences: ReadonlyMap<Address, PodAudience>;
  subscribers: Set<Subscriber>;
  /** What those two want. */
  wish: Wish;
  /** Gaps in its guaranteed layers. */
  gaps: { count: number; lastAtMs: number };
  /** By reason, when packets that its senders here have sent were dropped. */
  drops: Map<DropReason, Recurrence>;
  /** The pods that are in an audience or subscribe, and when each sending pod last sent, by their names in the group. */
  receivers: Set<string>;
  sentAtMs: Map<string, number>;
  /** When each sender last lost a run that it sent with UDP_SEGMENT. */
  lostRunAtMs: Map<string, number>;
}

/** What may be done through one veth. */
export interface EdgePod {
  /** `namespace/name` */
  key: string;
  config: PodConfig;
  /** IPv4 first. */
  addresses: Address[];
  /** This config is the first to give the pod's address. For a finished pod, the one before listed it without. */
  isNews: boolean;
  /** Its namespace's groups, by address and by name. */
  groups: AddressBook<EdgeGroup>;
  named: ReadonlyMap<string, EdgeGroup>;
  /** Each with the pod's name in that group, which is its key unless the group is of its own namespace. */
  sends: Map<EdgeGroup, string>;
  receives: Map<EdgeGroup, string>;
}

export type EdgeAssignment = Pick<Assignment, 'groups' | 'pods' | 'hostPods' | 'externals'> &
  Partial<Pick<Assignment, 'address' | 'controlSecret' | 'spare' | 'podPacketsPerSecond'>>;

export const podKey = ({ namespace, name }: PodConfig): string => `${namespace}/${name}`;

/** Where events place a member: in the group of the pod's own namespace. */
export function aboutMember({ config }: EdgeGroup, member: string): { namespace: string; group: string; pod: string } {
  const [pod = member, foreign] = member.split('/').reverse();
  const { namespace, name } = config.imports?.find((each) => each.namespace === foreign) ?? config;
  return { namespace, group: name, pod };
}

const withoutKeys = ({ secret, spareSecret, ...rest }: GroupConfig): object => rest;

/** A config, indexed for the packet path. Groups that were in the previous one keep their state. */
export class Policy {
  readonly groups = new RunMap<EdgeGroup>();
  readonly pods: EdgePod[];
  /** All hostNetwork pods together, since nothing tells their packets apart. They have only IPv4 groups beyond the link. */
  readonly host: EdgePod | undefined;

  constructor({ groups, pods, hostPods = [], address }: EdgeAssignment, previous?: Policy) {
    const byNamespace = new Map<string, Map<string, EdgeGroup>>();
    for (const config of groups) {
      const old = previous?.groups.get(config.id);
      const isSame = old && isDeepStrictEqual(withoutKeys(old.config), withoutKeys(config));
      const group: EdgeGroup = {
        config,
        span: isSame ? old.span : new Span(config.address),
        layers: isSame ? old.layers : new Layers(config),
        audiences: new Map(),
        subscribers: old?.subscribers ?? new Set(),
        wish: old?.wish ?? NOTHING,
        gaps: old?.gaps ?? { count: 0, lastAtMs: Number.NEGATIVE_INFINITY },
        drops: old?.drops ?? new Map(),
        receivers: old?.receivers ?? new Set(),
        sentAtMs: old?.sentAtMs ?? new Map(),
        lostRunAtMs: old?.lostRunAtMs ?? new Map(),
      };
      this.groups.set(config.id, group);
      for (const { namespace, name } of [config, ...(config.imports ?? [])])
        byNamespace.set(namespace, (byNamespace.get(namespace) ?? new Map()).set(name, group));
    }
    const books = new Map(
      byNamespace.entries().map(([namespace, named]) => [namespace, new AddressBook(named.values())]),
    );
    const hadAddress = new Map(previous?.pods.map(({ key, addresses }) => [key, addresses.length > 0]));
    const podOf = (config: PodConfig): EdgePod => {
      const [key, named] = [podKey(config), byNamespace.get(config.namespace) ?? new Map<string, EdgeGroup>()];
      const rights = (names: string[]): Map<EdgeGroup, string> =>
        new Map(
          names
            .flatMap((name) => named.get(name) ?? [])
            .map((group) => [group, group.config.namespace === config.namespace ? config.name : key]),
        );
      return {
        key,
        config,
        addresses: [...config.addresses, ...(config.ipv6Addresses ?? [])].map(parseAddress),
        isNews: !(hadAddress.get(key) ?? config.finished),
        groups: books.get(config.namespace) ?? new AddressBook(),
        named,
        sends: rights(config.sends),
        receives: rights(config.receives),
      };
    };
    this.pods = pods.map(podOf);
    this.host = address && !address.includes(':') ? together(hostPods.map(podOf), parseAddress(address)) : undefined;
  }
}

function together(pods: EdgePod[], address: Address): EdgePod | undefined {
  const [sends, receives] = (['sends', 'receives'] as const).map(
    (right) =>
      new Map(
        pods
          .flatMap((pod) => [...pod[right]])
          .filter(([{ span, config }]) => !span.isIpv6 && (span.size > 1 || !config.address.startsWith('224.0.0.'))),
      ),
  ) as [EdgePod['sends'], EdgePod['receives']];
  const byAge = pods.flatMap((pod) => [...pod.sends.keys(), ...pod.receives.keys()]);
  const groups = new AddressBook(new Set(byAge.filter((group) => sends.has(group) || receives.has(group))));
  return pods[0] && groups.entries.length > 0
    ? { ...pods[0], addresses: [address], groups, sends, receives }
    : undefined;
}
