import { createInterface } from 'node:readline';
import { expect, onTestFinished } from 'vitest';
import { until } from '../../support/until.ts';
import { ADDRESS } from './bed.ts';

export const NOTICE_PORT = 5999;

/** Runs a program in a pod until the test ends. Returns a list that grows by each line of JSON that it prints. */
export function linesOf(pod, command: string, ...args) {
  const child = pod.space.spawn(command, args.map(String), { stdio: ['ignore', 'pipe', 'inherit'] });
  onTestFinished(() => void child.kill('SIGKILL'));
  const lines = [];
  createInterface({ input: child.stdout }).on('line', (line) => lines.push(JSON.parse(line)));
  return lines;
}

/** Joins on the notice port, for `source` or any, and on the interface of the address `via`. The list gets every datagram, with its sender as `from`. */
export async function listenForNotices(pod, address = ADDRESS, source = '', ...via) {
  const program = new URL('notices-main.ts', import.meta.url).pathname;
  const lines = linesOf(pod, process.execPath, program, address, NOTICE_PORT, source, ...via);
  await until(() => expect(lines[0]).toBe('joined'));
  lines.shift();
  return lines;
}

export const gapNotice = (cause: string, layer: string | null, missed: number | null, from = '192.0.0.8 0') => ({
  ...{ version: 1, type: 'gap', cause, layer, missed },
  from,
});

export const missedIn = (notices) => notices.reduce((sum, { missed }) => sum + (missed ?? Number.NaN), 0);
