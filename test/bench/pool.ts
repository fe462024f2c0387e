import { availableParallelism } from 'node:os';
import { parentPort, Worker } from 'node:worker_threads';

/** Runs `module` on every core, and returns a function that has one of them do a job. */
export function startPool(module: URL) {
  const waiting = [];
  const idle = Array.from(
    { length: availableParallelism() },
    () => new Worker(module, { resourceLimits: { maxOldGenerationSizeMb: 8_192 } }),
  );
  const dispatch = () => {
    while (idle.length > 0 && waiting.length > 0) {
      const [worker, { job, resolve }] = [idle.pop(), waiting.shift()];
      worker.once('message', (result) => {
        idle.push(worker);
        resolve(result);
        dispatch();
      });
      worker.ref();
      worker.postMessage(job);
    }
    for (const worker of idle) worker.unref();
  };
  return (job) =>
    new Promise((resolve) => {
      waiting.push({ job, resolve });
      dispatch();
    });
}

export function serve(work) {
  parentPort.on('message', (job) => parentPort.postMessage(work(job)));
}
