/** Runs RUNS seeds of the campaign from SEED on, with every fifth also for a redundant group and every tenth against the promises of delivery, and names those that fail. */
import { isMainThread } from 'node:worker_threads';
import { campaign } from '../support/campaign.ts';
import { promises } from '../support/promises.ts';
import { serve, startPool } from './pool.ts';

function failureOf(seed: number) {
  try {
    campaign(seed);
    if (seed % 5 === 1) campaign(seed, true);
    if (seed % 10 === 0) promises(seed);
    if (seed % 49 === 0) promises(seed, true);
  } catch (error) {
    return error.code === 'ERR_ASSERTION' ? error.message.split('\n')[0] : error.stack;
  }
}

if (isMainThread) {
  const [first, runs] = [Number(process.env.SEED ?? 1), Number(process.env.RUNS ?? 10_000)];
  const attempt = startPool(new URL(import.meta.url));
  const failures = await Promise.all(
    Array.from({ length: runs }, async (_, index) => {
      const failure = await attempt(first + index);
      if (failure) console.log(`SEED=${first + index} RUNS=1: ${failure}`);
      if ((index + 1) % 1_000 === 0) console.error(`${index + 1} of ${runs}`);
      return failure;
    }),
  );
  const failed = failures.filter(Boolean).length;
  console.log(`${runs - failed} passed, ${failed} failed`);
  process.exitCode = failed > 0 ? 1 : 0;
} else {
  serve(failureOf);
}
