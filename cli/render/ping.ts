import type { PingedMember, PingReport } from '../../bus/ping.ts';
import { milliseconds, percent } from './network.ts';
import { printable, table } from './text.ts';

export const isAmiss = ({ state }: PingedMember): boolean => state !== 'Ok' && state !== 'NoReceivers';

export function renderPing({ namespace, group, from, isFromSender, count, size, members }: PingReport): string {
  const rows = members.map(({ node, parent, state, message, received, loss, roundTripMs }) => [
    node,
    parent ?? '-',
    received === undefined ? '-' : `${received}/${count}`,
    loss === undefined ? '-' : percent(loss),
    ...[roundTripMs?.min, roundTripMs?.average, roundTripMs?.max].map(milliseconds),
    message ? `${state}: ${message}` : state,
  ]);
  const measured = members.filter(({ state }) => state !== 'NoReceivers');
  const origin = isFromSender ? from : `${from}, which has sent nothing lately`;
  return [
    printable(`${namespace}/${group}: ${count} ${count === 1 ? 'probe' : 'probes'} of ${size} bytes from ${origin}`),
    '',
    ...table([['NODE', 'PARENT', 'RECEIVED', 'LOSS', 'RTT MIN', 'RTT AVG', 'RTT MAX', 'STATE'], ...rows]),
    '',
    `Nodes without a problem: ${measured.filter((member) => !isAmiss(member)).length} of ${measured.length}.`,
    'Loss is one way, before any repair. RTT is down the tree, and back by the quickest way.',
  ].join('\n');
}
