/** The nftables rules that bring what hostNetwork programs send on the node's own interfaces to the host's port. */

import { int32 } from '../../linux/netlink.ts';
import {
  type Chain,
  Comparison,
  compare,
  copyTo,
  decide,
  Header,
  Hook,
  isIn,
  KeyType,
  loadFrom,
  loadMeta,
  Meta,
  mask,
  type NamedSet,
  NO_TRACKING,
  type Rule,
  type Ruleset,
  redirectTo,
  Verdict,
} from '../../linux/nftables.ts';
import { type Address, bytesOf, type Span } from '../../wire/ip/address.ts';
import { Field, Protocol } from '../../wire/ip/ipv4.ts';
import { Priority } from '../io/packet-socket.ts';

/** An interface of the node that hostNetwork programs may name. */
export interface NodeInterface {
  index: number;
  name: string;
  mtu: number;
  /** IPv4 only. */
  addresses: Address[];
}

export interface HostGroup {
  span: Span;
  /** It is joined to a LAN, and so its gateway alone speaks for it there. */
  isAttached: boolean;
}

/** Before connection tracking. */
const RAW_PRIORITY = -300;
const [ACCEPT, DROP] = [decide(Verdict.accept), decide(Verdict.drop)];
const SOURCE = loadFrom(Header.network, Field.source, 4);
const DESTINATION = loadFrom(Header.network, Field.destination, 4);
const ACCEPT_UNICAST: Rule = [DESTINATION, compare(Comparison.below, Buffer.of(224)), ACCEPT];
const IS_IGMP: Rule = [
  loadFrom(Header.network, Field.protocol, 1),
  compare(Comparison.equal, Buffer.of(Protocol.igmp)),
];
const hasPriority = (priority: number): Rule => [loadMeta(Meta.priority), compare(Comparison.equal, int32(priority))];

/** Rules that end as `actionFor` says for the narrowest group that has the packet's address. `groups` has ranges narrowest first. */
function byGroup(groups: HostGroup[], actionFor: (isAttached: boolean) => Rule): { sets: NamedSet[]; rules: Rule[] } {
  const singles = [true, false].map((isAttached) => {
    const own = groups.filter((group) => group.span.size === 1 && group.isAttached === isAttached);
    const keys = new Set(own.map(({ span }) => span.first));
    const set = { name: isAttached ? 'attached' : 'groups', keyType: KeyType.ipv4, keys };
    return { set, rule: [DESTINATION, isIn(set), ...actionFor(isAttached)] };
  });
  const ranges = groups.flatMap(({ span, isAttached }) =>
    (span.size > 1 ? span.prefixes() : []).map(({ first, prefixLength }) => [
      DESTINATION,
      mask(bytesOf(-1 << (32 - prefixLength))),
      compare(Comparison.equal, first),
      ...actionFor(isAttached),
    ]),
  );
  return { sets: singles.map(({ set }) => set), rules: [...singles.map(({ rule }) => rule), ...ranges] };
}

/**
 * On each interface's way out, copies the node's own packets to the groups, and its IGMP reports, into the interface `near`. The packets
 * still go to the LAN, unless a gateway does that. Those of macvlan pods pass the same hook, and are told apart by their source.
 */
export function egressRuleset(interfaces: NodeInterface[], groups: HostGroup[], near: number): Ruleset {
  const { sets, rules } = byGroup(groups, (isAttached) => (isAttached ? redirectTo(near) : [...copyTo(near), ACCEPT]));
  const chains = interfaces.map(({ index, name: device, addresses }): Chain => {
    const own = { name: `addresses${index}`, keyType: KeyType.ipv4, keys: new Set(addresses) };
    const isOwn = [SOURCE, isIn(own)];
    sets.push(own);
    return {
      name: `from${index}`,
      hook: { number: Hook.egress, device },
      rules: [
        ACCEPT_UNICAST,
        [loadMeta(Meta.protocol), compare(Comparison.unequal, Buffer.of(0x08, 0x00)), ACCEPT],
        [...hasPriority(Priority.loopback), DROP],
        [...hasPriority(Priority.lanGateway), ACCEPT],
        [...isOwn, ...IS_IGMP, ...copyTo(near), ACCEPT],
        ...rules.map((rule) => [...isOwn, ...rule]),
      ],
    };
  });
  return { sets, chains };
}

/** Keeps a LAN's packets from programs that get them through its gateway, and the CNI's masquerading off those that are looped back. */
export function stackRuleset(interfaces: NodeInterface[], groups: HostGroup[]): Ruleset {
  const { sets, rules } = byGroup(groups, (isAttached) => [isAttached ? DROP : ACCEPT]);
  const served = {
    name: 'interfaces',
    keyType: KeyType.interfaceIndex,
    keys: new Set(interfaces.map(({ index }) => index)),
  };
  const fromLan = [loadMeta(Meta.inputInterface), isIn(served)];
  const own = {
    name: 'addresses',
    keyType: KeyType.ipv4,
    keys: new Set(interfaces.flatMap(({ addresses }) => addresses)),
  };
  const looped = [hasPriority(Priority.loopback), [SOURCE, isIn(own)]];
  const input = [
    ACCEPT_UNICAST,
    ...[IS_IGMP, ...looped].map((match) => [...match, ACCEPT]),
    ...rules.map((rule) => [...fromLan, ...rule]),
  ];
  const output = [[...hasPriority(Priority.loopback), NO_TRACKING]];
  return {
    sets: [...sets, served, own],
    chains: [
      { name: 'input', hook: { number: Hook.input }, rules: input },
      { name: 'output', hook: { number: Hook.output, priority: RAW_PRIORITY }, rules: output },
    ],
  };
}
