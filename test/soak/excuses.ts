/** The only reasons for which a number may be missing. They follow "Where the promise ends" in docs/delivery.md. */
import type { Hole } from './holes.ts';
import type { Fault, NodeGap, Receiver, Sender } from './records.ts';

export interface Missing {
  sender: Sender;
  receiver: Receiver;
  hole: Hole;
  sentAtMs: number;
  /** Some other receiver got it. */
  wasInStream: boolean;
  faults: Fault[];
  /** From `reportsFor`. Excusing a number uses up its share. */
  reports: { atMs: number; left: number; source?: string; hole?: Hole }[];
}

/** From a pod's join to the agent's taking note, and from a new agent's readiness to its having found its pods' joins. */
const JOIN_MS = 250;
const REJOIN_MS = 1_500;
/** The most that a message takes on a sound network, and that a tree takes to catch up after a fault. */
const TRANSIT_MS = 500;
const RECOVERY_MS = 4_000;
/** Between two processes' notes of one event. */
const SKEW_MS = 500;
const DELAYING = ['kill', 'restart', 'freeze', 'oneWay', 'deaf', 'loss'];

/** What was sent from this time on may still have been under way at `atMs`. */
function underWaySince(faults: Fault[], atMs: number): number {
  const delaying = faults.filter(
    ({ kind, fromMs, toMs }) => DELAYING.includes(kind) && fromMs < atMs && toMs + RECOVERY_MS > atMs,
  );
  return Math.min(atMs, ...delaying.map(({ fromMs }) => fromMs)) - TRANSIT_MS;
}

const at = (node: string, faults: Fault[], ...kinds: string[]) =>
  faults.filter((fault) => fault.node === node && kinds.includes(fault.kind));

/** The receiver's agent ended before it had gone past the number, and the next had not joined yet when that was sent. */
const lostWithAgent =
  (kind: string) =>
  ({ receiver, hole, sentAtMs, faults }: Missing) =>
    at(receiver.node, faults, kind).some(
      ({ fromMs, toMs }) =>
        hole.passedAtMs >= fromMs && sentAtMs >= underWaySince(faults, fromMs) && sentAtMs <= toMs + REJOIN_MS,
    );

/** A gap is about one node's stream, and excuses as many as it counts. One without a count excuses one hole, and those beside it. */
function takeReport({ sender, receiver, hole, sentAtMs, reports }: Missing, isCounted: boolean): boolean {
  const fitting = reports.filter(
    ({ atMs, left, source = sender.node, hole: first = hole }) =>
      left > 0 &&
      Number.isFinite(left) === isCounted &&
      source === sender.node &&
      sender.node !== receiver.node &&
      atMs >= sentAtMs &&
      atMs <= hole.passedAtMs + SKEW_MS &&
      atMs >= hole.openedAtMs - SKEW_MS &&
      first.openedAtMs <= hole.passedAtMs &&
      hole.openedAtMs < first.passedAtMs,
  );
  // Gaps do not name their source. The one that this source has begun to use fits best, and then the nearest in time.
  const distance = ({ source, atMs }) =>
    source ? -1 : Math.abs(Math.min(hole.passedAtMs, Number.MAX_SAFE_INTEGER) - atMs);
  const [report] = fitting.sort((a, b) => distance(a) - distance(b));
  if (report) Object.assign(report, { left: report.left - 1, source: sender.node, hole: report.hole ?? hole });
  return report !== undefined;
}

/**
 * A subscriber must be told itself. For a socket the node's word counts too, except where the library beside it heard the same,
 * which is not thinned out to one gap a second.
 */
export function reportsFor({ via, node, tenant, gaps }: Receiver, nodeGaps: NodeGap[]): Missing['reports'] {
  const told = gaps.filter(({ cause }) => cause === 'lost');
  const isNew = (gap) => !told.some(({ atMs }) => Math.abs(atMs - gap.atMs) <= SKEW_MS);
  const ofNode = nodeGaps.filter((gap) => via === 'socket' && gap.node === node && gap.tenant === tenant && isNew(gap));
  return [...told, ...ofNode].map(({ atMs, missed }) => ({ atMs, left: missed ?? Number.POSITIVE_INFINITY }));
}

/** A number counts for the first that applies. So one near the end that excuses nothing is not needed. */
export const EXCUSES: Record<string, (missing: Missing) => boolean> = {
  notJoined: ({ receiver: { joinedAtMs, leftAtMs }, hole, sentAtMs, faults }) =>
    (hole.first === 0 && sentAtMs < joinedAtMs + JOIN_MS) ||
    (leftAtMs !== undefined && hole.passedAtMs > leftAtMs && sentAtMs >= underWaySince(faults, leftAtMs)),

  senderAgentDown: ({ sender, sentAtMs, faults }) =>
    at(sender.node, faults, 'kill', 'restart').some(({ fromMs, toMs }) => sentAtMs >= fromMs && sentAtMs <= toMs),

  senderAgentFrozen: ({ sender, sentAtMs, wasInStream, faults }) =>
    !wasInStream &&
    at(sender.node, faults, 'freeze').some(({ fromMs, toMs }) => sentAtMs >= fromMs && sentAtMs <= toMs),

  countedGap: (missing) => takeReport(missing, true),

  /** The receiver got nothing later from that agent, so it may not have heard of them. */
  senderAgentsLastFrames: ({ sender, hole, sentAtMs, faults }) =>
    at(sender.node, faults, 'kill', 'restart').some(
      ({ fromMs }) =>
        sentAtMs < fromMs &&
        sentAtMs >= underWaySince(faults, fromMs) &&
        (sender.sentAtMs[hole.last + 1] ?? fromMs) >= fromMs,
    ),

  uncountedGap: (missing) => takeReport(missing, false),

  interruptedGap: ({ receiver: { via, gaps }, hole, sentAtMs }) =>
    via === 'library' &&
    gaps.some(
      ({ cause, atMs }) =>
        cause === 'interrupted' && hole.openedAtMs <= atMs && atMs <= hole.passedAtMs && sentAtMs < atMs + JOIN_MS,
    ),

  receiverAgentKilled: lostWithAgent('kill'),

  receiverAgentRestarted: lostWithAgent('restart'),
};
