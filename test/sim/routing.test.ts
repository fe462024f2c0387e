import { describe, expect, test } from 'vitest';
import { UNITS_PER_MS } from '../../agent/control/routing/routing.ts';
import { randomFrom } from '../../sim/random.ts';
import { nodeObject } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';
import { idleFleet, Mesh } from '../support/routing-scenarios.ts';
import { SEED } from '../support/seed.ts';
import { nodeNames } from '../support/virtual-network.ts';

/** A dead link is noticed within 4 s, and one that has healed within 3. */
const CONVERGENCE_MS = 12_000;
const seeds = (count) => Array.from({ length: count }, (_, index) => SEED + index);

/** A random tree with more links. Few distinct delays make many paths equally short. */
function randomLinks(names, extraLinks, random, delayOf = (_a, _b) => 1 + random.below(4)) {
  const pairs = names.slice(1).map((name, index) => [name, names[random.below(index + 1)]]);
  for (let extra = 0; extra < extraLinks; extra++) pairs.push(random.shuffled(names).slice(0, 2));
  return [...new Map(pairs.map(([a, b]) => [[a, b].sort().join(), [a, b, delayOf(a, b)]])).values()];
}

/** Cuts and heals links, and crashes and restarts nodes, while the tables are still changing and messages are being lost. */
function disturb(mesh: Mesh, random) {
  mesh.network.underlay.loss = 0.1;
  for (let step = 0; step < 8; step++) {
    const [[a, b], name] = [random.pick(mesh.links), random.pick(mesh.names)];
    const faults = [
      () => mesh.cut.add(`${a} ${b}`),
      () => mesh.cut.add(`${a} ${b}`),
      () => mesh.cut.delete(random.pick([...mesh.cut, ''])),
      () => mesh.network.crash(name),
      () => mesh.start(name),
    ];
    random.pick(faults)();
    mesh.network.clock.run(random.below(400));
  }
  mesh.network.underlay.loss = 0;
}

/** Runs until the tables must have settled. No distance may ever exceed that of a path through every node. */
function converge(mesh: Mesh) {
  const longest = mesh.names.length * Math.max(...mesh.links.map(([a, b]) => mesh.costOf(a, b)));
  for (let elapsedMs = 0; elapsedMs < CONVERGENCE_MS; elapsedMs += 100) {
    mesh.network.clock.run(100);
    const distances = mesh.running.flatMap((name) =>
      mesh
        .routingOf(name)
        .routes(0)
        .map(({ distance }) => distance),
    );
    expect(Math.max(0, ...distances) / UNITS_PER_MS).toBeLessThan(longest);
  }
}

describe('ExBF', () => {
  test.each(seeds(8))(
    "gives Dijkstra's distances on a random graph, after each round of failures (seed %i)",
    (seed) => {
      const random = randomFrom(seed);
      const mesh = new Mesh(randomLinks(nodeNames(1, 1, 24), 14, random), seed);
      for (let round = 0; round < 4; round++) {
        converge(mesh);
        for (const from of mesh.running) {
          const shortest = mesh.shortestFrom(from);
          expect(mesh.distancesAt(from)).toEqual(shortest);
          for (const to of mesh.names.filter((name) => name !== from))
            expect(mesh.walk(from, to)).toBe(shortest.get(to));
        }
        disturb(mesh, random);
      }
    },
  );

  test('forgets a dead node at once, where plain Bellman-Ford would count around the triangle behind it', () => {
    const [dead, a, b, c] = nodeNames(1, 1, 4);
    const mesh = new Mesh(
      [
        [dead, a, 1],
        [a, b, 1],
        [b, c, 1],
        [c, a, 1],
      ],
      SEED,
    );
    converge(mesh);
    mesh.network.crash(dead);
    const seen = new Set();
    for (let elapsedMs = 0; elapsedMs < 5_000; elapsedMs += 5) {
      mesh.network.clock.run(5);
      for (const name of [a, b, c]) seen.add(mesh.distancesAt(name).get(dead));
    }
    expect(seen).toEqual(new Set([2, 4, undefined]));
    expect([a, b, c].map((name) => mesh.distancesAt(name).has(dead))).toEqual([false, false, false]);
  });

  test('follows the measured delay, but not its noise', () => {
    const [a, b, c] = nodeNames(1, 1, 3);
    const mesh = new Mesh(
      [
        [a, b, 10],
        [a, c, 10],
        [c, b, 10],
      ],
      SEED,
    );
    const slow = (delayMs) => {
      for (const ends of [`${a} ${b}`, `${b} ${a}`]) mesh.wires.get(ends)[0].delayMs = delayMs;
      mesh.network.clock.run(20_000);
      return mesh.distancesAt(a).get(b);
    };
    expect([slow(10), slow(12), slow(40), slow(5)]).toEqual([11, 11, 22, 6]);
  });

  test('sends a table of many messages over a lossy link, and nothing more once it is confirmed', () => {
    const [hub, ...leaves] = nodeNames(1, 1, 150);
    const mesh = new Mesh(
      leaves.map((leaf) => [hub, leaf, 1]),
      SEED,
    );
    const { network } = mesh;
    network.underlay.loss = 0.2;
    network.clock.run(10_000);
    network.underlay.loss = 0;
    network.clock.run(CONVERGENCE_MS);
    expect(leaves.filter((leaf) => mesh.distancesAt(leaf).size !== 149)).toEqual([]);
    let longest = 0;
    network.observer = { onTransmit: (_from, _to, frame) => (longest = Math.max(longest, frame.length)) };
    network.clock.run(5_000);
    expect(longest).toBeLessThan(100);
  });
});

