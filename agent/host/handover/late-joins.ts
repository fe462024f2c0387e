/** A pod that is catching up when its agent stops goes on under the next, from the same frame. */
import type { LocalPorts } from '../../ports/local-ports.ts';
import { clockOffsetMs, type SavedLateJoin } from './memory.ts';

export function lateJoinsOf({ lateJoiners }: LocalPorts): SavedLateJoin[] {
  return lateJoiners.busy.flatMap(({ veth, group, joins }) =>
    joins.map(({ filters, sinceMs, catchUp, positions }) => ({
      veth: veth.link.index,
      group: group.id,
      filters: [...filters].map(([address, { isExclude, sources }]) => ({ address, isExclude, sources: [...sources] })),
      sinceMs: sinceMs + clockOffsetMs(),
      positions: catchUp?.positions ?? positions,
    })),
  );
}

export function resumeLateJoins(ports: LocalPorts, saved: SavedLateJoin[]): void {
  for (const { veth: index, group: id, filters, sinceMs, positions } of saved) {
    const [veth, group] = [ports.veths.get(index), ports.groups.byId.get(id)];
    if (!veth || !group) continue;
    ports.lateJoiners.resume(veth, group, {
      filters: new Map(
        filters.map(({ address, isExclude, sources }) => [address, { isExclude, sources: new Set(sources) }]),
      ),
      sinceMs: sinceMs - clockOffsetMs(),
      startsAtMs: 0,
      positions,
    });
  }
}
