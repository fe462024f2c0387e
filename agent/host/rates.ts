import { setTimeout as sleep } from 'node:timers/promises';
import { addRates, busiestFirst, noRates, RATE_WINDOW_MS, type Rates, type RatesReply } from '../../bus/counters.ts';
import { type DropCounts, type GroupCounters, nameOf, Volume } from '../ports/counters/group-counters.ts';
import type { PodGroupCounters } from '../ports/groups/pod-counters.ts';
import type { DataPlane } from './data-plane.ts';

const MAX_PODS = 1_000;
const NOTHING = new Volume();

type Plane = Pick<DataPlane, 'ports' | 'groupCounters'>;
type GroupRates = RatesReply['groups'][number];

interface Reading {
  sent: Volume;
  delivered: Volume;
  drops: DropCounts;
}

const NO_READING: Reading = { sent: NOTHING, delivered: NOTHING, drops: {} };

const copyOf = ({ packets, bytes }: Volume): Volume => ({ packets, bytes });

interface Sample {
  atMs: number;
  groups: Map<GroupCounters, Reading & { namespace: string; name: string }>;
  pods: Map<PodGroupCounters, Reading & { isMember: boolean }>;
}

function sample({ ports, groupCounters }: Plane, wanted: string | undefined): Sample {
  const { groups, pods }: Omit<Sample, 'atMs'> = { groups: new Map(), pods: new Map() };
  for (const row of groupCounters.all()) {
    const { namespace, name = '' } = nameOf(row, ports.groups.byId) ?? {};
    if (namespace === undefined || (wanted ?? namespace) !== namespace) continue;
    groups.set(row, {
      namespace,
      name,
      sent: copyOf(row.sent),
      delivered: copyOf(row.delivered),
      drops: { ...row.drops },
    });
  }
  for (const veth of ports.veths.all()) {
    for (const [group, counters] of veth.counters.all()) {
      const { row, direction, member, drops } = counters;
      if (!groups.has(row)) continue;
      const isMember = (direction === 'sent' ? group.sentAtMs : group.receivers).has(member);
      pods.set(counters, { ...NO_READING, [direction]: copyOf(counters), drops: { ...drops }, isMember });
    }
  }
  return { atMs: performance.now(), groups, pods };
}

function ratesBetween(before: Reading, after: Reading, seconds: number): Rates {
  const rateOf = (direction: 'sent' | 'delivered'): Rates['sent'] => ({
    packetsPerSecond: (after[direction].packets - before[direction].packets) / seconds,
    bitsPerSecond: (8 * (after[direction].bytes - before[direction].bytes)) / seconds,
  });
  const drops = Object.entries(after.drops)
    .map(([reason, count]) => [reason, (count - (before.drops[reason as keyof DropCounts] ?? 0)) / seconds] as const)
    .filter(([, perSecond]) => perSecond > 0);
  return { sent: rateOf('sent'), delivered: rateOf('delivered'), dropsPerSecond: Object.fromEntries(drops) };
}

/** Reads the counters twice, for `top`. A pod is listed if it has joined, has sent lately, or is losing packets. */
export async function measureRates(plane: Plane, namespace: string | undefined): Promise<RatesReply> {
  const before = sample(plane, namespace);
  await sleep(RATE_WINDOW_MS);
  const after = sample(plane, namespace);
  const seconds = (after.atMs - before.atMs) / 1_000;

  const groups = new Map<GroupCounters, GroupRates>();
  for (const [row, reading] of after.groups) {
    const rates = ratesBetween(before.groups.get(row) ?? NO_READING, reading, seconds);
    groups.set(row, { namespace: reading.namespace, name: reading.name, ...rates, pods: [] });
  }
  const pods = new Map<string, Rates & { name: string; row: GroupCounters }>();
  for (const [counters, reading] of after.pods) {
    const rates = ratesBetween(before.pods.get(counters) ?? NO_READING, reading, seconds);
    if (!reading.isMember && busiestFirst(rates, noRates()) === 0) continue;
    const { row, member } = counters;
    const key = `${row.row} ${member}`;
    const pod = pods.get(key) ?? { name: member.slice(member.indexOf('/') + 1), row, ...noRates() };
    addRates(pod, rates);
    pods.set(key, pod);
  }
  const listed = [...pods.values()].sort(busiestFirst).slice(0, MAX_PODS);
  for (const { row, ...pod } of listed) groups.get(row)?.pods.push(pod);
  return { version: 1, groups: [...groups.values()], omittedPods: pods.size - listed.length };
}
