/** The nftables rules that keep a bridge from flooding declared groups. */

import type { Interface } from '../../linux/interfaces.ts';
import {
  bigEndian,
  type Chain,
  Comparison,
  compare,
  decide,
  goTo,
  Header,
  Hook,
  isIn,
  KeyType,
  loadFrom,
  loadMeta,
  Meta,
  type NamedSet,
  type Rule,
  Verdict,
} from '../../linux/nftables.ts';
import { bytesOf, type Span } from '../../wire/ip/address.ts';
import { Field } from '../../wire/ip/ipv4.ts';
import { Field6 } from '../../wire/ip/ipv6.ts';
import { SOURCE_MAC } from '../io/injector.ts';

/** Multicast to these addresses must not be bridged to or from these ports. */
export interface Fence {
  ports: Pick<Interface, 'index' | 'name' | 'isOvsPort'>[];
  spans: Span[];
}

export interface Ruleset {
  sets: NamedSet[];
  chains: Chain[];
}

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

const ACCEPT_UNICAST = VERSIONS.map(
  ({ load, lowest }): Rule => [...load, compare(Comparison.below, Buffer.of(lowest)), decide(Verdict.accept)],
);

/** A pod can forge the agent's address. But only a frame from a socket in the node's own network namespace has a user. */
const ACCEPT_AGENT: Rule = [
  loadFrom(Header.link, 6, 6),
  compare(Comparison.equal, SOURCE_MAC),
  loadMeta(Meta.socketUser),
  compare(Comparison.atLeast, Buffer.alloc(4)),
  decide(Verdict.accept),
];

/** The beginnings of rules that together match these destinations. The sets that they use are added to `sets`. */
function matchesOf(spans: Span[], index: number, sets: NamedSet[]): Rule[] {
  return VERSIONS.flatMap(({ isIpv6, keyType, load }) => {
    const { single = [], ranges = [] } = Object.groupBy(
      spans.filter((span) => span.isIpv6 === isIpv6),
      ({ size }) => (size > 1 ? 'ranges' : 'single'),
    );
    const matches = ranges.map(({ first, last }) => [
      ...load,
      compare(Comparison.atLeast, bytesOf(first)),
      compare(Comparison.atMost, bytesOf(last)),
    ]);
    if (single.length === 0) return matches;
    const keys = [...new Set(single.map(({ first }) => first))].map(bytesOf);
    const groups = { name: `${isIpv6 ? 'ipv6' : ''}groups${index}`, keyType, keys };
    sets.push(groups);
    return [...matches, [...load, isIn(groups)]];
  });
}

/** One chain on the bridges' forward hook, which the agent's own writes do not pass. */
export function bridgeRuleset(fences: Fence[]): Ruleset {
  const sets: NamedSet[] = [];
  const rules = [...ACCEPT_UNICAST];
  for (const [index, { ports, spans }] of fences.entries()) {
    const keys = ports.map((port) => bigEndian(port.index).reverse());
    const pods = { name: `pods${index}`, keyType: KeyType.interfaceIndex, keys };
    sets.push(pods);
    for (const match of matchesOf(spans, index, sets))
      for (const side of [Meta.inputInterface, Meta.outputInterface])
        rules.push([...match, loadMeta(side), isIn(pods), decide(Verdict.drop)]);
  }
  return { sets, chains: [{ name: 'forward', hook: { number: Hook.bridgeForward }, rules }] };
}

/**
 * Open vSwitch has no hook of its own, so each veth gets two. A pod's frame meets the first after the agent has read it, and before the
 * switch does. The switch's flows are never touched.
 */
export function ovsRuleset(fences: Fence[]): Ruleset {
  const sets: NamedSet[] = [];
  const chains = fences.flatMap(({ ports, spans }, index): Chain[] => {
    const drops = matchesOf(spans, index, sets).map((match) => [...match, decide(Verdict.drop)]);
    const fence = { name: `fence${index}`, rules: [...ACCEPT_UNICAST, ...drops] };
    const hooks = ports.flatMap(({ index: port, name: device }): Chain[] => [
      { name: `from${port}`, hook: { number: Hook.ingress, device }, rules: [[goTo(fence)]] },
      { name: `to${port}`, hook: { number: Hook.egress, device }, rules: [ACCEPT_AGENT, [goTo(fence)]] },
    ]);
    return [fence, ...hooks];
  });
  return { sets, chains };
}
