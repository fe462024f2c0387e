import type { FlowRow, PodFlows } from '../../../bus/flows.ts';
import type { Explanation } from '../../../bus/view.ts';
import { isBroadcast } from '../../../crds/ip.ts';
import type { Problem } from '../inputs/objects.ts';
import type { Situation } from '../situation.ts';
import { partitionAdvice } from '../status/partitions.ts';
import { ALL_CHECKS, joinLimit, type PodProblem, SOCKET_CHECKS, stackProblems } from './stack.ts';
import { ago, listed, packets, partialLoss, refusal, toPorts, unknown, type WhyQuestion } from './words.ts';

/** What the agents have counted of one group. */
export interface Measurements {
  /** The one address that was asked about, if any. */
  address?: string | undefined;
  /** Absent if the pod's agent does not answer. */
  own: PodFlows | undefined;
  /** The other pods that send. */
  senders: PodFlows[];
  /** They are all of the group's senders. */
  hasAllSenders: boolean;
}

/** A sender's latest packet is overdue at a receiver after this long. */
const OVERDUE_MS = 3_000;
/** Fewer may all have been sent while the agents were being asked. */
const STEADY_PACKETS = 10;

const JOIN_MS = 1_000;

const total = (flows: FlowRow[]): number => flows.reduce((sum, flow) => sum + flow.packets, 0);
const idleMsOf = (flows: FlowRow[]): number => Math.min(...flows.map(({ idleMs }) => idleMs));
const recent = (flows: FlowRow[], ...outcomes: string[]): FlowRow[] =>
  flows.filter((flow) => flow.packets > 0 && outcomes.includes(flow.outcome));

/** A client of the library has no join, and takes everything. */
const hasJoined = ({ joins }: PodFlows, { address }: FlowRow): boolean =>
  joins.length === 0 || joins.some((join) => join.address === address);

/** A join takes a moment to reach the senders. */
const isSinceJoin = ({ joins }: PodFlows, { address, idleMs }: FlowRow): boolean =>
  !joins.some((join) => join.address === address && join.ageMs < idleMs + JOIN_MS);

function admitsSource({ joins }: PodFlows, { address, source, outcome }: FlowRow): boolean {
  const filter = outcome === 'library' ? undefined : joins.find((join) => join.address === address)?.filter;
  return !filter || filter.isExclude !== filter.sources.includes(source);
}

/** Gives the name of the namespace's pod that has an address. The pods of other namespaces stay unnamed. */
function podNamer(
  { objects }: Situation,
  namespace: string,
  senders: PodFlows[],
): (address: string) => string | undefined {
  const pods = objects.Pod.values().filter((pod) => pod.namespace === namespace && !pod.hostNetwork);
  const byAddress = [...pods].sort((a, b) => Number(b.finished) - Number(a.finished));
  const names = new Map(byAddress.flatMap(({ name, addresses }) => addresses.map((each) => [each, name] as const)));
  // Kubernetes does not know link-local addresses.
  for (const { name, sent } of senders.filter((sender) => sender.namespace === namespace))
    for (const { source } of recent(sent, 'forwarded')) if (source.startsWith('fe80:')) names.set(source, name);
  return (address) => names.get(address);
}

/** The last step of `why`, when nothing is known to stand in the way: what has been written into the pod, and what its kernel does with that. */
export function explainDelivery(
  question: WhyQuestion,
  situation: Situation,
  measurements: Measurements,
  caveat: Problem | undefined,
): Explanation {
  const { own } = measurements;
  if (!own) {
    const because =
      'it has joined, and its node is on the tree with a sender, but its agent does not say what it has written into it, as an agent of an older release cannot';
    return { ...unknown(question, 'NotMeasured', because), ...(caveat && { notes: [caveat.message] }) };
  }
  const nameOf = podNamer(situation, question.namespace, measurements.senders);
  const from = (flows: FlowRow[]): string => listed(flows.map(({ source }) => nameOf(source) ?? source));
  const written = recent(own.written, 'forwarded', 'library').filter((flow) => admitsSource(own, flow));
  if (written.length === 0) return explainSilence(question, situation, { ...measurements, own }, from);

  const intoVeth = recent(written, 'forwarded');
  const measured = {
    seconds: own.seconds,
    written: written.map(({ source, address, port, packets }) => ({
      source,
      pod: nameOf(source),
      address,
      port,
      packets,
    })),
  };
  const way = intoVeth.length === 0 ? 'handed to the client library in' : 'written into';
  const count = `${own.isIncomplete ? 'at least ' : ''}${packets(total(written))} of ${question.group}`;
  const fact = `${count} ${total(written) === 1 ? 'was' : 'were'} ${way} ${question.pod} in the last ${own.seconds} s, from ${from(written)} ${toPorts(written.map(({ port }) => port))}, the latest ${ago(idleMsOf(written))}`;
  const [first, ...others] = [
    ...overdue(own, measurements.senders, written, from),
    ...unwritten(own),
    ...stackProblems(own, intoVeth),
  ].sort((a, b) => Number(b.isLosing) - Number(a.isLosing));
  const needsJoin = !own.joins.some(({ address }) => isBroadcast(address));
  const limit = needsJoin && own.stack && joinLimit(own.stack);
  const notes = [...others.map(({ message }) => message), ...(limit ? [limit] : [])];
  const checks = own.stack || intoVeth.length === 0 ? undefined : needsJoin ? ALL_CHECKS : SOCKET_CHECKS;
  if (first?.isLosing) {
    const loss = (first.reason === 'PortNotBound' ? refusal : partialLoss)(question, first.reason, first.message);
    return { ...loss, ...measured, notes: [fact, ...notes], checks };
  }
  const { reason = 'Receiving', message } = first ?? caveat ?? {};
  if (first && caveat) notes.push(caveat.message);
  const sentence = `${fact}${message ? `, but ${message}` : ''}.`;
  return { version: 1, receives: true, reason, sentence, ...measured, notes, checks };
}

