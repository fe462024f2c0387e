import { describe, expect, test } from 'vitest';
import { SEED } from '../support/seed.ts';
import { nodeNames, settled } from '../support/virtual-network.ts';

const names = nodeNames(1, 3, 4);
const EVERY_MS = 10;

/** Without refinement the tree keeps its shape, so a relay stays above or below the sender. */
function streaming(sender, options = {}, all = names) {
  const network = settled(all, all, { seed: SEED, maxFanout: 2, sealed: false, refinement: false, ...options });
  if (options.refinement) network.stream(sender, 6_000, { everyMs: 50 });
  network.stream(sender, 1_500 + network.random.below(100) * EVERY_MS, { everyMs: EVERY_MS });
  network.run(EVERY_MS);
  network.events = [];
  return network;
}

/** Streams on, and returns the longest that any of the receivers has gone without a packet. */
function longestPauseMs(network, sender, receivers, durationMs) {
  const lastAtMs = new Map(receivers.map((name) => [name, network.nowMs]));
  let longestMs = 0;
  const note = (name) => {
    longestMs = Math.max(longestMs, network.nowMs - (lastAtMs.get(name) ?? network.nowMs));
    if (lastAtMs.has(name)) lastAtMs.set(name, network.nowMs);
  };
  const { onDeliver } = network.observer;
  network.observer.onDeliver = (name, ...rest) => {
    note(name);
    onDeliver(name, ...rest);
  };
  const sent = network.stream(sender, durationMs, { everyMs: EVERY_MS });
  receivers.forEach(note);
  return { longestMs, sent };
}

const allBut = (all, ...left) => all.filter((name) => !left.includes(name));
const relaysOf = (network) => [...new Set(network.parents().values())].filter(Boolean);
const suspicions = (network) => names.reduce((sum, name) => sum + network.routerOf(name).paths.suspicions, 0);

describe('when a relay dies, a busy stream resumes within 300 ms, and loses nothing more', () => {
  test.each([
    ['the root', 0, {}],
    ['a node in the middle', 4, {}],
    ['a leaf', 11, {}],
    ['a leaf of a line', 11, { maxFanout: 1 }],
    ['the last to join, around which the tree has formed', 11, { maxFanout: 4, refinement: true }],
    ['a leaf, through zone gateways', 3, { reserved: 2 }],
  ])('from %s', (_, index, options) => {
    const sender = names[index];
    const gateways = options.reserved ? /n[234]$/ : /^$/;
    const victims = allBut(relaysOf(streaming(sender, options)), sender).filter((name) => !gateways.test(name));
    expect(victims.length).toBeGreaterThan(0);
    for (const victim of victims) {
      const network = streaming(sender, options);
      const receivers = allBut(names, sender, victim);
      network.crash(victim);
      const { longestMs, sent } = longestPauseMs(network, sender, receivers, 2_500);
      expect(longestMs, victim).toBeLessThan(300);
      network.expectDelivered(sent.slice(300 / EVERY_MS), receivers);
      network.run(2_000);
      network.expectSoundTree(allBut(names, victim));
      if (!options.reserved) expect(network.hopsOfOne(sender)).toHaveLength(receivers.length);
    }
  });

  test.each([0, 4])('and a Reliable one is repaired by then (relay %i)', (index) => {
    const [sender, victim] = [names[11], names[index]];
    const network = streaming(sender, { delivery: 'Reliable' });
    const receivers = allBut(names, sender, victim);
    network.crash(victim);
    const { longestMs, sent } = longestPauseMs(network, sender, receivers, 2_000);
    expect(longestMs).toBeLessThan(300);
    network.expectDelivered(sent, receivers);
  });

  test('also of a range, whose channels each edge must ask for', () => {
    const [sender, victim] = [names[11], names[4]];
    const network = streaming(sender, { address: '239.1.0.0/16' });
    network.crash(victim);
    expect(longestPauseMs(network, sender, allBut(names, sender, victim), 2_000).longestMs).toBeLessThan(300);
  });
});

test.each([0, 4, 11])('a cut edge is bridged within 300 ms, until a detour takes over (sender %i)', (index) => {
  const network = streaming(names[index]);
  const [parents, receivers] = [network.parents(), allBut(names, names[index])];
  network.cut(names[11], parents.get(names[11]));
  const { longestMs, sent } = longestPauseMs(network, names[index], receivers, 2_000);
  expect(longestMs).toBeLessThan(300);
  network.expectDelivered(sent.slice(300 / EVERY_MS), receivers);
  expect([network.parents(), network.hopsOfOne(names[index]).length]).toEqual([parents, receivers.length + 1]);
});

describe('a false alarm', () => {
  const sender = names[11];
  const receivers = allBut(names, sender);
  const extraCopies = (network, sent) => network.copies.length - sent.length * receivers.length;

  test('is not raised by a sender that pauses', () => {
    const network = streaming(sender);
    network.copies = [];
    const sent = [50, 120, 250, 600, 2_000].flatMap((pauseMs) => {
      network.run(pauseMs);
      return network.stream(sender, 1_000, { everyMs: EVERY_MS });
    });
    network.expectDelivered(sent, receivers);
    expect([suspicions(network), extraCopies(network, sent), network.events]).toEqual([0, 0, []]);
  });

  test.each([0, 4, 8])("by a relay that stalls (%i) moves nothing, and costs a moment's second copy", (index) => {
    const network = streaming(sender);
    const { length: children } = network.childrenOf(names[index]);
    network.copies = [];
    network.stall(names[index], 400);
    const { longestMs, sent } = longestPauseMs(network, sender, allBut(receivers, names[index]), 1_000);
    expect(longestMs).toBeLessThan(300);
    network.expectDelivered(sent, receivers);
    expect(extraCopies(network, sent)).toBeGreaterThan(0);
    expect(extraCopies(network, sent)).toBeLessThanOrEqual((2 * children * 600) / EVERY_MS);
    expect([network.hopsOfOne(sender).length, network.events]).toEqual([receivers.length, []]);
  });

  test.each([
    ['a relay that keeps stalling', (network) => network.stall(names[8], 300)],
    ['a lossy way down to the sender', (network) => network.lose(network.parents().get(sender), sender, 0.3)],
  ])('is soon no longer raised by %s', (_, disturb) => {
    const network = streaming(sender);
    network.copies = [];
    const sent = Array.from({ length: 20 }, () => {
      disturb(network);
      return network.stream(sender, 1_000, { everyMs: EVERY_MS });
    }).flat();
    network.expectDelivered(sent, receivers);
    expect(extraCopies(network, sent) / sent.length).toBeLessThan(0.2);
  });

  test('is not raised for a slow stream', () => {
    const network = settled(names, names, { seed: SEED, sealed: false, refinement: false });
    network.stream(sender, 3_000, { everyMs: 100 });
    network.stall(network.parents().get(sender), 400);
    network.stream(sender, 1_000, { everyMs: 100 });
    expect(suspicions(network)).toBe(0);
  });
});
