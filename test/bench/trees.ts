/** Prints the tables of docs/simulator.md, and writes its plots to build/plots. ONLY=clusters, jannotti, yoid or crowd picks one. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { isMainThread } from 'node:worker_threads';
import { mean } from '../../sim/meter.ts';
import * as scenarios from '../support/scenarios.ts';
import { all, readGraphs, runExperiments, table } from './experiments.ts';
import { plot } from './plot.ts';
import { serve } from './pool.ts';

const SCENARIOS = { ...scenarios };
const SIZES = [10, 25, 50, 100];
const CLUSTERS = [
  { nodes: 10, seeds: [1, 2, 3, 4, 5] },
  { nodes: 30, seeds: [1, 2, 3] },
  { nodes: 100, seeds: [1, 2, 3] },
  { nodes: 300, seeds: [1] },
  { nodes: 1_000, seeds: [1] },
];
const SETUPS = {
  'Every router': { enabled: 'all' },
  'By role: transit routers': { enabled: 'transit*', needsRoles: true },
  'By role: border routers': { enabled: 'border', needsRoles: true },
  'The 10% of highest fan-out': { enabled: 'fanout:10%' },
  'The best 10% for these members': { enabled: 'best:10%' },
  'Every router, painting alone': { enabled: 'all', reflection: false },
  'Every router, reflection alone': { enabled: 'all', painting: false },
  Neither: { enabled: 'none' },
};

function save(name: string, ...panels) {
  mkdirSync('build/plots', { recursive: true });
  writeFileSync(`build/plots/${name}.svg`, plot(...panels));
}

/** Each cell is the mean, the 95th percentile and the worst receiver: the first two averaged over the seeds, the last of any. */
async function clusters(simulate) {
  const cell = (spreads, digits) =>
    [
      mean(spreads.map((spread) => spread.mean)).toFixed(digits),
      mean(spreads.map(({ p95 }) => p95)).toFixed(1),
      Math.max(...spreads.map(({ max }) => max)).toFixed(digits - 1),
    ].join(' / ');
  const rows = await all(CLUSTERS, async ({ nodes, seeds }) => {
    const runs = await all(seeds, (seed) => simulate(['cluster', nodes, seed]));
    const of = (field) => runs.map((run) => run[field]);
    return [
      nodes,
      seeds.length,
      cell(of('hops'), 1),
      cell(of('receiverLatencyMs'), 2),
      mean(of('unicastMs')).toFixed(2),
      `${100 * Math.max(...of('timeline').flatMap((windows) => windows.map(({ worstLoss }) => worstLoss)))}%`,
      (mean(of('controlBitsPerSecond').map((spread) => spread.mean)) / 1_000).toFixed(0),
    ];
  });
  return table(['Nodes', 'Seeds', 'Hops', 'Delay, ms', 'Unicast, mean', 'Worst loss', 'Control kbit/s'], rows);
}

async function jannotti(simulate) {
  const { stubs, others } = readGraphs();
  const over = async (graphs, options) => {
    const runs = await all(graphs, ({ edges }, index) => simulate(['jannotti', edges, index + 1, options]));
    return Object.fromEntries(['linkUse', 'stress', 'stretch'].map((key) => [key, mean(runs.map((run) => run[key]))]));
  };
  const maps = others.filter(({ name }) => name.startsWith('isp'));
  const columns = [
    ...SIZES.map((members) => [`${members} members`, stubs, members]),
    ...maps.map((map) => [`${map.name}, 50`, [map], 50]),
  ];
  const rows = await all(Object.entries(SETUPS), async ([name, { needsRoles, ...options }]) => {
    const cells = await all(columns, ([, graphs, members]) =>
      needsRoles && graphs !== stubs ? undefined : over(graphs, { ...options, members }),
    );
    return [
      name,
      ...cells.map((cell) =>
        Object.values(cell ?? {})
          .map((value) => value.toFixed(2))
          .join(' / '),
      ),
    ];
  });
  const shares = [0, 5, 10, 20, 30, 50, 75, 100];
  const curves = await all(
    [
      ['both, best placed', 'best'],
      ['both, at random', 'random'],
      ['painting alone', 'random', { reflection: false }],
      ['reflection alone', 'random', { painting: false }],
    ],
    async ([name, how, options]) => ({
      name,
      runs: await all(shares, (share) => over(stubs, { members: 50, enabled: `${how}:${share}%`, ...options })),
    }),
  );
  const panel = (title, key, label, ticks) => ({
    title,
    x: { label: 'routers enabled, %', ticks: [0, 20, 40, 60, 80, 100] },
    y: { label, ticks },
    series: curves.map(({ name, runs }) => ({ name, points: runs.map((run, index) => [shares[index], run[key]]) })),
  });
  save(
    'deployment',
    panel('Link use, 50 members', 'linkUse', 'times IP multicast', [1, 2, 3, 4]),
    panel('Stretch, 50 members', 'stretch', 'times unicast', [1, 1.5, 2, 2.5, 3, 3.5]),
  );
  return table(['Enabled', ...columns.map(([name]) => name)], rows);
}

