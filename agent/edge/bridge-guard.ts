import { messageOf } from '../../runtime/errors.ts';
import { bytesOf, type Span } from '../address.ts';
import {
  BridgeTable,
  bigEndian,
  Comparison,
  compare,
  decide,
  isIn,
  KeyType,
  loadFromNetworkHeader,
  loadMeta,
  Meta,
  type NamedSet,
  type Rule,
  Verdict,
} from '../linux/nftables.ts';
import { Field } from './ipv4.ts';
import { Field6 } from './ipv6.ts';

/** Multicast to these addresses must not be bridged to or from these interfaces. */
export interface Fence {
  interfaces: number[];
  spans: Span[];
}

const TABLE_NAME = 'grovecast';
const hasType = (...type: number[]): Rule => [loadMeta(Meta.protocol), compare(Comparison.equal, Buffer.from(type))];
/** Each rule leaves the destination in the register. */
const VERSIONS = [
  {
    isIpv6: false,
    keyType: KeyType.ipv4,
    load: [...hasType(0x08, 0x00), loadFromNetworkHeader(Field.destination, 4)],
    lowest: 224,
  },
  {
    isIpv6: true,
    keyType: KeyType.ipv6,
    load: [...hasType(0x86, 0xdd), loadFromNetworkHeader(Field6.destination, 16)],
    lowest: 255,
  },
];

/**
 * A bridge floods multicast among all pods of a node, whatever their namespace. That would leak, deliver twice, and let
 * IGMPv2 and MLDv1 hosts suppress each other's reports. The guard stops it for declared groups, so that the agent alone delivers.
 */
export class BridgeGuard {
  /** Why the fences are not in force. */
  problem: string | undefined;
  readonly #table = new BridgeTable(TABLE_NAME);
  #inForce: string | undefined;

  apply(fences: Fence[]): void {
    const wanted = JSON.stringify(fences);
    this.problem = undefined;
    if (wanted === this.#inForce) return;
    try {
      if (fences.length > 0) this.#install(fences);
      else this.#table.remove();
      this.#inForce = wanted;
    } catch (error) {
      if (fences.length > 0) this.problem = messageOf(error);
      else this.#inForce = wanted;
    }
  }

  #install(fences: Fence[]): void {
    const sets: NamedSet[] = [];
    const rules = VERSIONS.map(
      ({ load, lowest }): Rule => [...load, compare(Comparison.below, Buffer.of(lowest)), decide(Verdict.accept)],
    );
    for (const [index, { interfaces, spans }] of fences.entries()) {
      const keys = interfaces.map((each) => bigEndian(each).reverse());
      const pods = { name: `pods${index}`, keyType: KeyType.interfaceIndex, keys };
      sets.push(pods);
      for (const { isIpv6, keyType, load } of VERSIONS) {
        const { single = [], ranges = [] } = Object.groupBy(
          spans.filter((span) => span.isIpv6 === isIpv6),
          ({ size }) => (size > 1 ? 'ranges' : 'single'),
        );
        const groups = {
          name: `${isIpv6 ? 'ipv6' : ''}groups${index}`,
          keyType,
          keys: [...new Set(single.map(({ first }) => first))].map(bytesOf),
        };
        const tests = ranges.map(({ first, last }) => [
          compare(Comparison.atLeast, bytesOf(first)),
          compare(Comparison.atMost, bytesOf(last)),
        ]);
        if (single.length > 0) sets.push(groups);
        if (single.length > 0) tests.push([isIn(groups)]);
        for (const side of [Meta.inputInterface, Meta.outputInterface])
          for (const test of tests) rules.push([...load, ...test, loadMeta(side), isIn(pods), decide(Verdict.drop)]);
      }
    }
    this.#table.replace(sets, rules);
  }
}
