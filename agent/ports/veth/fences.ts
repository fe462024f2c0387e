/** The nftables rules that keep a bridge from flooding declared groups. */

import type { Interface } from '../../linux/interfaces.ts';
import {
  type Chain,
  Comparison,
  compare,
  decide,
  goTo,
  Header,
  Hook,
  isIn,
  isOutside,
  KeyType,
  loadFrom,
  loadMeta,
  Meta,
  mask,
  type NamedSet,
  type Rule,
  type Ruleset,
  Verdict,
} from '../../linux/nftables.ts';
import { BROADCAST, bytesOf, RESERVED_RANGES, type Span } from '../../wire/ip/address.ts';
import { Field, IP_HEADER_BYTES, Protocol, UdpField } from '../../wire/ip/ipv4.ts';
import { Field6, IPV6_HEADER_BYTES, NextHeader } from '../../wire/ip/ipv6.ts';
import { SOURCE_MAC } from '../io/injector.ts';

/** Multicast to these addresses must not be bridged to or from these ports. */
export interface Fence {
  /** Unique, and the same from one change to the next, so that only differences go to the kernel. */
  name: string;
  ports: Pick<Interface, 'index' | 'name' | 'isOvsPort'>[];
  spans: Span[];
}

/** A fence with the beginnings of rules that together match its destinations, and the sets that those use. */
export interface CompiledFence extends Fence {
  matches: Rule[];
  sets: NamedSet[];
}

const DROP = decide(Verdict.drop);
const SIDES = [Meta.inputInterface, Meta.outputInterface].map(loadMeta);
const hasType = (...type: number[]): Rule => [loadMeta(Meta.protocol), compare(Comparison.equal, Buffer.from(type))];
/** Each rule leaves the destination in the register. */
const VERSIONS = [
  {
    isIpv6: false,
    keyType: KeyType.ipv4,
    load: [...hasType(0x08, 0x00), loadFrom(Header.network, Field.destination, 4)],
    lowest: 224,
  },
  {
    isIpv6: true,
    keyType: KeyType.ipv6,
    load: [...hasType(0x86, 0xdd), loadFrom(Header.network, Field6.destination, 16)],
    lowest: 255,
  },
];

/** Only its Ethernet address shows that a packet goes to a subnet's broadcast address. */
const toEthernetBroadcast = (comparison: number): Rule => [
  loadFrom(Header.link, 0, 6),
  compare(comparison, Buffer.alloc(6, 0xff)),
];

const ACCEPT_UNICAST = VERSIONS.map(
  ({ load, lowest }): Rule => [
    ...load,
    compare(Comparison.below, Buffer.of(lowest)),
    ...toEthernetBroadcast(Comparison.below),
    decide(Verdict.accept),
  ],
);

/**
 * A frame's first VLAN tag is off before any rule sees it. A second one hides the IP header from the rules, and if its VLAN is 0 the
 * receiving kernel takes that off too.
 */
const HIDDEN_BY_PRIORITY_TAG = [Buffer.of(0x81, 0x00), Buffer.of(0x88, 0xa8)].map(
  (type): Rule => [
    loadMeta(Meta.protocol),
    // After a test for equality, `nft list` 1.0.6 would abort on the load that follows.
    compare(Comparison.atLeast, type),
    compare(Comparison.atMost, type),
    loadFrom(Header.network, 0, 2),
    mask(Buffer.of(0x0f, 0xff)),
    compare(Comparison.equal, Buffer.alloc(2)),
  ],
);

/** A pod can forge the agent's address. But only a frame from a socket in the node's own network namespace has a user. */
const ACCEPT_AGENT: Rule = [
  loadFrom(Header.link, 6, 6),
  compare(Comparison.equal, SOURCE_MAC),
  loadMeta(Meta.socketUser),
  compare(Comparison.atLeast, Buffer.alloc(4)),
  decide(Verdict.accept),
];

const isWithin = ({ first, last }: Span): Rule => [
  compare(Comparison.atLeast, bytesOf(first)),
  compare(Comparison.atMost, bytesOf(last)),
];

/** Neighbour discovery and the bridge's own IGMP and MLD must go on. */
const isNotReserved = (isIpv6: boolean): Rule =>
  RESERVED_RANGES.filter(({ first }) => (typeof first === 'string') === isIpv6).map(({ first, last }) =>
    isOutside(bytesOf(first), bytesOf(last)),
  );

const hasByte = (offset: number, value: number): Rule => [
  loadFrom(Header.network, offset, 1),
  compare(Comparison.equal, Buffer.of(value)),
];
const hasBits = (offset: number, ...bits: number[]): Rule => [
  loadFrom(Header.network, offset, bits.length),
  mask(Buffer.from(bits)),
  compare(Comparison.above, Buffer.alloc(bits.length)),
];

