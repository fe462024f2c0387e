import { describe, expect, test } from 'vitest';
import { pathsFrom } from '../../sim/hops.ts';
import { randomFrom } from '../../sim/random.ts';
import { filterFor } from '../support/feeds.ts';
import { SEED } from '../support/seed.ts';
import { shapeOf, weightedDelay } from '../support/shapes.ts';
import { GROUP, nodeNames, SECOND_TREE, settled } from '../support/virtual-network.ts';

const TWELVE = nodeNames(1, 3, 4);
const HUNDRED = [...nodeNames(1, 3, 33), 'r1.z3.n34'];
const FORMED = { receivers: 11, hops: 2, borders: 1, entering: 2 };
const STREAM = { everyMs: 50 };

const seeds = (count) => Array.from({ length: count }, (_, run) => SEED + run);
const zoneOf = (name) => name.split('.')[1];
const inZones = (...sizes) => sizes.flatMap((size, zone) => nodeNames(1, zone + 1, size).slice(-size));
const shapeFrom = (network, sender) => shapeOf(network.parents(), sender, zoneOf);
const allBut = (names, sender) => names.filter((name) => name !== sender);

/** The members have joined in a random order, which is returned too. */
function joined(names, seed, options = {}) {
  const order = randomFrom(seed).shuffled(names);
  return { network: settled(names, order, { seed, sealed: false, ...options }), order };
}

function expectStill(network, action) {
  network.events = [];
  action();
  expect(network.events.filter(({ type }) => type === 'parentChanged')).toEqual([]);
}

/** Each sends so many packets a second. Returns what each has sent. */
function streamAll(network, rates: Map<string, number>, durationMs: number) {
  const sent = new Map(rates.keys().map((sender) => [sender, []]));
  for (let step = 0; step < durationMs / 25; step++) {
    network.run(25);
    for (const [sender, rate] of rates) {
      if (step % (40 / rate) !== 0) continue;
      sent.get(sender).push(`${sender} at ${network.nowMs.toFixed(0).padStart(9)}`);
      network.send(sender, sent.get(sender).at(-1));
    }
  }
  return sent;
}

/** Every other seed takes the last to join as the sender. */
function expectForms(names, seed, hops, options = {}, { jitterMs = 0, everyMs = 50 } = {}) {
  const { network, order } = joined(names, seed, options);
  const sender = seed % 2 ? order.at(-1) : network.random.pick(order);
  network.underlay.jitterMs = jitterMs;
  const sent = network.stream(sender, 10_000, { everyMs });
  const shape = shapeFrom(network, sender);
  const entering = new Set(names.map(zoneOf)).size - 1;
  expect(shape, `seed ${seed}`).toMatchObject({ receivers: names.length - 1, borders: 1, entering });
  expect(shape.hops, `seed ${seed}`).toBeLessThanOrEqual(hops);
  network.expectDelivered(sent, allBut(names, sender));
  network.expectSoundTree(names);
  return { network, sender, order };
}

