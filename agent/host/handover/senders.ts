/** What pods send to `Reliable` groups between two agents is either read by the second, or reported as a gap. */
import type { LocalPorts } from '../../ports/local-ports.ts';
import type { Veth } from '../../ports/veth/veth.ts';
import type { Sender } from './memory.ts';

/** A pod that sends this soon to a node's first agent has most likely begun before it. */
const STREAMING_MS = 500;

const groupsOf = ({ sentTo }: Veth, bySocket: boolean): number[] =>
  [...sentTo].flatMap(([group, has]) => (has === bySocket ? [group] : []));

/** `keepsSockets`: the next agent reads on from the same packet sockets. */
export function sendersOf({ veths, losses }: LocalPorts, keepsSockets: boolean): Sender[] {
  return veths.all().map((veth) => ({
    veth: veth.link.index,
    bySocket: groupsOf(veth, true),
    byLibrary: groupsOf(veth, false),
    isWatched: !losses.isUnexplained(veth) && (keepsSockets || veth.rights !== undefined),
  }));
}

/** The groups whose `replay` reaches back to something that this node has sent. */
export const sourcedOf = ({ groups }: LocalPorts, nowMs: number): number[] =>
  groups.reliable
    .filter(({ config: { replaySeconds = 0 }, sentAtMs }) =>
      sentAtMs.values().some((atMs) => nowMs - atMs < 1_000 * replaySeconds),
    )
    .map(({ id }) => id);

function reportGaps({ groups, sourceGaps }: LocalPorts, senders: Sender[]): void {
  for (const id of senders.flatMap(({ bySocket }) => bySocket)) {
    const group = groups.byId.get(id);
    if (group) sourceGaps.add(group, undefined);
  }
}

/** No next agent may come, so receivers are told now. */
export function leaveSenders(ports: LocalPorts, keepsSockets: boolean): void {
  ports.losses.dropHeld();
  if (!keepsSockets) reportGaps(ports, sendersOf(ports, false));
  ports.sourceGaps.tellAll();
}

/** `senders` may be stale, or missing. `isFirst`: nothing shows that the node has had an agent. */
export function resumeSenders(ports: LocalPorts, senders: Sender[] | undefined, isFirst: boolean): void {
  const { veths, losses, unread } = ports;
  const known = new Map(senders?.map((sender) => [sender.veth, sender]));
  if (unread) reportGaps(ports, senders ?? []);
  for (const veth of unread ?? []) {
    losses.doubt(veth, isFirst ? STREAMING_MS : undefined);
    if (senders && !known.has(veth.link.index)) losses.dropUnwatched(veth);
  }
  for (const [index, { bySocket, byLibrary, isWatched }] of known) {
    const veth = veths.get(index);
    for (const group of [...bySocket, ...byLibrary]) veth?.sentTo.set(group, bySocket.includes(group));
    if (veth && !isWatched) losses.dropUnwatched(veth);
  }
}
