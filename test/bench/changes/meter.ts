/**
 * For `--import`: measures how long each pass of the event loop keeps the main thread from polling its sockets again.
 * SIGUSR2 writes the passes to the file that METER_FILE names, as rows of `[endedAtMs, clockMs, ownMs, withoutCollectionsMs]`.
 */
import { openSync, readSync, renameSync, writeFileSync } from 'node:fs';
import koffi from 'koffi';
import { nowMs } from '../speed/clock.ts';

const CLOCK_THREAD_CPUTIME_ID = 3;
/** Shorter passes are not kept, so that the meter adds little to the heap. */
const LEAST_MS = 0.2;

const clockGettime = koffi.load(null).func('int clock_gettime(int, void *)');
const [time, text] = [new Uint32Array(4), Buffer.alloc(64)];
const schedstat = openSync('/proc/thread-self/schedstat', 'r');
const passes: number[] = [];

/** When each garbage collection began, and how long it took. */
const collections: number[] = [];
const originMs = nowMs() - performance.now();
new PerformanceObserver((list) => {
  for (const { startTime, duration } of list.getEntries()) collections.push(originMs + startTime, duration);
}).observe({ entryTypes: ['gc'] });

function read() {
  clockGettime(CLOCK_THREAD_CPUTIME_ID, time);
  const [, waitedNs] = text.toString('latin1', 0, readSync(schedstat, text, 0, text.length, 0)).split(' ');
  return {
    atMs: nowMs(),
    busyMs: nowMs() - performance.nodeTiming.idleTime,
    cpuMs: time[0] * 1e3 + time[2] / 1e6,
    waitedMs: Number(waitedNs) / 1e6,
  };
}

let last = read();
setInterval(() => {
  const next = read();
  const clockMs = next.busyMs - last.busyMs;
  // The wait for a core after a wake-up is also in the idle time, so taking both away can leave too little.
  const ownMs = Math.max(clockMs - (next.waitedMs - last.waitedMs), next.cpuMs - last.cpuMs);
  if (clockMs >= LEAST_MS) passes.push(last.atMs, next.atMs, clockMs, Math.min(ownMs, clockMs));
  last = next;
}, 1).unref();

process.on('SIGUSR2', () => {
  const rows = Array.from({ length: passes.length / 4 }, (_, row) => {
    const [fromMs, toMs, clockMs, ownMs] = passes.slice(4 * row, 4 * row + 4);
    let collectingMs = 0;
    for (let at = 0; at < collections.length; at += 2)
      if (collections[at] > fromMs && collections[at] <= toMs) collectingMs += collections[at + 1];
    return [toMs, clockMs, ownMs, Math.max(ownMs - collectingMs, 0)];
  });
  writeFileSync(`${process.env.METER_FILE}.new`, JSON.stringify(rows));
  renameSync(`${process.env.METER_FILE}.new`, process.env.METER_FILE);
});
