/** The experiments at a fixed rate. */
import { setTimeout as sleep } from 'node:timers/promises';
import { cpuMsOf, memoryOf, nowMs } from './clock.ts';
import { RIGS, startFleet, startLoads, withoutOffload, withRig } from './rigs.ts';
import { trial, warmUp, wholeTrial } from './trial.ts';
import { addressesOf, groupsOf, nodesIn, SIZES, sum } from './work.ts';

const TIMED = { perSecond: 10_000, seconds: 2, isTimed: true };
const COUNTED = { perSecond: 2_000, seconds: 2, isTimed: true };
const SPREAD = { size: SIZES[0], perSecond: 20_000, seconds: 3 };
/** An idle agent's compiler is busy for about a minute. */
const IDLE_MS = { first: 45_000, again: 6_000, measured: 8_000 };

async function startTimed(contender: string) {
  const rig = await RIGS[contender](nodesIn('a', 1), { isPrompt: true });
  await warmUp(rig, SIZES[0], TIMED.perSecond);
  for (const size of SIZES) await trial(rig, { ...TIMED, size });
  return rig;
}

export const latency = (contender: string, { note }) =>
  withRig(
    `latency ${contender}`,
    () => startTimed(contender),
    async (rig) => {
      await warmUp(rig, SIZES[0], TIMED.perSecond);
      for (const size of SIZES) {
        const { count } = await trial(rig, { ...TIMED, size });
        const delays = (await rig.receivers[0].order('delays')).sort((a, b) => a - b);
        for (const percentile of [50, 99])
          note(`${size} p${percentile}Us`, 1_000 * (delays[(count * percentile) / 100] ?? Number.POSITIVE_INFINITY));
      }
    },
  );

/** Counts IP bytes on the switch, so all that agents say to each other is included. */
async function startCounted(contender: string) {
  const rig = await withoutOffload(await RIGS[contender](nodesIn('abc', 8), { senders: 1, drainMs: 50 }));
  const { core } = rig.network;
  const zones = Object.values(Object.groupBy(rig.nodes, ({ name }) => name[0])).map(
    (nodes) => `{ ${nodes.map(({ address }) => address)} }`,
  );
  const rules = [
    `ip saddr ${rig.nodes[0].address} counter`,
    ...zones.map((zone) => `ip saddr ${zone} ip daddr != ${zone} counter`),
  ];
  const input = `table bridge tolls { chain forward { type filter hook forward priority 0; ${rules.join('; ')}; }; }`;
  await core.run('nft', ['-f', '-'], { input });
  const counters = async () =>
    [...(await core.run('nft', ['list', 'table', 'bridge', 'tolls'])).matchAll(/bytes (\d+)/g)].map(([, n]) => +n);
  return { ...rig, counters };
}

export const bytes = (contender: string, { note }) =>
  withRig(
    `bytes ${contender}`,
    () => startCounted(contender),
    async (rig) => {
      // So many agents leave the machine no time to spare, and lateness does not matter here.
      await warmUp(rig, SIZES[0], 200);
      await wholeTrial(rig, { ...COUNTED, size: SIZES[0], perSecond: 1_000 });
      for (const size of SIZES) {
        const { count, counted } = await wholeTrial(rig, { ...COUNTED, size });
        note(`${size} sent`, counted[0] / count);
        note(`${size} crossing`, sum(counted.slice(1)) / count);
      }
    },
  );

/** Two nodes, and pods at `places`. The first sends to one group after another, and the others have joined them all. */
async function startGroups(count: number, places: string[], options = {}) {
  const fleet = await startFleet(['a0', 'a1'], groupsOf(count), places);
  const spaces = fleet.pods.map(({ space }) => space);
  const loads = await startLoads(spaces, { way: 'socket', addresses: addressesOf(count), senders: 1, ...options });
  await fleet.expectJoined(loads.receivers.length);
  return { ...fleet, ...loads };
}

export const groups = (count: string, { note }) =>
  withRig(
    `groups ${count}`,
    () => startGroups(+count, ['a0', 'a1']),
    async (rig) => {
      await warmUp(rig, SPREAD.size, SPREAD.perSecond);
      await trial(rig, SPREAD);
      const { count: packets, cpuMs } = await wholeTrial(rig, SPREAD);
      note('packetUs', (1_000 * (cpuMs.a0 + cpuMs.a1)) / packets);
    },
  );

/** Both nodes are on every group's tree. */
async function startIdle(count: number) {
  const rig = await startGroups(count, ['a0', 'a1', 'a0'], { isPrompt: true });
  await sleep(IDLE_MS.first);
  return rig;
}

export const idle = (count: string, { note }) =>
  withRig(
    `idle ${count}`,
    () => startIdle(+count),
    async ({ processes }) => {
      const agents = Object.values(processes);
      await sleep(IDLE_MS.again);
      const [fromMs, before] = [nowMs(), agents.map(cpuMsOf)];
      await sleep(IDLE_MS.measured);
      note(
        'percent',
        Math.max(...agents.map((pid, index) => (100 * (cpuMsOf(pid) - before[index])) / (nowMs() - fromMs))),
      );
      note('mb', Math.max(...agents.map((pid) => memoryOf(pid, 'VmRSS'))));
      note('ownMb', Math.max(...agents.map((pid) => memoryOf(pid, 'RssAnon'))));
    },
  );

/** Each of ten pods takes all ten channels, each with a socket of the default size. */
export async function video(_: string, { note }) {
  const [channels, size, seconds] = [10, SIZES[0], 60];
  const options = { bufferBytes: undefined, socketEach: true };
  await using rig = await startGroups(channels, ['a0', ...Array(10).fill('a1')], options);
  const perSecond = (channels * 10e6) / (8 * size);
  await warmUp(rig, size, perSecond);
  const { count, deliveries, cpuMs } = await trial(rig, { size, perSecond, seconds });
  note('lost', count * rig.receivers.length - deliveries);
  note('agentPercent', cpuMs.a1 / (10 * seconds));
}