describe('within 10 s of a steady sender, without loss', () => {
  test.each(seeds(2))('12 nodes in three zones are 2 hops from it, and then stay still (seed %i)', (seed) => {
    const { network, sender } = expectForms(TWELVE, seed, 2, {}, { everyMs: 10 });
    expectStill(network, () => network.stream(sender, 5_000, STREAM));
    expect(network.hopsOfOne(sender)).toHaveLength(11);
  });

  test('100 nodes are 4 hops from it', () => void expectForms(HUNDRED, SEED, 4));

  test('that holds for many orders of joining, and with jitter', { tags: 'slow', timeout: 900_000 }, () => {
    for (const seed of seeds(60)) expectForms(TWELVE, seed, 2, {}, { jitterMs: seed % 3, everyMs: 10 });
    for (const seed of seeds(10)) expectForms(HUNDRED, seed, 4, {}, { jitterMs: seed % 3, everyMs: 25 });
  });

  test.each([
    ['zones of uneven sizes', inZones(5, 5, 2), 2, {}],
    ['more zones than the sender has places', nodeNames(1, 6, 4), 3, {}],
    ['a fan-out of 2', TWELVE, 4, { maxFanout: 2 }],
    ['a Reliable group', TWELVE, 2, { delivery: 'Reliable' }],
    ['zones that are far apart', TWELVE, 2, { delayMs: (a, b) => (zoneOf(a) === zoneOf(b) ? 0 : 5) }],
  ])('it holds for %s', (_what, names, hops, options) => void expectForms(names, SEED, hops, options));

  test.each(['239.0.0.0/24', '224.0.0.0/4'])('each receiver of the range %s keeps its own channel', (address) => {
    const [sender, ...others] = randomFrom(SEED).shuffled(TWELVE);
    const network = settled(TWELVE, [], { seed: SEED, sealed: false, address });
    for (const [channel, name] of others.entries()) network.receive(name, true, 0, filterFor([channel]));
    network.run(1_000);
    const sent = others.map(() => []);
    for (let step = 0; step < 400; step++) {
      for (const [channel, texts] of sent.entries()) {
        texts.push(`${step} on ${channel}`);
        network.publish(sender, GROUP, Buffer.from(texts.at(-1)), 0, channel);
      }
      network.run(25);
    }
    expect(shapeFrom(network, sender)).toEqual(FORMED);
    for (const [channel, name] of others.entries()) network.expectDelivered(sent[channel], [name]);
  });

  test('the tree forms again around the next sender, and takes in those who join late', () => {
    const [first, second, ...others] = randomFrom(SEED).shuffled(TWELVE);
    const network = settled(TWELVE, [second, ...others.slice(0, 5)], { seed: SEED, sealed: false });
    network.receive(first);
    network.stream(first, 5_000, STREAM);
    for (const name of others.slice(5)) network.receive(name);
    network.stream(first, 2_000, STREAM);
    expect(shapeFrom(network, first)).toEqual(FORMED);
    const sent = network.stream(second, 10_000, STREAM);
    expect(shapeFrom(network, second)).toEqual(FORMED);
    network.expectDelivered(sent, allBut(TWELVE, second));
  });

  test('both trees of a redundant group form, and share no relay', () => {
    const { network, order } = joined(TWELVE, SEED, { redundancy: 2 });
    const sender = order.at(-1);
    network.run(10_000);
    network.expectDelivered(network.stream(sender, 10_000, STREAM), allBut(TWELVE, sender));
    network.expectDisjointTrees(TWELVE);
    const trees = [GROUP, SECOND_TREE].map((tree) => network.parentsIn(tree));
    const [asRoot, asLeaf] = trees[0].get(sender) ? trees.toReversed() : trees;
    expect([asRoot.get(sender), asLeaf.get(asLeaf.get(sender))]).toEqual([null, null]);
    // A zone may have a single relay on a tree, which then has a place for only one other zone.
    for (const parents of trees) expect(shapeOf(parents, sender, zoneOf).hops).toBeLessThanOrEqual(4);
    expectStill(network, () => network.stream(sender, 5_000, STREAM));
  });

  test('a sender that may not relay stays a leaf, the tree forms around its parent, and only the selected relay', () => {
    const { network } = joined(TWELVE, SEED);
    const unselected = TWELVE.filter((name) => !/n[12]$/.test(name));
    for (const name of unselected) {
      network.noRelay.set(name, 'unselected');
      network.configure(name);
    }
    network.run(3_000);
    const sender = network.random.pick(unselected);
    network.expectDelivered(network.stream(sender, 10_000, STREAM), allBut(TWELVE, sender));
    expect(unselected.flatMap((name) => network.childrenOf(name))).toEqual([]);
    expect(network.parents().get(network.parents().get(sender))).toBeNull();
    expect(shapeFrom(network, sender)).toEqual({ ...FORMED, hops: 3 });
    expectStill(network, () => network.stream(sender, 5_000, STREAM));
  });
});

describe('nobody moves', () => {
  test('for bursts, also not for the beacons that follow those of a Reliable group', () => {
    const { network, order } = joined(TWELVE, SEED, { delivery: 'Reliable' });
    expectStill(network, () => {
      network.stream(order.at(-1), 800, STREAM);
      network.run(8_000);
    });
  });

  test('with refinement off', () => {
    const { network, order } = joined(TWELVE, SEED, { refinement: false });
    expectStill(network, () => network.stream(order.at(-1), 6_000, STREAM));
  });

  test.each([30, 300])('in a formed tree whose nodes are all stopped for up to %i ms at a time', (stallMs) => {
    const { network, sender } = expectForms(TWELVE, SEED, 2);
    for (const name of TWELVE) network.starve(name, stallMs, 20);
    expectStill(network, () => network.stream(sender, 20_000, STREAM));
  });
});

