/**
 * `make bench-changes`: how long a change holds up forwarding on a node with 2,000 groups and 100 pods. See docs/performance.md.
 * ROUNDS sets how often each change is made, ONLY is a pattern for the layouts' names, and AGENT is the command of another build.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { table } from '../../cli/render/text.ts';
import { GROVECAST } from '../../fleet/fleet.ts';
import { Bed, fleetUnavailable } from '../fleet/bed/bed.ts';
import { group, overlayFleet, selecting } from '../support/manifests.ts';
import { nowMs, until } from './speed/clock.ts';
import { addressesOf, median, range } from './speed/work.ts';

const [GROUPS, PODS] = [2_000, 100];
/** So every group has a receiver. It is also the most that the kernel joins for `autojoin`. */
const JOINS = GROUPS / PODS;
/** How many groups each pod has joined, in the first and the second half of a run. */
const PHASES = [1, JOINS];
const LAYOUTS = { '20 namespaces': 20, 'one namespace': 1 };
const ROUNDS = Number(process.env.ROUNDS || 3);
/** For what follows a change: the report, the state files and the pods' answers to queries. */
const AFTERMATH_MS = 300;
const LISTENS = { listens: 'yes' };
const ADDRESSES = addressesOf(GROUPS + PHASES.length * ROUNDS);

/** The node `a1` is measured. A pod on `a0` sends to one of its pods throughout. */
async function startNode(bed: Bed, namespaces: number) {
  const namespaceOf = (index: number) => `team-${Math.floor(index / JOINS) % namespaces}`;
  const groupAt = (index: number) =>
    group(`${namespaceOf(index)}/feed-${index}`, { address: ADDRESSES[index], receivers: selecting(LISTENS) });
  const addPod = (name: string, place: number, options = {}) =>
    bed.pod(`${namespaceOf(place * JOINS)}/${name}`, 'a1', { labels: LISTENS, ...options });
  const joinGroups = (pod, place: number, joins = range(JOINS)) =>
    pod.space.ip(...joins.map((n) => `address add ${ADDRESSES[place * JOINS + n]}/32 dev eth0 autojoin`));
  let joined = 0;
  const joinUpTo = async (count: number) => {
    for (const [place, pod] of pods.entries()) await joinGroups(pod, place, range(count).slice(joined));
    joined = count;
    await until(async () => {
      const { groups } = await bed.query('status');
      const served = groups.filter(({ receivers, tree }) => receivers > 0 && tree.every(({ attached }) => attached));
      if (served.length < count * PODS)
        throw new Error(`only ${served.length} groups are served\n${bed.fleet.diagnostics()}`);
    });
  };

  const fleet = overlayFleet('default', { limits: { namespaceGroups: GROUPS + PHASES.length * ROUNDS } });
  const manifests = [fleet, ...range(GROUPS).map(groupAt)].map((object) => JSON.stringify(object));
  writeFileSync(join(bed.fleet.manifests, 'groups.yaml'), `${manifests.join('\n---\n')}\n`);
  const pods = [];
  for (const place of range(PODS)) pods.push(await addPod(`pod-${place}`, place));
  const sender = await bed.pod(`${namespaceOf(0)}/sender`, 'a0');

  const [command, meterFile] = ['agent', 'meter.json'].map((name) => join(bed.fleet.folder, name));
  const meter = `METER_FILE=${meterFile} NODE_OPTIONS=--import=${new URL('changes/meter.ts', import.meta.url)}`;
  writeFileSync(command, `#!/bin/sh\n${meter} exec ${process.env.AGENT ?? GROVECAST} "$@"\n`, { mode: 0o755 });
  bed.start({ commands: { a1: command } });
  const receiver = await pods[0].join(ADDRESSES[0]);
  const stream = await sender.stream({ group: ADDRESSES[0], perSecond: 1_000, count: 2 ** 30 });
  await until(async () => {
    if ((await receiver.tally()).count === 0) throw new Error('the stream does not arrive');
  });
  const readMeter = () => {
    bed.fleet.process('a1').kill('SIGUSR2');
    return until(() => JSON.parse(readFileSync(meterFile, 'utf8')));
  };
  return { pods, groupAt, addPod, joinGroups, joinUpTo, stream, receiver, readMeter };
}

