/** The experiments that drive a rig to its limit. */
import { memoryOf } from './clock.ts';
import { RIGS, withRig } from './rigs.ts';
import { highestLossless, warmUp, wholeTrial } from './trial.ts';
import { nodesIn, SIZES, sum } from './work.ts';

const STEP = 1.1;
const STRIDE = 1.3;
const MODERATE = { size: SIZES[0], perSecond: 5_000, seconds: 1.5 };

/** Brings a new rig to its limit in long strides. Returns the best trial for each size. */
async function breakIn(rig) {
  const best = {};
  let from = 9_000;
  for (const perSecond of [1_000, 3_000, 6_000]) await warmUp(rig, SIZES[0], perSecond);
  for (const size of SIZES) {
    best[size] = await highestLossless(rig, size, from, STRIDE);
    from = STRIDE * best[size].perSecond;
  }
  return best;
}

function noteTrial(size: number, { perSecond, count, deliveries, cpuMs, ms, relays }, rig, note) {
  const usOf = (names: string[]) => 1_000 * sum(names.map((name) => cpuMs[name]));
  const senders = Object.keys(cpuMs).filter((name) => name.startsWith('sender'));
  const copies = sum(Object.values(relays));
  note(`${size} perSecond`, perSecond);
  note(`${size} machineUs`, usOf(['machine']) / deliveries);
  note(`${size} sendersUs`, usOf(senders) / deliveries);
  note(`${size} betweenUs`, usOf(Object.keys(rig.processes)) / deliveries);
  note(`${size} receiversUs`, usOf(['receivers']) / deliveries);
  note(`${size} senderPercent`, (100 * Math.max(...senders.map((name) => cpuMs[name]))) / ms);
  if (copies === 0) return;
  note(`${size} relayUs`, usOf(Object.keys(relays)) / (count * copies));
  note(`${size} relayCopies`, copies / Object.keys(relays).length);
  note(`${size} relayPercent`, usOf(Object.keys(relays)) / (10 * ms * Object.keys(relays).length));
}

export const rate = (contender: string, { note }) =>
  withRig(
    `rate ${contender}`,
    () => RIGS[contender](nodesIn('a', 8)),
    async (rig) => {
      rig.best ??= await breakIn(rig);
      await warmUp(rig, MODERATE.size, MODERATE.perSecond);
      const { cpuMs, deliveries } = await wholeTrial(rig, MODERATE);
      note(`${MODERATE.size} moderateUs`, (1_000 * cpuMs.machine) / deliveries);
      for (const size of SIZES) {
        rig.best[size] = await highestLossless(rig, size, rig.best[size].perSecond / STEP, STEP);
        noteTrial(size, rig.best[size], rig, note);
      }
      if (rig.bed) note('peakMb', Math.max(...Object.values(rig.processes).map((pid) => memoryOf(pid, 'VmHWM'))));
    },
  );

/** One relay makes all eight copies, as the broker does. The tree would not keep that shape through a freeze. */
export async function relay(contender: string, { note }) {
  for (let tries = 0; tries < 10; tries++) {
    await using rig = await RIGS[contender](nodesIn('a', 8));
    const isStar = (relays) => String(Object.values(relays)) === '8';
    await warmUp(rig, SIZES[0], 500);
    const best = isStar(await rig.relays()) && (await breakIn(rig));
    if (!best || !SIZES.every((size) => isStar(best[size].relays))) continue;
    for (const size of SIZES) noteTrial(size, best[size], rig, note);
    return;
  }
  throw new Error('no tree had a single relay');
}
