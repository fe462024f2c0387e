import type { NodeGap } from './records.ts';

const QUIET_MS = 1_000;

/**
 * After logging a group's gap an agent keeps quiet about others for a second, but its metric counts them. Those are added, without
 * a size, to the logged gap that hid them.
 */
export function nodeGapsOf(logged: NodeGap[], lives): NodeGap[] {
  const hidden = lives.flatMap(({ name, gapCounts }) =>
    gapCounts.slice(1).flatMap(({ atMs: toMs, count }, index) => {
      const before = gapCounts[index];
      const since = (fromMs) => logged.filter(({ node, atMs }) => node === name && atMs > fromMs && atMs <= toMs);
      const length = Math.max(count - before.count - since(before.atMs).length, 0);
      // The metric does not name the group.
      const hiding = new Map(since(before.atMs - QUIET_MS).map((gap) => [gap.tenant, gap]));
      return [...hiding.values()].flatMap((gap) => Array(length).fill({ ...gap, missed: undefined }));
    }),
  );
  return [...logged, ...hidden];
}
