/** Prints the tables on routes and detours of docs/simulator.md. ONLY=detours, summarising or idleFleet picks one. */
import { isMainThread } from 'node:worker_threads';
import { mean } from '../../sim/meter.ts';
import { parseTopology } from '../../sim/topology.ts';
import * as scenarios from '../support/routing-scenarios.ts';
import { hostMatrix } from '../support/topologies.ts';
import { all, readGraphs, readTopologies, runExperiments, table } from './experiments.ts';
import { serve } from './pool.ts';

const SCENARIOS = { ...scenarios };
const PAIRS = 400;

async function detours(simulate) {
  const given = readTopologies('.rtt');
  const matrices = given.length > 0 ? given : [{ name: 'generated', ...parseTopology('.rtt', hostMatrix(50, 1)) }];
  const rows = await all(matrices, async ({ name, ...matrix }) => {
    const run = await simulate(['detours', matrix, 1, PAIRS]);
    const against = (ms) => `${ms.toFixed(1)} ms (${(run.chosenMs / ms).toFixed(3)})`;
    const figures = [run.bestOfCandidatesMs, run.bestOfAllMs, run.directMs].map(against);
    return [
      name,
      run.candidates.toFixed(1),
      `${(100 * run.detoured).toFixed(0)}%`,
      `${run.chosenMs.toFixed(1)} ms`,
      ...figures,
    ];
  });
  return table(
    ['Hosts', 'Candidates', 'Detoured', 'Chosen', 'Best of the candidates', 'Best of all nodes', 'Direct'],
    rows,
  );
}

async function summarising(simulate) {
  const { stubs, others } = readGraphs();
  const cases = [['100 routers', stubs], ...others.map((graph) => [graph.name, [graph]])];
  const rows = await all(cases, async ([name, graphs]) => {
    const runs = await all(graphs, ({ edges }, index) => simulate(['summarising', edges, index + 1, 3, 12]));
    const figure = (key, digits) => mean(runs.map((run) => run[key])).toFixed(digits);
    return [name, figure('nodes', 0), figure('routes', 0), figure('stretch', 3), figure('p99', 2)];
  });
  return table(['Graph', 'Nodes', 'Routes a node', 'Mean stretch', '99th percentile'], rows);
}

async function idleFleet(simulate) {
  const rows = await all(
    [
      [3, 3],
      [1, 3],
    ],
    async ([regions, zones]) => {
      const run = await simulate(['idleFleet', 1, regions, zones, 1_000]);
      const spreads = ['nodeRoutes', 'summaries', 'links', 'kilobitsSent', 'kilobitsReceived'].map(
        (key) => `${run[key].mean.toFixed(0)} / ${run[key].max.toFixed(0)}`,
      );
      return [`${regions} × ${zones}`, run.allHoldTheirZone ? 'all' : 'NOT ALL', ...spreads];
    },
  );
  return table(
    [
      'Regions × zones',
      'Agents with exactly their zone',
      'Routes to nodes',
      'Summaries',
      'Links probed',
      'kbit/s sent',
      'kbit/s received',
    ],
    rows,
  );
}

if (isMainThread) await runExperiments(new URL(import.meta.url), [idleFleet, detours, summarising]);
else serve(([scenario, ...args]) => SCENARIOS[scenario](...args));
