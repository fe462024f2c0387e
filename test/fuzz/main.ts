/**
 * Plays rounds of each target until its share of DURATION seconds is over, and at least one. TARGET names one of them.
 * The rounds have the seeds from SEED on. They run in a worker, so that one which exhausts the heap can still be named.
 */
import { once } from 'node:events';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { play, replayOf } from './harness.ts';
import { TARGETS } from './targets.ts';

const HEAP_MB = 1_024;

function work({ name, seed, durationMs, progress }) {
  const [target, reached] = [TARGETS.find((each) => each.name === name), new Map()];
  const endMs = performance.now() + durationMs;
  const next = () => {
    play(target, seed + progress[0], reached);
    progress[0]++;
    if (performance.now() < endMs) setImmediate(next);
    else parentPort.postMessage(reached);
  };
  next();
}

async function supervise(name: string, seed: number, durationMs: number) {
  const progress = new Uint32Array(new SharedArrayBuffer(4));
  const worker = new Worker(import.meta.filename, {
    workerData: { name, seed, durationMs, progress },
    resourceLimits: { maxOldGenerationSizeMb: HEAP_MB },
  });
  try {
    const [reached] = await once(worker, 'message');
    const counts = [...reached].sort().map(([what, count]) => `${what} ${count}`);
    console.log(`${name}: ${progress[0]} rounds passed (${counts.join(', ')})`);
  } catch (error) {
    console.error(`${name} failed:`, error.cause ?? error, `\nreplay: ${replayOf(name, seed + progress[0])}`);
    process.exitCode = 1;
  }
  await worker.terminate();
}

async function main() {
  const { SEED } = await import('../support/seed.ts');
  const { TARGET, DURATION } = process.env;
  const seconds = Number(DURATION || 300);
  const names = TARGETS.map(({ name }) => name);
  const chosen = names.filter((name) => !TARGET || name === TARGET);
  if (chosen.length === 0 || !(seconds >= 0) || !Number.isInteger(SEED)) {
    console.error(`SEED must be an integer, DURATION a number of seconds, and TARGET one of ${names.join(', ')}`);
    process.exit(2);
  }
  for (const name of chosen) await supervise(name, SEED, (1_000 * seconds) / chosen.length);
}

if (isMainThread) await main();
else work(workerData);
