import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseTopology } from '../../sim/topology.ts';
import { transitStub } from '../support/topologies.ts';
import { startPool } from './pool.ts';

export const table = (head, rows) =>
  `${[head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n')}\n`;
export const all = (items, action) => Promise.all(items.map(action));

/** The files of that kind in the folder that `TOPOLOGIES` names. */
export function readTopologies(extension: string) {
  const folder = process.env.TOPOLOGIES;
  const files = folder ? readdirSync(folder).filter((file) => file.endsWith(extension)) : [];
  return files.sort().map((file) => ({
    name: basename(file, extension),
    ...parseTopology(file, readFileSync(join(folder, file), 'utf8')),
  }));
}

/** The transit-stub graphs of 100 routers, given or else generated, and all other graphs. */
export function readGraphs() {
  const { stubs, others = [] } = Object.groupBy(readTopologies('.edges'), ({ name }) =>
    name.startsWith('transit-stub-100') ? 'stubs' : 'others',
  );
  const generated = (seed) => ({ name: `generated-${seed}`, ...parseTopology('.edges', transitStub(seed)) });
  return { stubs: stubs ?? [1, 2, 3, 4, 5].map(generated), others };
}

/** Each experiment is given a function that runs a scenario in a worker of `module`, and returns its table. */
export async function runExperiments(module: URL, experiments) {
  const simulate = startPool(module);
  const chosen = experiments.filter(({ name }) => process.env.ONLY?.split(',').includes(name) ?? true);
  await all(chosen, async (experiment) => console.log(`${experiment.name}\n\n${await experiment(simulate)}`));
}
