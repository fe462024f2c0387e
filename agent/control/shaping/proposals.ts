import { HOP_COST_MS, SHAPING } from '../../util/constants.ts';
import type { Contact } from '../../wire/contact.ts';
import { type MessageOf, MoveReason } from '../../wire/messages.ts';
import type { Child } from '../tree/children.ts';
import { swapPartner } from '../tree/reshaping.ts';
import {
  best,
  type ChildSubtree,
  farthestIn,
  isMajor,
  otherZoneRateOf,
  type SendRates,
  type Vacancy,
} from './summary.ts';

export type MoveOrder = Omit<MessageOf<'move'>, 'type' | 'group'>;

/** A move, and the child to which its order goes. */
export interface Proposal {
  via: ChildSubtree;
  order: MoveOrder;
}

const orderOf = (reason: number, to: Contact, presentMs = 0): MoveOrder => ({
  reason,
  to,
  closeness: 0,
  presentMs,
  offeredMs: 0,
});

/** The child that the root should go under: toward the busiest zone, and there toward the busiest sender. */
export function heirAmong(subtrees: ChildSubtree[], rates: SendRates): ChildSubtree | undefined {
  const heir =
    rates.otherZone > SHAPING.rateFactor * rates.zone
      ? subtrees.find((subtree) => otherZoneRateOf(subtree) === rates.otherZone)
      : rates.peak > SHAPING.rateFactor * rates.own
        ? subtrees.find((subtree) => subtree.isInZone && subtree.rates.peak === rates.peak)
        : undefined;
  if (!heir?.mayLead || !heir.isWilling) return undefined;
  // Other senders' data would cross a long edge twice.
  return heir.delayMs < SHAPING.shortEdgeMs || !isMajor(rates.total - heir.rates.total, rates.total) ? heir : undefined;
}

/** A major sender takes the place of this node, which sends much less and has this edge to its parent. */
export function rotation(
  subtrees: ChildSubtree[],
  edge: { parent: Contact; delayMs: number; costMs: number },
  ownRate: number,
  treeRate: number,
): Proposal | undefined {
  const near = subtrees.filter(({ isInZone, delayMs }) => isInZone && delayMs <= edge.delayMs + HOP_COST_MS);
  const via = best(near, ({ rates }) => rates.own);
  if (!via?.mayMove || !via.mayLead || !via.isWilling) return undefined;
  const isWorthIt = isMajor(via.rates.own, treeRate) && via.rates.own > SHAPING.rateFactor * ownRate;
  return isWorthIt ? { via, order: orderOf(MoveReason.rotation, edge.parent, edge.costMs) } : undefined;
}

/** The cheapest vacancy goes to a node on the way to the farthest. */
export function filling(subtrees: ChildSubtree[], vacancy: Vacancy | undefined): Proposal | undefined {
  const farthest = best(subtrees.flatMap(farthestIn), ({ costMs }) => costMs);
  if (!vacancy || !farthest || farthest.costMs - vacancy.costMs < SHAPING.minGainMs) return undefined;
  const { closeness } = farthest;
  return passedOn(subtrees, { ...orderOf(MoveReason.vacancy, vacancy.contact), closeness, offeredMs: vacancy.costMs });
}

/** A grandchild changes places with a lighter one of these children. */
export function swap(subtrees: ChildSubtree[], children: Child[], self: Contact): Proposal | undefined {
  const near = subtrees.filter(
    ({ isInZone, isWilling, delayMs }) => isInZone && isWilling && delayMs < SHAPING.shortEdgeMs,
  );
  const via = best(near, ({ heaviest }) => heaviest);
  const partner = via && swapPartner(children, via.child);
  return partner && via.heaviest > partner.weight ? { via, order: orderOf(MoveReason.swap, self) } : undefined;
}

export function heaviestOf(subtrees: ChildSubtree[]): ChildSubtree | undefined {
  return best(
    subtrees.filter(({ mayMove }) => mayMove),
    ({ weight }) => weight,
  );
}

/** An order for a vacancy goes on toward the farthest node that could take it, and one for a swap to the heaviest child. */
export function passedOn(subtrees: ChildSubtree[], order: MoveOrder): Proposal | undefined {
  const reachOf = (subtree: ChildSubtree): number =>
    farthestIn(subtree).find(({ closeness }) => closeness === order.closeness)?.costMs ??
    (subtree.mayMove && subtree.closeness === order.closeness ? 0 : -1);
  const reaching = subtrees.filter((subtree) => reachOf(subtree) >= 0);
  const via = order.reason === MoveReason.swap ? heaviestOf(subtrees) : best(reaching, reachOf);
  return via && { via, order };
}