/** UDP to the ports, and UDP whose port is not in its usual place: in a later fragment, or behind IPv4's options. */
function udpTo(ports: NamedSet, isIpv6: boolean): Rule[] {
  const isListed = (headerBytes: number): Rule => [
    loadFrom(Header.network, headerBytes + UdpField.destinationPort, 2),
    isIn(ports),
  ];
  if (isIpv6)
    return [
      [...hasByte(Field6.nextHeader, Protocol.udp), ...isListed(IPV6_HEADER_BYTES)],
      hasByte(Field6.nextHeader, NextHeader.fragment),
    ];
  // Any header length but five words has one of these bits.
  const hasOptions = hasBits(0, 0x0a);
  return [isListed(IP_HEADER_BYTES), hasBits(Field.fragment, 0x1f, 0xff), hasOptions].map((test) => [
    ...hasByte(Field.protocol, Protocol.udp),
    ...test,
  ]);
}

/** A bridge goes on flooding broadcast to other ports, such as DHCP's. */
function compileBroadcast(name: string, spans: Span[]): Pick<CompiledFence, 'matches' | 'sets'> {
  const sets: NamedSet[] = [];
  const matches = VERSIONS.flatMap(({ isIpv6, load }) => {
    const own = spans.filter((span) => span.broadcastPorts && span.isIpv6 === isIpv6);
    return [...Map.groupBy(own, ({ first }) => first)].flatMap(([address, all]) => {
      const kind = isIpv6 ? 'allnodes' : address === BROADCAST ? 'broadcast' : 'allhosts';
      const ports = {
        name: `${kind}_${name}`,
        keyType: KeyType.port,
        keys: new Set(all.flatMap((span) => span.broadcastPorts ?? [])),
      };
      const destination =
        address === BROADCAST ? toEthernetBroadcast(Comparison.equal) : [compare(Comparison.equal, bytesOf(address))];
      sets.push(ports);
      return udpTo(ports, isIpv6).map((udp) => [...load, ...destination, ...udp]);
    });
  });
  return { matches, sets };
}

export function compile(fence: Fence, previous: CompiledFence | undefined): CompiledFence {
  const { name, spans } = fence;
  if (previous?.spans.length === spans.length && spans.every((span, index) => span === previous.spans[index]))
    return { ...previous, ...fence };
  const { matches: broadcasts, sets } = compileBroadcast(name, spans);
  const matches = VERSIONS.flatMap(({ isIpv6, keyType, load }) => {
    const groups: NamedSet = { name: `${isIpv6 ? 'ipv6' : ''}groups_${name}`, keyType, keys: new Set() };
    const ranges: Rule[] = [];
    const own = spans.filter((span) => !span.broadcastPorts && span.isIpv6 === isIpv6);
    const catchAll = own.find(({ isCatchAll }) => isCatchAll);
    if (catchAll) ranges.push([...load, ...isWithin(catchAll), ...isNotReserved(isIpv6)]);
    for (const span of own) {
      if (span.size === 1) groups.keys.add(span.first);
      else if (!span.isCatchAll) ranges.push([...load, ...isWithin(span)]);
    }
    if (groups.keys.size === 0) return ranges;
    sets.push(groups);
    return [...ranges, [...load, isIn(groups)]];
  });
  return { ...fence, matches: [...matches, ...broadcasts, ...HIDDEN_BY_PRIORITY_TAG], sets };
}

/** One chain on the bridges' forward hook, which the agent's own writes do not pass. */
export function bridgeRuleset(fences: CompiledFence[]): Ruleset {
  const sets = fences.flatMap((fence) => fence.sets);
  const rules = fences.flatMap(({ name, ports, matches }) => {
    const keys = new Set(ports.map(({ index }) => index));
    const pods = { name: `pods_${name}`, keyType: KeyType.interfaceIndex, keys };
    const isPod = isIn(pods);
    sets.push(pods);
    return matches.flatMap((match) => SIDES.map((side) => [...match, side, isPod, DROP]));
  });
  return {
    sets,
    chains: [{ name: 'forward', hook: { number: Hook.bridgeForward }, rules: [...ACCEPT_UNICAST, ...rules] }],
  };
}

/**
 * Open vSwitch has no hook of its own, so each veth gets two. A pod's frame meets the first after the agent has read it, and before the
 * switch does. The switch's flows are never touched.
 */
export function ovsRuleset(fences: CompiledFence[]): Ruleset {
  const chains = fences.flatMap(({ name, ports, matches }): Chain[] => {
    const fence = { name: `fence_${name}`, rules: [...ACCEPT_UNICAST, ...matches.map((match) => [...match, DROP])] };
    const toFence = [goTo(fence)];
    const hooks = ports.flatMap(({ index, name: device }): Chain[] => [
      { name: `from${index}`, hook: { number: Hook.ingress, device }, rules: [toFence] },
      { name: `to${index}`, hook: { number: Hook.egress, device }, rules: [ACCEPT_AGENT, toFence] },
    ]);
    return [fence, ...hooks];
  });
  return { sets: fences.flatMap(({ sets }) => sets), chains };
}
