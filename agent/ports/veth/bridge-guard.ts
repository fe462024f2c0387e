import { messageOf } from '../../../runtime/errors.ts';
import { Table } from '../../linux/nftables.ts';
import { bridgeRuleset, type Fence, ovsRuleset, type Ruleset } from './fences.ts';

const TABLE_NAME = 'grovecast';

/** The fences on one kind of bridge. */
class FenceTable {
  problem: string | undefined;
  readonly #table: Table;
  readonly #rulesetOf: (fences: Fence[]) => Ruleset;
  #inForce: string | undefined;

  constructor(table: Table, rulesetOf: (fences: Fence[]) => Ruleset) {
    this.#table = table;
    this.#rulesetOf = rulesetOf;
  }

  apply(fences: Fence[]): void {
    const wanted = JSON.stringify(fences);
    this.problem = undefined;
    if (wanted === this.#inForce) return;
    try {
      const { sets, chains } = this.#rulesetOf(fences);
      if (fences.length > 0) this.#table.replace(sets, chains);
      else this.#table.remove();
      this.#inForce = wanted;
    } catch (error) {
      if (fences.length > 0) this.problem = messageOf(error);
      else this.#inForce = wanted;
    }
  }
}

/**
 * A bridge floods multicast among all pods of a node, whatever their namespace. That would leak, deliver twice, and let
 * IGMPv2 and MLDv1 hosts suppress each other's reports. The guard stops it for declared groups, so that the agent alone delivers.
 */
export class BridgeGuard {
  readonly #linux = new FenceTable(new Table('bridge', TABLE_NAME), bridgeRuleset);
  readonly #ovs = new FenceTable(new Table('netdev', TABLE_NAME), ovsRuleset);

  /** Why the fences are not in force. */
  get problem(): string | undefined {
    return this.#linux.problem ?? this.#ovs.problem;
  }

  apply(fences: Fence[]): void {
    const where = (isOvs: boolean): Fence[] =>
      fences
        .map(({ ports, spans }) => ({ ports: ports.filter(({ isOvsPort }) => isOvsPort === isOvs), spans }))
        .filter(({ ports }) => ports.length > 0);
    this.#linux.apply(where(false));
    this.#ovs.apply(where(true));
  }
}