describe('measured delay counts on a network of a few milliseconds', () => {
  test('a relay whose round trips take 6 ms more loses its children, and does not get them back when processors are busy', () => {
    const names = nodeNames(1, 1, 13);
    const network = settled(names, names, { seed: SEED, sealed: false, maxFanout: 3 });
    const [sender, relay] = names;
    network.stream(sender, 5_000, STREAM);
    expect(network.childrenOf(relay)).toHaveLength(3);
    network.uplinkOf(relay).delayMs += 6;
    network.expectDelivered(network.stream(sender, 10_000, STREAM), names.slice(1));
    expect(network.childrenOf(relay)).toEqual([]);
    for (const name of names) network.starve(name, 30, 20);
    expectStill(network, () => network.stream(sender, 20_000, STREAM));
  });

  test('a node stays with a near parent rather than save a hop over a longer link', () => {
    const [sender, relay, leaf] = nodeNames(1, 1, 3);
    const delayMs = (a, b) => (a === relay || b === relay ? 0 : 4);
    const network = settled([sender, relay, leaf], undefined, { seed: SEED, sealed: false, maxFanout: 1, delayMs });
    network.maxFanout = 4;
    for (const name of network.names) network.configure(name);
    expectStill(network, () => network.stream(sender, 15_000, STREAM));
    expect(network.parents().get(leaf)).toBe(relay);
  });
});

describe('with several senders', () => {
  const names = nodeNames(1, 3, 8);
  const delayOf = (a, b) => (zoneOf(a) === zoneOf(b) ? 1 : 2);

  test.each([
    ['one is the busiest', [40, 10, 10]],
    ['two are equal', [20, 20]],
    ['five are equal', [10, 10, 10, 10, 10]],
  ])('of which %s, the rate-weighted delay falls, and the tree comes to rest', (_what, perSecond) => {
    const { network, order } = joined(names, SEED, { delayMs: (a, b) => delayOf(a, b) - 1 });
    const rates = new Map(perSecond.map((rate, index) => [order.at(-1 - index), rate]));
    const before = weightedDelay(network.parents(), rates, delayOf);
    for (const [sender, sent] of streamAll(network, rates, 10_000))
      network.expectDelivered(sent, allBut(names, sender));
    expect(weightedDelay(network.parents(), rates, delayOf)).toBeLessThan(0.9 * before);
    network.expectSoundTree(names);
    expectStill(network, () => streamAll(network, rates, 5_000));
  });

  // Under the fixed seeds a sender's paint reaches its zone's gateway before its former parent has conceded.
  test.each([SEED, 12, 22])('each finds its place at the first try (seed %i)', (seed) => {
    const { network } = joined(TWELVE, seed, { delayMs: (a, b) => delayOf(a, b) - 1 });
    const senders = network.random.shuffled(TWELVE).slice(0, 3);
    network.events = [];
    streamAll(network, new Map(senders.map((sender) => [sender, 10])), 7_000);
    expect(network.events.filter(({ cause }) => cause === 'failure' || cause === 'merge')).toEqual([]);
  });

  test('nobody moves when all send alike', () => {
    const network = settled(TWELVE, TWELVE, { seed: SEED, sealed: false, maxFanout: 5 });
    expectStill(network, () => streamAll(network, new Map(TWELVE.map((sender) => [sender, 5])), 7_000));
  });

  test('the busiest is the root, and the next leads its zone', () => {
    const { network } = joined(names, SEED);
    const [busiest, next] = ['z1', 'z2'].map((zone) =>
      names.findLast((name) => zoneOf(name) === zone && network.childrenOf(name).length === 0),
    );
    streamAll(network, new Map(Object.entries({ [busiest]: 40, [next]: 10 })), 10_000);
    expect(network.parents().get(busiest)).toBeNull();
    expect(pathsFrom(network.parents(), busiest).get(next)).toEqual([busiest, next]);
  });

  test('the root goes to the zone that sends the most, although the busiest sender is elsewhere', () => {
    const { network } = joined(names, SEED);
    const many = names.filter((name) => zoneOf(name) === 'z2').map((name) => [name, 10]);
    streamAll(network, new Map([[names[0], 20], ...many]), 10_000);
    expect(zoneOf([...network.parents()].find(([, parent]) => parent === null)[0])).toBe('z2');
  });
});
