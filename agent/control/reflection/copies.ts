import type { Copy } from '../../wire/messages.ts';

/** What a gateway has been asked to do for one flow. */
export interface CopyOrder {
  successTag: number;
  copies: Copy[];
}

export function summaryOf(copies: Copy[]): string {
  return copies.map(({ source, destination, tag }) => `${source}>${destination.id}:${tag}`).join();
}

/**
 * Rule 9: a copy that is itself a flow with an order here takes that order's tag, and brings its copies along. Each
 * destination appears once, so orders that form a cycle end too. An order that names a destination which another has
 * brought, as during a switch of parents, is left to its asker: its tag could part from a copy that it implies.
 */
export function collapse(destination: number, copies: Copy[], orderFor: (copy: Copy) => CopyOrder | undefined): Copy[] {
  const sourceOf = new Map([[destination, -1]]);
  const collapsed: Copy[] = [];
  const bring = (more: Copy[]): void => {
    for (const copy of more) {
      if (sourceOf.has(copy.destination.id)) continue;
      sourceOf.set(copy.destination.id, copy.source);
      collapsed.push(copy);
    }
  };
  bring(copies);
  for (const [index, copy] of collapsed.entries()) {
    const order = orderFor(copy);
    if (!order?.copies.every(({ source, destination: { id } }) => (sourceOf.get(id) ?? source) === source)) continue;
    collapsed[index] = { ...copy, tag: order.successTag };
    bring(order.copies);
  }
  return collapsed;
}

/**
 * Rule 10: a tagged copy is demanded with its tag only together with the copies that the tag implies. Otherwise it goes
 * untagged and without them, and its destination sees to them. `covered` is all that the asker is then rid of.
 */
export function chooseDemand(duties: Copy[], offered: ReadonlySet<number>): { copies: Copy[]; covered: Set<number> } {
  const bySource = Map.groupBy(duties, ({ source }) => source);
  const impliedBy = ({ destination }: Copy): Set<number> => {
    const implied = new Set([destination.id]);
    for (const id of implied) for (const copy of bySource.get(id) ?? []) implied.add(copy.destination.id);
    implied.delete(destination.id);
    return implied;
  };
  const chosen = duties.filter(({ destination }) => offered.has(destination.id));
  const untagged = new Set(chosen.filter((copy) => copy.tag !== 0 && !impliedBy(copy).isSubsetOf(offered)));
  const left = new Set(untagged.values().flatMap((copy) => impliedBy(copy)));
  return {
    copies: chosen
      .filter(({ destination }) => !left.has(destination.id))
      .map((copy) => (untagged.has(copy) ? { ...copy, tag: 0 } : copy)),
    covered: left.union(new Set(chosen.map(({ destination }) => destination.id))),
  };
}
