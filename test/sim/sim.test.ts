import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { Clock } from '../../sim/clock.ts';
import { randomFrom } from '../../sim/random.ts';
import { parseTopology } from '../../sim/topology.ts';
import { Underlay } from '../../sim/underlay.ts';
import { group, nodeObject, podObject, selecting } from '../support/manifests.ts';
import { scratchFolder } from '../support/scratch.ts';
import { hostMatrix } from '../support/topologies.ts';

function fileWith(name: string, text: string | Buffer, folder = scratchFolder()) {
  writeFileSync(join(folder, name), text);
  return join(folder, name);
}

const sim = (...args) => spawnSync('bin/grovecast', ['sim', '--settle', '5', ...args], { encoding: 'utf8' });

function outcomeOf(...args) {
  const { stdout, stderr } = sim(...args, '-o', 'json');
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

test('a link sends at its rate, queues, and drops the rest', () => {
  const clock = new Clock();
  const path = [{ delayMs: 5 }, { delayMs: 1, bitsPerSecond: 80_000, queuePackets: 2 }];
  const underlay = new Underlay(clock, randomFrom(1), () => path);
  const arrivalsMs = [];
  for (let packet = 0; packet < 5; packet++) underlay.carry('a', 'b', 72, () => arrivalsMs.push(clock.nowMs));
  clock.run(100);
  expect(arrivalsMs).toEqual([16, 26, 36]);
});

describe('grovecast sim', () => {
  test('measures a star as it can be worked out by hand', () => {
    const star = fileWith('star.edges', 'a hub 10\nb hub 10\n');
    const outcome = outcomeOf('--topology', star, '--enabled', 'none', '--seed', '3');
    const far = outcome.source === 'hub.h1' ? { stress: 6 / 5, linkUse: 6 / 5 } : { stress: 7 / 5, linkUse: 7 / 5 };
    expect(outcome).toMatchObject({ ...far, maxStress: 2, stretch: 1, lost: 0, duplicates: 0, sent: 200 });
    expect([outcome.hops, outcome.receiverLatencyMs.mean]).toEqual([{ mean: 1, p95: 1, max: 1 }, outcome.latencyMs]);
    expect(outcome.tree.map(({ parent }) => parent)).toEqual([null, outcome.source, outcome.source]);
    expect(outcomeOf('--topology', star, '--seed', '3')).toMatchObject({ stress: 1, linkUse: 1, stretch: 1 });
  });

  test('on a matrix, the stretch is that of the tree that it prints, and a seed repeats its run', () => {
    const text = hostMatrix(30, 1);
    const args = ['--topology', fileWith('plane.rtt', text), '--members', '20', '--no-refinement', '--max-fanout', '3'];
    const { tree, source, stretch } = outcomeOf(...args, '--seed', '7');
    const { hosts, roundTripsMs } = parseTopology('plane.rtt', text);
    const oneWay = (from, to) => roundTripsMs[hosts.indexOf(from)][hosts.indexOf(to)] / 2;
    const latencies = new Map([[source, 0]]);
    for (const [at, latency] of latencies) {
      const neighbours = tree.flatMap(({ node, parent }) => (node === at ? (parent ?? []) : parent === at ? node : []));
      for (const next of neighbours) if (!latencies.has(next)) latencies.set(next, latency + oneWay(at, next));
    }
    const ratios = [...latencies].slice(1).map(([node, latency]) => latency / oneWay(source, node));
    expect([ratios.length, stretch]).toEqual([19, expect.closeTo(ratios.reduce((a, b) => a + b) / 19, 3)]);
    expect(sim(...args, '--seed', '7').stdout).toBe(sim(...args, '--seed', '7').stdout);
    expect(outcomeOf(...args, '--seed', '8').tree).not.toEqual(tree);
    expect(
      outcomeOf(...args.filter((arg) => arg !== '--no-refinement'), '--seed', '7', '--settle', '30').stretch,
    ).toBeLessThan(stretch);
  });

  test('crashes, one-way cuts, loss and narrow links cost packets, and the tree heals', () => {
    const args = ['--topology', fileWith('plane.rtt', hostMatrix(12, 1)), '--max-fanout', '2', '--no-refinement'];
    for (const fault of [
      ['--crash', 'relay@1'],
      ['--cut', 'root,relay@1-4'],
      ['--loss', '2%'],
      ['--bandwidth', '80k', '--queue', '5'],
    ]) {
      const { tree, lost, duplicates } = outcomeOf(...args, ...fault);
      expect([lost > 0, duplicates, tree.length], fault[0]).toEqual([true, 0, fault[0] === '--crash' ? 11 : 12]);
      if (fault[0] !== '--bandwidth') expect(tree.filter(({ parent }) => parent === null)).toHaveLength(1);
    }
  });

  test('gives the hops and the latency of the mean, the 95th percentile and the worst receiver', () => {
    const hosts = Array.from({ length: 22 }, (_, index) => index);
    const matrix = hosts.map((from) => `h${from} ${hosts.map((to) => (from === to ? 0 : 2)).join(' ')}\n`).join('');
    const chain = ['--topology', fileWith('even.rtt', matrix), '--max-fanout', '1', '--duration', '1', '--rate', '2'];
    expect(sim(...chain).stdout).toMatch(
      /Hops +mean 11.00, 95th percentile 20, worst 21\nLatency +mean 11.00 ms, 95th percentile 20.00 ms, worst 21.00 ms/,
    );
  });

  test('enables border routers by their role', () => {
    const graph = fileWith('roles.edges', 'transit0 transit1 1\ntransit0 a 1\na b 1\ntransit1 c 1\n');
    expect(outcomeOf('--topology', graph, '--enabled', 'border', '--duration', '1').gateways).toEqual(['a', 'c']);
  });

  test('gives no figure for a stream that nobody got', () => {
    const outcome = outcomeOf('--topology', fileWith('pair.edges', 'a b 1'), '--loss', '100%');
    expect(outcome).toMatchObject({ lost: 200, stretch: null, stress: null, linkUse: null });
  });

  test('tries a folder of manifests: its selectors, fan-out, zones and gateways', () => {
    const folder = scratchFolder();
    const names = ['a1', 'a2', 'a3', 'b1', 'b2', 'b3', 'c1', 'c2'];
    const region = (name) => ({ 'topology.kubernetes.io/region': name < 'c' ? 'east' : 'west' });
    const objects = [
      ...names.map((name, index) => nodeObject(name, `10.0.0.${index + 1}`, name[0], region(name))),
      ...names
        .slice(0, -1)
        .map((name) => podObject(`feeds/${name}`, name, '10.244.0.1', { sends: String(name === 'b2') })),
      group('feeds/ticks', { sources: selecting({ sends: 'true' }), tree: { maxFanout: 2 } }),
    ];
    fileWith('plan.yaml', objects.map((object) => stringify(object)).join('---\n'), folder);
    const { tree, source, lost, gateways } = outcomeOf('--manifests', folder);
    expect([source, lost, tree.length, gateways.includes('c2')]).toEqual(['b2', 0, 7, true]);
    expect(
      tree
        .filter(({ node, parent }) => node[0] !== parent?.[0])
        .map(({ zone }) => zone)
        .sort(),
    ).toEqual(['a', 'b', 'c']);
    expect(outcomeOf('--topology', folder, '--members', '8').tree).toHaveLength(8);
    expect(sim('--manifests', folder, '-o', 'svg').stdout).toMatch(/^<svg.*region east, zone b.*<\/svg>\n$/s);

    fileWith('more.yaml', stringify(group('feeds/quotes')), folder);
    expect(sim('--manifests', folder).stderr).toContain('--group: feeds/quotes, feeds/ticks');
    expect(outcomeOf('--manifests', folder, '--group', 'quotes').lost).toBe(0);
  });

  test('reads files with comments, a byte order mark, Windows line ends or no extension, and keeps names as text', () => {
    const file = fileWith('graph', '\ufeff# routers\r\n<a> b&c 1.5 # a link\r\n\r\nb&c\td 2e0');
    expect(sim('--topology', file, '-o', 'svg').stdout).toContain('&#60;a&#62;.h1');
    expect(outcomeOf('--topology', fileWith('hosts', 'x 0 4\ny 4 0\n')).unicastMs).toBe(2);
  });

  test.each([
    ['x.edges', 'a b 1\nb c\n', [], 'line 2: expected "router router milliseconds", but found 2 fields'],
    ['x.edges', 'a b -1\n', [], 'line 1: "-1" is not a number of milliseconds'],
    ['x.edges', 'a b 1\nc d 1\n', [], 'not connected'],
    ['x.edges', '\n', [], 'holds no links'],
    ['x.edges', 'a b 1\n', ['--enabled', 'core*'], 'no router is named "core*"'],
    ['x.edges', 'a b 1\n', ['--enabled', 'border'], 'has no border routers'],
    ['x.edges', 'a b 1\n', ['--crash', 'z@1'], 'no agent is named "z"'],
    ['x.edges', 'a b 1\n', ['--crash', 'root@1'], 'is the source'],
    ['x.edges', 'a b 1\n', ['--members', '1.5'], 'Expected a whole number from 2'],
    ['x.edges', 'a b 1\n', ['--queue', '5'], '--queue needs --bandwidth'],
    ['x.rtt', 'a 0 1\nb 1\n', [], 'line 2: has 1 round-trip times, but the file has 2 hosts'],
    ['x.rtt', 'a 0 1\na 1 0\n', [], 'line 2: "a" is listed twice'],
    ['x.rtt', 'a 0 1\nb 1 0\n', ['--members', '3'], 'has 2 hosts, too few for 3 members'],
  ])('refuses %s with %j and %j', (name, text, args, message) => {
    expect(sim('--topology', fileWith(name, text), ...args)).toMatchObject({
      status: 1,
      stdout: '',
      stderr: expect.stringContaining(message),
    });
  });
});