async function yoid(simulate) {
  const { stubs, others } = readGraphs();
  const graphs = others.length > 0 ? others : stubs.slice(0, 2);
  const cases = [...graphs.map((graph) => ({ ...graph, maxFanout: 4 })), { ...graphs[0], maxFanout: 8 }];
  const runs = await all(cases, async ({ name, edges, ...options }) => {
    const run = await simulate([
      'yoid',
      edges,
      1,
      { members: 200, settleSeconds: 180, measureSeconds: 30, ...options },
    ]);
    return { name, ...options, ...run, settled: run.timeline.slice(18) };
  });
  const panel = (title, y, value) => ({
    title,
    x: { label: 'seconds of the stream', ticks: [0, 50, 100, 150, 200] },
    y,
    series: runs.slice(-4).map((run) => ({
      name: `${run.name}, ${run.maxFanout}`,
      points: run.timeline.map((window) => [window.atSeconds, value(window, run)]),
    })),
  });
  save(
    'yoid',
    panel(
      'Mean latency',
      { label: 'times unicast', ticks: [1, 2, 4, 8, 16], log: true },
      (window, run) => window.latencyMs / run.unicastMs,
    ),
    panel(
      'Loss at the worst receiver',
      { label: '% in 10 s', ticks: [0, 25, 50, 75, 100] },
      (window) => 100 * window.worstLoss,
    ),
  );
  return table(
    ['Graph', '`maxFanout`', 'Unicast', 'Tree', 'Added', 'Ratio', 'Worst loss in 10 s', 'New parents a minute'],
    runs.map(({ name, maxFanout, unicastMs, latencyMs, settled }) => [
      name,
      maxFanout,
      `${unicastMs.toFixed(0)} ms`,
      `${latencyMs.toFixed(0)} ms`,
      `${(latencyMs - unicastMs).toFixed(0)} ms`,
      (latencyMs / unicastMs).toFixed(2),
      `${(100 * Math.max(...settled.map(({ worstLoss }) => worstLoss))).toFixed(1)}%`,
      (6 * mean(settled.map(({ parentChanges }) => parentChanges))).toFixed(0),
    ]),
  );
}

async function crowd(simulate) {
  const { stubs } = readGraphs();
  const sizes = [5_000, 500];
  const runs = (await all(sizes, (members) => simulate(['crowd', stubs[0].edges, 1, members]))).reverse();
  const row = (name, values, digits) => [
    name,
    ...values.map((value) => value.toFixed(digits)),
    (values.at(-1) / values[0]).toFixed(2),
  ];
  const rows = ['mean', 'rendezvous', 'max'].flatMap((whose) => [
    row(
      `Control kbit/s, ${whose}`,
      runs.map((run) => run.controlBitsPerSecond[whose] / 1_000),
      1,
    ),
    row(
      `State entries, ${whose}`,
      runs.map((run) => run.stateEntries[whose]),
      0,
    ),
  ]);
  return table(
    ['Members', ...sizes.toReversed(), 'Growth'],
    [...rows, row('The logarithm', sizes.toReversed().map(Math.log), 2)],
  );
}

if (isMainThread) {
  await runExperiments(new URL(import.meta.url), [clusters, crowd, yoid, jannotti]);
} else {
  serve(([scenario, ...args]) => ({ ...SCENARIOS[scenario](...args), tree: undefined }));
}
