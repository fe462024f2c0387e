import { expect } from 'vitest';
import { until } from '../../support/until.ts';
import type { Bed } from './bed.ts';

/** The nodes that have children, the busiest first. */
export function relaysOf(tree): string[] {
  const children = Map.groupBy(tree, ({ parent }) => parent);
  children.delete(null);
  return [...children].sort(([, a], [, b]) => b.length - a.length).map(([name]) => name);
}

/** Waits until these nodes are on both trees of the usual group, and none relays on both. Returns the group. */
export function expectTwoPaths(bed: Bed, names: string[]) {
  return until(async () => {
    const view = await bed.group('feeds/ticks');
    const trees = [view.tree, view.secondTree];
    for (const tree of trees) {
      expect(tree.map(({ node }) => node).sort()).toEqual(names);
      expect(tree.filter(({ parent }) => !names.includes(parent))).toHaveLength(1);
      expect(tree.filter(({ attached, singlePath }) => !attached || singlePath)).toEqual([]);
    }
    expect(relaysOf(view.tree).filter((name) => relaysOf(view.secondTree).includes(name))).toEqual([]);
    return view;
  }, 30_000);
}
