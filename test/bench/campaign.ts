/** Runs RUNS seeds of the campaign from SEED on, on every core, and names those that fail. */
import { availableParallelism } from 'node:os';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { campaign } from '../support/campaign.ts';

if (isMainThread) {
  const [first, runs] = [Number(process.env.SEED ?? 1), Number(process.env.RUNS ?? 10_000)];
  const step = availableParallelism();
  const tally = { passed: 0, failed: 0 };
  for (let offset = 0; offset < step; offset++) {
    const worker = new Worker(new URL(import.meta.url), {
      workerData: { first: first + offset, end: first + runs, step },
    });
    worker.on('message', ({ seed, failure }) => {
      tally[failure ? 'failed' : 'passed']++;
      if (failure) console.log(`SEED=${seed} RUNS=1: ${failure}`);
      if ((tally.passed + tally.failed) % 1_000 === 0) console.error(`${tally.passed + tally.failed} of ${runs}`);
    });
  }
  process.on('exit', () => {
    console.log(`${tally.passed} passed, ${tally.failed} failed`);
    if (tally.passed !== runs) process.exitCode = 1;
  });
} else {
  for (let seed = workerData.first; seed < workerData.end; seed += workerData.step) {
    try {
      campaign(seed);
      parentPort.postMessage({ seed });
    } catch (error) {
      parentPort.postMessage({
        seed,
        failure: error.code === 'ERR_ASSERTION' ? error.message.split('\n')[0] : error.stack,
      });
    }
  }
}