describe('summaries', () => {
  const zoneOf = (name) => name.split('.').slice(0, 2).join('.');

  test.each(seeds(8))(
    'lead to every node that can be reached at all, through up to eight parts of split domains (seed %i)',
    (seed) => {
      const random = randomFrom(seed);
      const names = nodeNames(2, 3, 5);
      const zones = [...Map.groupBy(names, zoneOf).values()];
      const inside = zones.flatMap((zone) => randomLinks(zone, 1, random));
      const across = randomLinks(random.shuffled(names), 0, random, () => 5 + random.below(20));
      const mesh = new Mesh([...inside, ...across.filter(([a, b]) => zoneOf(a) !== zoneOf(b))], seed);
      for (let round = 0; round < 3; round++) {
        converge(mesh);
        for (const from of mesh.running) {
          const inZone = mesh.running.filter((name) => zoneOf(name) === zoneOf(from));
          expect(mesh.distancesAt(from)).toEqual(mesh.shortestFrom(from, inZone));
          const reachable = mesh.shortestFrom(from);
          for (const to of mesh.names.filter((name) => name !== from)) {
            const searched = [];
            const isReached = mesh.walk(from, to, searched) !== undefined;
            // docs/limits.md: a packet searches eight parts.
            if (isReached || searched.length <= 8) expect(isReached, `${from} to ${to}`).toBe(reachable.has(to));
          }
        }
        disturb(mesh, random);
      }
    },
  );

  test('stay correct when a zone splits in two, and merge again', () => {
    const [a1, a2, a3, a4, b1, b2] = ['r.a.1', 'r.a.2', 'r.a.3', 'r.a.4', 'r.b.1', 'r.b.2'];
    const far = 's.c.1';
    const links = [
      [a1, a2, 1],
      [a2, a3, 1],
      [a3, a4, 1],
      [a1, b1, 4],
      [a4, b2, 9],
      [b1, b2, 1],
      [far, a4, 49],
    ];
    const mesh = new Mesh(links, SEED);
    const summariesAt = (name) =>
      mesh
        .routingOf(name)
        .routes(0)
        .filter(({ summary }) => summary).length;
    converge(mesh);
    expect([b1, far].map(summariesAt)).toEqual([2, 1]);
    mesh.cut.add(`${a2} ${a3}`);
    converge(mesh);
    expect([b1, far].map(summariesAt)).toEqual([3, 1]);
    // From half to half, and from outside through the one half to the other.
    expect([mesh.walk(a2, a3), mesh.walk(far, a2)]).toEqual([2 + 5 + 2 + 10 + 2, 50 + 10 + 2 + 5 + 2]);
    mesh.cut.clear();
    converge(mesh);
    expect([summariesAt(b1), mesh.walk(a2, a3)]).toEqual([2, 2]);
  });

  test('leave an agent the routes of its own zone, and little to say while it is idle', () => {
    const { allHoldTheirZone, summaries, links, kilobitsSent } = idleFleet(SEED, 2, 3, 72);
    expect([allHoldTheirZone, summaries]).toEqual([true, { mean: 3, max: 3 }]);
    expect(links.max).toBeLessThan(24);
    expect(kilobitsSent.max).toBeLessThan(50);
  });
});

describe('the mesh', () => {
  const fleetOf = (sizes: number[], regions: number) =>
    sizes.flatMap((size, zone) =>
      Array.from({ length: size }, (_, n) =>
        nodeObject(`n${zone}-${n}`, `10.${zone}.${n >> 8}.${n & 255}`, `z${zone}`, {
          'topology.kubernetes.io/region': `r${zone % regions}`,
        }),
      ),
    );

  test.each(seeds(10))(
    'gives each node three neighbours and each domain two ways out, and survives any one death (seed %i)',
    (seed) => {
      const random = randomFrom(seed);
      const sizes = Array.from({ length: 2 + random.below(12) }, () => 2 + random.below(12));
      const { nodes } = planned(...fleetOf(sizes, 1 + random.below(9))).plan.mesh;
      const neighborsOf = (name) => nodes.get(name).neighbors.map((neighbor) => neighbor.name);
      for (const name of nodes.keys()) {
        expect(neighborsOf(name).length).toBeGreaterThanOrEqual(3);
        for (const other of neighborsOf(name)) expect(neighborsOf(other)).toContain(name);
        const reached = new Set([name, neighborsOf(name)[0]]);
        for (const step of reached) if (step !== name) for (const next of neighborsOf(step)) reached.add(next);
        expect(reached.size).toBe(nodes.size);
      }
      for (const zone of Map.groupBy(nodes.values(), ({ location }) => location[1]).values()) {
        const border = zone.filter(({ neighbors, location }) =>
          neighbors.some((other) => other.location[1] !== location[1]),
        );
        expect(border.length).toBeGreaterThanOrEqual(2);
      }
    },
  );

  test('stays sparse while few agents report', () => {
    const planner = planned(...fleetOf([300], 1));
    planner.setLive('n0-7', {});
    planner.replan();
    const degrees = [...planner.plan.mesh.nodes.values()].map(({ neighbors }) => neighbors.length);
    expect([Math.min(...degrees), Math.max(...degrees)]).toEqual([3, 20]);
  });

  test('is sparse, and a new node changes few configs', () => {
    const planner = planned(...fleetOf([300, 300], 1));
    const degrees = [...planner.plan.mesh.nodes.values()].map(({ neighbors }) => neighbors.length);
    expect(Math.max(...degrees)).toBeLessThanOrEqual(7);
    expect(
      put(planner, nodeObject('new', '10.9.0.1', 'z0', { 'topology.kubernetes.io/region': 'r0' })).length,
    ).toBeLessThan(20);
  });
});
