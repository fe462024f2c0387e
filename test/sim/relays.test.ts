import { describe, expect, test } from 'vitest';
import { SEED } from '../support/seed.ts';
import { nodeNames, settled, VirtualNetwork } from '../support/virtual-network.ts';

function restrict(network, names, reason) {
  for (const name of names) {
    network.noRelay.set(name, reason);
    network.configure(name);
  }
}

function rejoin(network, name) {
  network.start(name);
  network.receive(name);
}

const relaysIn = (network) => [...new Set(network.parents().values())].filter(Boolean).sort();

/** The members have joined in a random order, some of them at once. */
function joined(names, relays, options) {
  const network = new VirtualNetwork(names, { sealed: false, ...options });
  restrict(
    network,
    names.filter((name) => !relays.includes(name)),
    'unselected',
  );
  for (const name of network.random.shuffled(names)) {
    network.receive(name);
    network.run(network.random.pick([0, 0, 30, 300]));
  }
  network.run(4_000);
  return network;
}

function expectStill(network, sender) {
  network.events = [];
  network.stream(sender, 10_000, { everyMs: 50 });
  expect(network.events.filter(({ type }) => type === 'parentChanged')).toEqual([]);
}

const seeds = (count) => Array.from({ length: count }, (_, run) => SEED + run);

describe('a selector', () => {
  test.each([
    ['one zone', nodeNames(1, 1, 12), /n[123]$/],
    ['one relay in each zone, which are all nearly full', nodeNames(1, 3, 4), /n1$/],
    ['two regions', nodeNames(2, 2, 5), /n[12]$/],
    ['one node in each zone', nodeNames(1, 8, 1), /z[78]/],
  ])('leaves all relaying to the selected, in any order of joins: %s', (_, names, selector) => {
    const relays = names.filter((name) => selector.test(name));
    for (const seed of seeds(6)) {
      const network = joined(names, relays, { seed });
      network.expectSoundTree(names);
      expect(relays, `seed ${seed}`).toEqual(expect.arrayContaining(relaysIn(network)));
    }
  });

  test('others relay for those that the selected have no room for, and the tree stays still', () => {
    const names = nodeNames(1, 1, 9);
    const network = joined(names, [names[4]], { seed: SEED });
    network.stream(names[4], 10_000, { everyMs: 50 });
    network.expectSoundTree(names);
    expect([network.parents().get(names[4]), network.childrenOf(names[4]).length]).toEqual([null, 4]);
    expectStill(network, names[4]);
  });

  test('a zone with no selected member still gets one copy, and relays for no other', () => {
    const names = nodeNames(1, 3, 5);
    const network = settled(names, names, { seed: SEED });
    const others = names.filter((name) => !/z[23].n[12]/.test(name));
    restrict(network, others, 'unselected');
    network.expectDelivered(network.stream(names[1], 4_000), names.slice(2));
    network.expectSoundTree(names);
    const served = others.flatMap((name) => network.childrenOf(name));
    expect([served.length, served.filter((name) => !name.includes('z1'))]).toEqual([4, []]);
  });

  test('where nobody is selected, the tree is the usual one', () => {
    const names = nodeNames(2, 2, 4);
    const network = joined(names, [], { seed: SEED });
    expect(network.parents()).toEqual(joined(names, names, { seed: SEED }).parents());
  });
});

