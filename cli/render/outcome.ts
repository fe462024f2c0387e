import type { Distribution } from '../../sim/meter.ts';
import type { Outcome } from '../../sim/run.ts';
import { counted, formatRate, printableJson, table } from './text.ts';
import { drawTree } from './tree.ts';

const percent = (share: number): string => `${Number((100 * share).toPrecision(2))}%`;
const figure = (value: number, digits: number): string => (Number.isNaN(value) ? 'n/a' : value.toFixed(digits));

const spread = ({ mean, p95, max }: Distribution, digits: number, unit = ''): string =>
  `mean ${figure(mean, 2)}${unit}, 95th percentile ${figure(p95, digits)}${unit}, worst ${figure(max, digits)}${unit}`;

export function outcomeAsJson(outcome: Outcome): string {
  const rounded = (_key: string, value: unknown): unknown =>
    typeof value === 'number' && !Number.isInteger(value) ? Number(value.toPrecision(6)) : value;
  return printableJson(JSON.parse(JSON.stringify(outcome, rounded)), 2);
}

export function outcomeAsText(outcome: Outcome): string {
  const { tree, source, rendezvous, gateways, controlBitsPerSecond: control, stateEntries: state } = outcome;
  const depths = new Map<string | null, number>();
  for (const { node, parent } of tree) depths.set(node, (depths.get(parent) ?? -1) + 1);
  const roots = tree.filter(({ parent }) => parent === null).map(({ node }) => node);
  const changes = Object.entries(outcome.parentChanges).map(([cause, count]) => `${count} ${cause}`);
  return table([
    ['Tree', `${counted(tree.length, 'member')}, ${Math.max(...depths.values())} deep, from ${roots.join(', ')}`],
    ['Source', source],
    ['Rendezvous', rendezvous.join(', ')],
    ['Gateways', gateways.length > 12 ? counted(gateways.length, 'node') : gateways.join(', ') || 'none'],
    ['Hops', spread(outcome.hops, 0)],
    ['Latency', spread(outcome.receiverLatencyMs, 2, ' ms')],
    [
      'Stretch',
      `${figure(outcome.stretch, 3)} (${figure(outcome.latencyMs, 1)} ms; by unicast ${figure(outcome.unicastMs, 1)} ms)`,
    ],
    ['Stress', `${figure(outcome.stress, 3)} (at most ${figure(outcome.maxStress, 0)})`],
    ['Link use', `${figure(outcome.linkUse, 3)} times that of IP multicast`],
    [
      'Lost',
      `${outcome.lost}, of ${counted(outcome.sent, 'packet')} to each receiver; at the worst receiver ${percent(outcome.worstLoss)}`,
    ],
    ...outcome.faults.map((fault) =>
      fault.type === 'crash'
        ? ['Crash', `${fault.node} at ${fault.atSeconds} s`]
        : ['Cut', `from ${fault.from} to ${fault.to} at ${fault.atSeconds} s`],
    ),
    ['Duplicates', `${outcome.duplicates}`],
    ['New parents', changes.join(', ')],
    ['Detours', `${tree.filter(({ via }) => via).length} of the edges`],
    ['Control', `${formatRate(control.mean)} an agent, at most ${formatRate(control.max)}`],
    ['State', `${Math.round(state.mean)} entries an agent, at most ${state.max}`],
  ]).join('\n');
}

export function outcomeAsSvg({ tree, source, stretch, stress, lost }: Outcome): string {
  const title = `${counted(tree.length, 'member')}  stretch ${figure(stretch, 2)}  stress ${figure(stress, 2)}  ${lost} lost`;
  return drawTree(
    title,
    tree.map((entry) => ({ ...entry, senders: Number(entry.node === source), receivers: 0 })),
  );
}
