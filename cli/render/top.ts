import type { Rates, TopView } from '../../bus/counters.ts';
import { formatQuantity, formatRate, table } from './text.ts';

const perSecond = (count: number): string => formatQuantity(count, '').replace(' ', '');

function cellsOf({ sent, delivered, dropsPerSecond }: Rates): string[] {
  const drops = Object.entries(dropsPerSecond).sort(([, a], [, b]) => b - a);
  return [
    ...[sent, delivered].flatMap((rate) => [perSecond(rate.packetsPerSecond), formatRate(rate.bitsPerSecond)]),
    drops.map(([reason, count]) => `${perSecond(count)} ${reason}`).join(', ') || '0',
  ];
}

/** A line for each group, and below it one for each of its pods. */
export function renderTop({ groups }: TopView): string {
  if (groups.length === 0) return 'No groups.';
  return table([
    ['GROUP / POD', 'NODE', 'SENT/S', 'SENT RATE', 'DELIVERED/S', 'DELIVERED RATE', 'DROPS/S'],
    ...groups.flatMap((group) => [
      [`${group.namespace}/${group.name}`, '', ...cellsOf(group)],
      ...group.pods.map((pod) => [`  ${pod.name}`, pod.node, ...cellsOf(pod)]),
    ]),
  ]).join('\n');
}

/** What is missing from the rates. */
export function caveatsOf({ unanswered, omittedPods }: TopView): string[] {
  const byCause = Map.groupBy(unanswered, ({ cause }) => cause);
  return [
    ...byCause.entries().map(([cause, nodes]) => `no rates from ${nodes.map(({ node }) => node).join(', ')}: ${cause}`),
    ...(omittedPods > 0
      ? [`the ${omittedPods} least busy rows of pods are left out; their groups' rates include them`]
      : []),
  ];
}
