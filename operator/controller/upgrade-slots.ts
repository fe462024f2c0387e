import { groupsOf } from '../../bus/config.ts';
import type { Situation } from '../plan/situation.ts';

/** Long enough to leave all trees, join them again and fetch what has passed meanwhile. */
const SLOT_MS = 4_000;

/** The `Reliable` groups on whose trees a node is, and those to which it sends. */
interface ReliableGroups {
  member: Set<number>;
  source: Set<number>;
}

function reliableGroupsOf(node: string, { plan, reports }: Situation): ReliableGroups {
  const groups = groupsOf(plan.nodes.get(node)?.config.assignment);
  const reliable = new Set(groups.filter(({ delivery }) => delivery === 'Reliable').map(({ id }) => id));
  const live = reports.get(node)?.groups.filter(({ id }) => reliable.has(id)) ?? [];
  return {
    member: new Set(live.map(({ id }) => id)),
    source: new Set(live.filter(({ senders }) => senders).map(({ id }) => id)),
  };
}

/**
 * Decides which agents may be replaced now. A source's repair history ends with its agent, and a receiver's new agent needs that
 * history, so the two never get a slot at the same time.
 */
export class UpgradeSlots {
  readonly #granted = new Map<string, ReliableGroups & { untilMs: number }>();

  grant(node: string, situation: Situation, nowMs: number): boolean {
    const own = reliableGroupsOf(node, situation);
    for (const [other, { member, source, untilMs }] of this.#granted) {
      if (nowMs >= untilMs) this.#granted.delete(other);
      else if (other !== node && !(own.source.isDisjointFrom(member) && own.member.isDisjointFrom(source)))
        return false;
    }
    this.#granted.set(node, { ...own, untilMs: nowMs + SLOT_MS });
    return true;
  }
}