/** By name, in the order of a round. */
function changesOf(bed: Bed, { pods, groupAt, addPod, joinGroups }) {
  const configs = () => bed.fleet.log('a1').split('"configured"').length;
  const reconfigure = async (edit: () => void) => {
    const before = configs();
    edit();
    await until(() => {
      if (configs() === before) throw new Error(`no config has come\n${bed.fleet.diagnostics()}`);
    });
  };
  let newcomer = pods[0];
  return {
    Nothing: () => sleep(AFTERMATH_MS),
    'A pod comes and joins': async (round: number) => {
      newcomer = await addPod(`new-${round}`, round % PODS, { declared: false, address: '10.244.0.250' });
      await reconfigure(() => bed.apply(newcomer.object));
      await joinGroups(newcomer, round % PODS);
    },
    "A pod's labels change and change back": async (round: number) => {
      const { object } = pods[1 + (round % (PODS - 1))];
      for (const labels of [{}, LISTENS])
        await reconfigure(() => bed.apply({ ...object, metadata: { ...object.metadata, labels } }));
    },
    'A pod goes': async () => {
      await bed.fleet.network.removePod(newcomer);
      await reconfigure(() => bed.remove(newcomer.object));
    },
    'Another link comes and goes': async () => {
      await bed.nodes.a1.space.ip('link add other up type bridge');
      await bed.nodes.a1.space.ip('link delete other');
    },
    'A group is added': (round: number) => reconfigure(() => bed.apply(groupAt(GROUPS + round))),
  };
}

async function measure(layout: string, namespaces: number) {
  const bed = await Bed.create(['a0', 'a1'], { cni: 'bridge' });
  await using _ = { [Symbol.asyncDispose]: () => bed.fleet.destroy() };
  const node = await startNode(bed, namespaces);
  const changes = Object.entries(changesOf(bed, node));
  const periods = [];
  for (const [phase, joins] of PHASES.entries()) {
    await node.joinUpTo(joins);
    for (const round of range(ROUNDS)) {
      for (const [name, change] of changes) {
        const fromMs = nowMs();
        await change(phase * ROUNDS + round);
        await sleep(AFTERMATH_MS);
        periods.push({ name, joined: String(joins * PODS), fromMs, toMs: nowMs() });
      }
    }
  }
  const sent = await node.stream.stop();
  const passes = await node.readMeter();
  console.error(`${layout}: ${(await node.receiver.tally()).missing} of ${sent} datagrams lost`);
  return Object.values(Object.groupBy(periods, ({ name, joined }) => `${name} ${joined}`)).map((own) => {
    const during = own.map(({ fromMs, toMs }) => passes.filter(([atMs]) => atMs > fromMs && atMs <= toMs));
    const figures = [1, 2, 3].flatMap((column) => {
      const longest = during.map((rows) => Math.max(0, ...rows.map((row) => row[column])));
      return [median(longest), Math.max(...longest)];
    });
    return [layout, own[0].joined, own[0].name, ...figures.map((ms) => ms.toFixed(1))];
  });
}

if (fleetUnavailable()) throw new Error(fleetUnavailable());
const rows = [
  [
    'Pods in',
    'Joined',
    'Change',
    'Median ms',
    'Worst ms',
    'Own median ms',
    'Own worst ms',
    'Without GC, median',
    'Worst',
  ],
];
for (const [layout, namespaces] of Object.entries(LAYOUTS))
  if (new RegExp(process.env.ONLY ?? '').test(layout)) rows.push(...(await measure(layout, namespaces)));
console.log(table(rows).join('\n'));