function unwritten({ written }: PodFlows): PodProblem[] {
  const causes = {
    slowReader: ['SlowReader', 'a client of the library in it reads too slowly, and has missed'],
    injectFailed: ['WritesFailing', 'its veth has refused'],
  };
  return Object.entries(causes).flatMap(([outcome, [reason = '', cause]]) => {
    const lost = recent(written, outcome);
    const idleMs = idleMsOf(lost);
    const message = `${cause} ${packets(total(lost))}, the latest ${ago(idleMs)}`;
    return lost.length > 0 ? { reason, message, isLosing: idleMs < OVERDUE_MS } : [];
  });
}

/** The steady senders whose packets have ceased to arrive, or never have. */
function overdue(
  own: PodFlows,
  senders: PodFlows[],
  written: FlowRow[],
  from: (flows: FlowRow[]) => string,
): PodProblem[] {
  const missing = senders
    .flatMap(({ sent }) => recent(sent, 'forwarded'))
    .filter((flow) => flow.packets >= STEADY_PACKETS && hasJoined(own, flow) && admitsSource(own, flow))
    .filter((flow) => isSinceJoin(own, flow))
    .filter(({ source, idleMs }) => {
      const arrived = written.filter((flow) => flow.source === source);
      return arrived.length > 0 ? idleMsOf(arrived) > idleMs + OVERDUE_MS : idleMs < OVERDUE_MS && !own.isIncomplete;
    });
  const message = `the latest packets of ${from(missing)} have not been written into it; \`kubectl grovecast ping\` shows where they are lost`;
  return missing.length > 0 ? [{ reason: 'NothingWritten', message, isLosing: true }] : [];
}

function explainSilence(
  question: WhyQuestion,
  situation: Situation,
  { own, senders, hasAllSenders, address }: Measurements & { own: PodFlows },
  from: (flows: FlowRow[]) => string,
): Explanation {
  const no = (reason: string, because: string): Explanation => ({
    ...refusal(question, reason, because),
    seconds: own.seconds,
    written: [],
  });
  const [lost] = unwritten(own);
  if (lost) return no(lost.reason, lost.message);
  if (own.isIncomplete) return unknown(question, 'NotMeasured', 'it has more flows than its agent counts');
  const sent = senders.flatMap((sender) => recent(sender.sent, 'forwarded'));
  const atJoined = [...sent, ...recent(own.written, 'forwarded')].filter((flow) => hasJoined(own, flow));
  const wanted = atJoined.filter((flow) => admitsSource(own, flow));
  if (wanted.length === 0 && atJoined.length > 0)
    return no('SourceNotJoined', `its source-specific join leaves out ${from(atJoined)}`);
  const lately = `in the last ${own.seconds} s`;
  if (wanted.length === 0 && hasAllSenders) {
    const joined = address ?? (listed(own.joins.map((join) => join.address)) || 'it');
    const elsewhere = sent.length > 0 ? `, only to ${listed(sent.map((flow) => flow.address))}` : '';
    return no('NoSender', `no other pod has sent to ${joined} ${lately}${elsewhere}`);
  }
  if (wanted.length > 0 && !wanted.some((flow) => isSinceJoin(own, flow)))
    return no(
      'NoSender',
      `it has only just joined, or joined after ${from(wanted)} last sent, ${ago(idleMsOf(wanted))}`,
    );
  const who = wanted.length > 0 ? `${from(wanted)} last sent ${ago(idleMsOf(wanted))}` : 'the group has senders';
  return no(
    'NothingWritten',
    `nothing has been written into it ${lately}, though ${who}; \`kubectl grovecast ping\` shows where they are lost; ${partitionAdvice(situation)}`,
  );
}
