import assert from 'node:assert/strict';
import { runInNewContext } from 'node:vm';
import { type Random, randomFrom } from '../../sim/random.ts';

export interface Target {
  name: string;
  /** How many rounds the unit suite plays. */
  quickRounds: number;
  /** Throws on a finding. It depends on nothing but `random`, so its seed replays it. `note` counts what it has reached. */
  round(random: Random, note: (what: string) => void): void;
}

/** By the wall clock, so it leaves room for a busy machine. */
const HANG_MS = 120_000;
const MAX_BUFFER_GROWTH_BYTES = 512 * 2 ** 20;

export const replayOf = (name: string, seed: number) => `SEED=${seed} TARGET=${name} DURATION=0 node test/fuzz/main.ts`;

/** Only `vm` can interrupt a loop that never ends. */
export function play(target: Target, seed: number, reached = new Map<string, number>(), hangMs = HANG_MS) {
  const note = (what) => void reached.set(what, (reached.get(what) ?? 0) + 1);
  const before = process.memoryUsage().arrayBuffers;
  try {
    runInNewContext('round()', { round: () => target.round(randomFrom(seed), note) }, { timeout: hangMs });
    const growth = process.memoryUsage().arrayBuffers - before;
    assert.ok(growth < MAX_BUFFER_GROWTH_BYTES, `buffers have grown by ${growth} bytes`);
  } catch (cause) {
    throw new Error(`${cause.message}\nreplay: ${replayOf(target.name, seed)}`, { cause });
  }
}

/** Runs `work` with these properties in place of the object's own. */
export function replacing(object, replacements, work) {
  const originals = Object.fromEntries(Object.keys(replacements).map((name) => [name, object[name]]));
  Object.assign(object, replacements);
  try {
    return work();
  } finally {
    Object.assign(object, originals);
  }
}
