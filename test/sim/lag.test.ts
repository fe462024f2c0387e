import { describe, expect, test } from 'vitest';
import { SEED } from '../support/seed.ts';
import { nodeNames, settled } from '../support/virtual-network.ts';

const names = nodeNames(1, 1, 4);
const [A, B, C, D] = names;
const STREAM = { everyMs: 2, bytes: 1_000 };
/** A limit of 200m. The stream's 500 frames a second fill it when each takes 0.4 ms. */
const LIMIT = { quotaMs: 20, periodMs: 100, bufferFrames: 400 };

/** A line from A to D. Each has room for more children, so C and D could move up, but each hop saved would cost 4 ms. */
function startTree(options = {}) {
  const delayMs = (from, to) => 4 * Math.max(Math.abs(names.indexOf(from) - names.indexOf(to)) - 1, 0);
  const network = settled(names, names, { seed: SEED, sealed: false, maxFanout: 1, delayMs, ...options });
  network.maxFanout = 4;
  for (const name of names) network.configure(name);
  expect([...network.parents().values()]).toEqual([null, A, B, C]);
  network.events = [];
  return network;
}

const shortOfCpu = (network) => names.filter((name) => network.agents.get(name).overlay.lag.isShortOfCpu);

function expectCalm(network) {
  const limited = names.flatMap((name) =>
    [...network.routerOf(name).neighbors.all()]
      .filter(({ controller }) => controller.cuts > 0)
      .map(({ endpoint }) => `${name}>${endpoint}`),
  );
  expect(limited).toEqual([]);
  expect(network.events.filter(({ type }) => /parentChanged|linkDown|pathChanged|layerShed/.test(type))).toEqual([]);
}

describe('a busy processor sets no limit and moves no parent', () => {
  test.each([
    ['a relay', 80, [B]],
    ['a relay', 450, [B]],
    ['the source', 200, [A]],
    ['every node', 80, names],
    ['every node', 300, names],
  ])('when %s is stopped for up to %i ms at a time', (_who, stallMs, starved) => {
    const network = startTree({ delivery: 'Reliable' });
    for (const name of starved) network.starve(name, stallMs, 20);
    const sent = network.stream(A, 15_000, STREAM);
    expectCalm(network);
    expect(shortOfCpu(network)).toEqual(expect.arrayContaining(stallMs > 100 ? starved : []));
    expect(starved).toEqual(expect.arrayContaining(shortOfCpu(network)));
    network.run(2_000);
    network.expectDelivered(sent, [D]);
  });

  test.each([
    ['a relay', 0.5, 'BestEffort', B],
    ['a relay', 1.5, 'Reliable', B],
    ['a leaf', 0.5, 'BestEffort', D],
    ['a leaf', 1.5, 'Reliable', D],
  ])('when %s at 200m takes %d ms for a %s frame, and its socket overflows', (_who, jobMs, delivery, name) => {
    const network = startTree({ delivery });
    const processor = network.throttle(name, { ...LIMIT, jobMs });
    network.stream(A, 20_000, STREAM);
    expect(processor.overflows).toBeGreaterThan(500);
    expectCalm(network);
    expect(shortOfCpu(network)).toEqual([name]);
  });

  test('and sheds no layer when its stalls look like a long queue', () => {
    const network = startTree({ delivery: 'Ordered', layers: [{}, {}] });
    for (const name of [A, B]) network.starve(name, 150, 10);
    for (let step = 0; step < 2_500; step++) {
      for (const layer of [0, 1]) network.send(A, 'x'.repeat(1_000), layer);
      network.run(4);
    }
    expectCalm(network);
  });

  test('even where every link loses 5% from the first frame on', () => {
    const network = startTree({ delivery: 'Reliable' });
    network.underlay.loss = 0.05;
    for (const name of names) network.starve(name, 60, 10);
    const sent = network.stream(A, 15_000, STREAM);
    expectCalm(network);
    network.run(4_000);
    network.expectDelivered(sent, [B, C, D]);
  });
});

describe('beside a busy processor', () => {
  test('a full link is still found', () => {
    const network = startTree({ refinement: false });
    network.starve(B, 80, 40);
    Object.assign(network.underlay.paths(A, B).at(-1), { bitsPerSecond: 2e6, queuePackets: 20 });
    network.stream(A, 2_000, STREAM);
    network.copies = [];
    const offered = network.stream(A, 8_000, STREAM).length;
    // The link takes about half. It carries C's probes to B too, so C may move to A, whose copies for it cross another link.
    expect(network.copies.filter(([from, to]) => from === A && to === B).length / offered).toBeLessThan(0.8);
  });

  test('a slow link is left within 5 s, although the relay has just been stopped for a moment', () => {
    const network = startTree();
    network.stream(A, 1_000, STREAM);
    network.stall(B, 200);
    network.stream(A, 1_000, STREAM);
    network.underlay.paths(B, C).at(-1).delayMs += 40;
    network.stream(A, 5_000, STREAM);
    expect(network.parents().get(D)).not.toBe(C);
  });

  test('a parent that has overflowed and then dies is still replaced', () => {
    const network = startTree();
    network.throttle(B, { ...LIMIT, jobMs: 1.5 });
    network.stream(A, 5_000, STREAM);
    network.crash(B);
    network.stream(A, 8_000, STREAM);
    network.expectDelivered(network.stream(A, 200, STREAM), [C, D]);
  });

  test('a parent that dies is still replaced', () => {
    const network = startTree();
    network.starve(B, 200, 20);
    network.stream(A, 3_000, STREAM);
    network.crash(B);
    network.stream(A, 2_000, STREAM);
    network.expectDelivered(network.stream(A, 200, STREAM), [C, D]);
  });
});

describe('a node is short of CPU', () => {
  const watch = (network, seconds) =>
    Array.from({ length: seconds }, () => {
      network.run(1_000);
      return shortOfCpu(network).length > 0;
    });

  test('not for one long freeze, nor for a slow start of four seconds', () => {
    const network = startTree();
    network.stall(B, 8_000);
    for (let index = 0; index < 10; index++) network.clock.at(network.nowMs + 400 * index, () => network.stall(C, 390));
    expect(watch(network, 20)).not.toContain(true);
  });

  test('within ten seconds of a lasting shortage, and no longer ten seconds after it', () => {
    const network = startTree();
    for (let index = 0; index < 60; index++) network.clock.at(network.nowMs + 200 * index, () => network.stall(C, 150));
    expect([watch(network, 10).at(-1), watch(network, 12).at(-1)]).toEqual([true, false]);
  });
});