describe('detours', () => {
  const names = nodeNames(1, 1, 7);
  const [A, B, ...others] = names;
  const relayOf = (network) => network.hopsOfOne(A)[0].split('>')[1];

  test.each(others)('bridge an outage through %s, if it alone is selected', (relay) => {
    const network = settled(names, [A, B], { seed: SEED });
    restrict(network, names.toSpliced(names.indexOf(relay), 1), 'unselected');
    network.stream(A, 1_000);
    network.cut(A, B);
    network.stream(A, 700);
    network.expectDelivered(network.stream(A, 5_000), [B]);
    expect(relayOf(network)).toBe(relay);
  });

  test('leave each relay that is drained without loss, but for the last', () => {
    const network = settled(names, [A, B], { seed: SEED });
    network.cut(A, B);
    network.stream(A, 3_000);
    const drained = [];
    while (drained.length < others.length) {
      expect(drained).not.toContain(relayOf(network));
      drained.push(relayOf(network));
      restrict(network, drained, 'draining');
      network.expectDelivered(network.stream(A, 15_000, { everyMs: 20 }), [B]);
    }
    expect(relayOf(network)).toBe(drained.at(-1));
  });

  test('are not taken through a node that is not selected for a better metric', () => {
    const network = settled(names, [A, B], { seed: SEED, metric: 'Loss' });
    restrict(network, others, 'unselected');
    network.lose(A, B, 0.1);
    network.stream(A, 10_000);
    expect(network.events.filter(({ type }) => type === 'pathChanged')).toEqual([]);
  });
});

describe('a node that is being drained', () => {
  const names = nodeNames(2, 2, 3);

  test.each([2, 4])('gives up its children without loss, wherever it is (fan-out %i)', (maxFanout) => {
    const options = { seed: SEED, maxFanout, sealed: false };
    for (const node of relaysIn(settled(names, names, options))) {
      const network = settled(names, names, options);
      const sender = network.random.pick(names);
      const sent = network.stream(sender, 200);
      restrict(network, [node], 'draining');
      sent.push(...network.stream(sender, 3_000));
      network.expectDelivered(
        sent,
        names.filter((name) => name !== sender),
      );
      network.expectSoundTree(names);
      expect(network.childrenOf(node), node).toEqual([]);
    }
  });

  test('gives them to nodes that are not selected, if there are no others, and takes them back when it may', () => {
    const zone = nodeNames(1, 1, 4);
    const network = joined(zone, [zone[0]], { seed: SEED });
    restrict(network, [zone[0]], 'draining');
    const sent = network.stream(zone[1], 3_000);
    expect(network.childrenOf(zone[0])).toEqual([]);
    restrict(network, [zone[0]], undefined);
    sent.push(...network.stream(zone[1], 3_000));
    expect(relaysIn(network)).toEqual([zone[0]]);
    network.expectDelivered(sent, zone.toSpliced(1, 1));
  });

  test('hands the root over although all routers are dead', () => {
    const members = names.filter((name) => /r1.z..n1/.test(name));
    const network = settled(nodeNames(1, 2, 5), members, { seed: SEED });
    for (const name of network.names) if (!members.includes(name)) network.crash(name);
    network.run(3_000);
    restrict(network, [members[0]], 'draining');
    network.expectDelivered(network.stream(members[0], 5_000), [members[1]]);
    expect(network.parents().get(members[0])).toBe(members[1]);
  });
});

test.each(seeds(3))('after cordons, crashes and loss under a busy stream, only the willing relay (seed %i)', (seed) => {
  const names = nodeNames(2, 2, 3);
  const network = settled(names, names, { seed, sealed: false, reserved: seed % 3 });
  const { random, underlay } = network;
  const sender = random.pick(names);
  for (let step = 0; step < 30; step++) {
    const name = random.pick(names.filter((other) => other !== sender));
    const faults = [
      () => restrict(network, [name], random.pick(['draining', 'unselected', undefined])),
      () => network.crash(name),
      () => network.stall(name, random.below(500)),
      () => Object.assign(underlay, { loss: random.pick([0, 0.02, 0.1]) }),
    ];
    if (network.agents.has(name)) random.pick(faults)();
    else rejoin(network, name);
    network.stream(sender, 200, { everyMs: 20 });
  }
  underlay.loss = 0;
  for (const name of names) {
    if (!network.agents.has(name)) rejoin(network, name);
    restrict(network, [name], name.endsWith('n3') ? 'draining' : undefined);
  }
  network.stream(sender, 15_000, { everyMs: 50 });
  network.expectSoundTree(names, [0]);
  expect(relaysIn(network).filter((name) => name.endsWith('n3'))).toEqual([]);
  expectStill(network, sender);
  network.expectDelivered(
    network.stream(sender, 500),
    names.filter((name) => name !== sender),
  );
});
