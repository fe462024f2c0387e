import { messageOf } from '../../../runtime/errors.ts';
import { NftTable, NO_RULES } from '../../linux/nftables.ts';
import { bridgeRuleset, type CompiledFence, compile, type Fence, ovsRuleset } from './fences.ts';

const TABLE_NAME = 'grovecast';

/**
 * A bridge floods multicast among all pods of a node, whatever their namespace. That would leak, deliver twice, and let
 * IGMPv2 and MLDv1 hosts suppress each other's reports. The guard stops it for declared groups, so that the agent alone delivers.
 */
export class BridgeGuard {
  /** Why the fences are not in force. */
  problem: string | undefined;
  readonly #kinds = [
    { isOvs: false, table: new NftTable('bridge', TABLE_NAME), rulesetOf: bridgeRuleset },
    { isOvs: true, table: new NftTable('netdev', TABLE_NAME), rulesetOf: ovsRuleset },
  ];
  #compiled = new Map<string, CompiledFence>();

  verify(): void {
    for (const { table } of this.#kinds) if (!table.verify()) this.problem = 'its nftables table has been deleted';
  }

  /** Pass also a fence that has no ports just now. Its addresses then stay in the kernel, and a new port costs one element. */
  apply(fences: Fence[]): void {
    const compiled = fences.map((fence) => compile(fence, this.#compiled.get(fence.name)));
    this.#compiled = new Map(compiled.map((fence) => [fence.name, fence]));
    this.problem = undefined;
    for (const { isOvs, table, rulesetOf } of this.#kinds) {
      const own = compiled
        .filter(({ spans }) => spans.length > 0)
        .map((fence) => ({ ...fence, ports: fence.ports.filter(({ isOvsPort }) => isOvsPort === isOvs) }));
      const isNeeded = own.some(({ ports }) => ports.length > 0);
      try {
        table.apply(isNeeded ? rulesetOf(own) : NO_RULES);
      } catch (error) {
        if (isNeeded) this.problem ??= messageOf(error);
      }
    }
  }
}
