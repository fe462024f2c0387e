import { HOP_COST_MS, SHAPING } from '../../util/constants.ts';
import { type Contact, closeness } from '../../wire/contact.ts';
import type { SubtreeSummary } from '../../wire/messages.ts';
import type { Child, Children } from '../tree/children.ts';
import { willingnessOf } from '../tree/willingness.ts';

/** A child, and what it has last said of its subtree. */
export interface ChildSubtree extends SubtreeSummary {
  child: Child;
  /** The domains that the child shares with this node, and whether those are all. */
  closeness: number;
  isInZone: boolean;
  /** To relay, at least as much as this node. */
  isWilling: boolean;
  /** Its members. Those of other zones count several times, since they cannot move up one by one. */
  weight: number;
}

export type SendRates = SubtreeSummary['rates'];
export type Vacancy = NonNullable<SubtreeSummary['vacancy']>;

export const isSameZone = (a: Contact, b: Contact): boolean =>
  closeness(a, b) === Math.max(a.location.length, b.location.length);

export function subtreeOf(self: Contact, children: Children, child: Child, summary: SubtreeSummary): ChildSubtree {
  const isInZone = isSameZone(self, child.contact);
  const near = isInZone ? summary.sizeInZone : 0;
  return {
    ...summary,
    child,
    closeness: closeness(self, child.contact),
    isInZone,
    isWilling: willingnessOf(child) >= children.willingness,
    weight: near + Math.max(summary.size - near, 0) * children.maxFanout,
  };
}

export const isMajor = (rate: number, treeRate: number): boolean => rate > 0 && rate >= SHAPING.majorShare * treeRate;

/** A border costs more than any way through a zone, so no path crosses two where one would do. */
export const costOf = (delayMs: number, isInZone: boolean): number =>
  delayMs + HOP_COST_MS * (isInZone ? 1 : SHAPING.borderHops);

/** The item with the highest score, or the first of those. */
export function best<T>(items: T[], scoreOf: (item: T) => number): T | undefined {
  return items.reduce<T | undefined>((top, item) => (top && scoreOf(top) >= scoreOf(item) ? top : item), undefined);
}

/** The busiest zone in a subtree, other than this node's. */
export const otherZoneRateOf = ({ isInZone, rates }: ChildSubtree): number =>
  isInZone ? rates.otherZone : Math.max(rates.zone, rates.otherZone);

export function ratesOf(own: number, subtrees: ChildSubtree[]): SendRates {
  const inZone = subtrees.filter(({ isInZone }) => isInZone);
  return {
    own,
    peak: Math.max(own, ...inZone.map(({ rates }) => rates.peak)),
    zone: inZone.reduce((sum, { rates }) => sum + rates.zone, own),
    otherZone: Math.max(0, ...subtrees.map(otherZoneRateOf)),
    total: subtrees.reduce((sum, { rates }) => sum + rates.total, own),
  };
}

/** The cheapest place below this node, within its zone. */
export function vacancyIn(subtrees: ChildSubtree[]): Vacancy | undefined {
  const vacancies = subtrees.flatMap(({ isInZone, isWilling, delayMs, vacancy }) =>
    isInZone && isWilling && vacancy ? [{ ...vacancy, costMs: vacancy.costMs + costOf(delayMs, true) }] : [],
  );
  return best(vacancies, ({ costMs }) => -costMs);
}

/**
 * The farthest parents in a subtree whose children could have one in this node's zone instead, with their costs from here. A child
 * must stay within the domains that it shares with its parent, or they would get a second way in.
 */
export function farthestIn(subtree: ChildSubtree): SubtreeSummary['farthest'] {
  const edgeMs = costOf(subtree.delayMs, subtree.isInZone);
  return subtree.farthest
    .filter(({ closeness }) => closeness <= subtree.closeness)
    .map(({ closeness, costMs }) => ({ closeness, costMs: costMs + edgeMs }));
}

/** The same for this node's whole subtree, this node included: the farthest for each closeness of parent and child. */
export function farthestOf(subtrees: ChildSubtree[]): SubtreeSummary['farthest'] {
  const own = subtrees.filter(({ mayMove }) => mayMove).map(({ closeness }) => ({ closeness, costMs: 0 }));
  const all = [...own, ...subtrees.flatMap(farthestIn)].sort((a, b) => a.costMs - b.costMs);
  return [...new Map(all.map((entry) => [entry.closeness, entry])).values()].sort((a, b) => a.closeness - b.closeness);
}

/** Differs between two summaries if the parent should hear of the second at once. */
export function digestOfSummary({ rates, delayMs, vacancy, farthest, ...counts }: SubtreeSummary): string {
  const coarse = (costMs: number): number => Math.round((4 * costMs) / HOP_COST_MS);
  return [
    [counts.size, counts.sizeInZone, counts.heaviest, counts.mayMove, counts.mayLead],
    Object.values(rates).map((rate) => Math.round(2 * Math.log2(rate))),
    [coarse(delayMs), vacancy?.contact.id, coarse(vacancy?.costMs ?? 0)],
    farthest.map(({ closeness, costMs }) => `${closeness}:${coarse(costMs)}`),
  ].join();
}
