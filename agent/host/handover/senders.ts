/** What pods send to `Reliable` groups between two agents is either read by the second, or reported as a gap. */
import type { PodEdge } from '../../ports/pod-edge.ts';
import type { Veth } from '../../ports/veth/veths.ts';
import type { Sender } from './memory.ts';

/** A pod that sends this soon to a node's first agent has most likely begun before it. */
const STREAMING_MS = 500;

const groupsOf = ({ sentTo }: Veth, bySocket: boolean): number[] =>
  [...sentTo].flatMap(([group, has]) => (has === bySocket ? [group] : []));

/** `keepsSockets`: the next agent reads on from the same packet sockets. */
export function sendersOf({ roster, losses }: PodEdge, keepsSockets: boolean): Sender[] {
  return roster.veths.all().map((veth) => ({
    veth: veth.link.index,
    bySocket: groupsOf(veth, true),
    byLibrary: groupsOf(veth, false),
    isWatched: !losses.isUnexplained(veth) && (keepsSockets || veth.pod !== undefined),
  }));
}

function reportGaps({ roster, sourceGaps }: PodEdge, senders: Sender[]): void {
  for (const id of senders.flatMap(({ bySocket }) => bySocket)) {
    const group = roster.policy?.groups.get(id);
    if (group) sourceGaps.add(group, undefined);
  }
}

/** No next agent may come, so receivers are told now. */
export function leaveSenders(edge: PodEdge, keepsSockets: boolean): void {
  edge.losses.dropHeld();
  if (!keepsSockets) reportGaps(edge, sendersOf(edge, false));
  edge.sourceGaps.tellAll();
}

/**
 * `unread` are the veths that were there before this agent's packet sockets. `senders` may be stale, or missing. `isFirst`: nothing
 * shows that the node has had an agent.
 */
export function resumeSenders(
  edge: PodEdge,
  senders: Sender[] | undefined,
  unread: Veth[] | undefined,
  isFirst: boolean,
): void {
  const { roster, losses } = edge;
  const known = new Map(senders?.map((sender) => [sender.veth, sender]));
  if (unread) reportGaps(edge, senders ?? []);
  for (const veth of unread ?? []) {
    losses.doubt(veth, isFirst ? STREAMING_MS : undefined);
    if (senders && !known.has(veth.link.index)) losses.dropUnwatched(veth);
  }
  for (const [index, { bySocket, byLibrary, isWatched }] of known) {
    const veth = roster.veths.get(index);
    for (const group of [...bySocket, ...byLibrary]) veth?.sentTo.set(group, bySocket.includes(group));
    if (veth && !isWatched) losses.dropUnwatched(veth);
  }
}
