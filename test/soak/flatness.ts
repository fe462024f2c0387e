/** Whether the processes that lived long enough to tell kept their memory and descriptors. */
import type { Life, Records } from './records.ts';

const MIB = 2 ** 20;
/** Histories fill in seconds, but V8 takes minutes to size its heap. A short run has to allow for the rest of that. */
const WARM_UP_MS = 120_000;
const MAX_GROWTH = { warmBytes: 16 * MIB, warmingBytes: 40 * MIB, descriptors: 2 };
const MIN_JUDGED_AGENTS = 2;

/** Garbage and passing pods only add, so a leak is what lifts the least value: from the first third of the samples to the last. */
function floors(samples: Life['samples'], key: string): number[] {
  const third = Math.ceil(samples.length / 3);
  return [samples.slice(0, third), samples.slice(-third)].map((part) => Math.min(...part.map((each) => each[key])));
}

export function checkFlatness({ lives, seconds }: Records) {
  const [findings, lines, judged] = [[], [], []];
  const warmUpMs = Math.min(WARM_UP_MS, (seconds * 1_000) / 3);
  const maxBytes = warmUpMs < WARM_UP_MS ? MAX_GROWTH.warmingBytes : MAX_GROWTH.warmBytes;
  for (const { name, samples } of lives) {
    const warm = samples.filter(({ atMs }) => atMs >= samples[0].atMs + warmUpMs);
    const spanMs = warm.at(-1)?.atMs - warm[0]?.atMs;
    if (!(spanMs >= (seconds * 1_000) / 3)) continue;
    const [bytes, descriptors] = [floors(warm, 'bytes'), floors(warm, 'descriptors')];
    const mebibytes = bytes.map((each) => (each / MIB).toFixed(1));
    const text = `${name} over ${Math.round(spanMs / 1_000)} s: ${mebibytes.join(' to ')} MiB, ${descriptors.join(' to ')} descriptors`;
    if (bytes[1] - bytes[0] > maxBytes) findings.push({ rule: 'memory', text });
    if (descriptors[1] - descriptors[0] > MAX_GROWTH.descriptors) findings.push({ rule: 'descriptors', text });
    lines.push(text);
    judged.push(name);
  }
  if (!judged.includes('operator') || judged.filter((name) => name !== 'operator').length < MIN_JUDGED_AGENTS)
    findings.push({ rule: 'vacuous', text: `too few processes lived long enough to be judged: [${judged}]` });
  return { findings, lines };
}
