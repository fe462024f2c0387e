import { describe, expect, test } from 'vitest';
import { fairShare, shareAmong } from '../../agent/delivery/shares.ts';
import { ANY_ORDER, Order } from '../../agent/forward/qos.ts';
import { BURST_LIMIT } from '../../agent/util/constants.ts';
import { send } from '../../sim/network.ts';
import { SEED } from '../support/seed.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';

const names = nodeNames(1, 1, 4);
const [A, B, C, D] = names;
const UNKNOWN = { layer: 0, missed: undefined };

const reliable = (receivers, options = {}) =>
  settled(names, receivers, { seed: SEED, delivery: 'Reliable', sealed: false, ...options });
const lose = (network, missed) => network.act(A, (overlay) => overlay.sendGap(GROUP, 0, missed));

function say(network, ...texts) {
  for (const text of texts) {
    if (typeof text === 'string') network.send(A, text);
    else lose(network, text.missed);
    network.run(500);
  }
}

describe('what a source has lost', () => {
  test('is a gap in its place, in every order, also with nothing behind it', () => {
    const network = reliable([B]);
    network.receive(B, true, ANY_ORDER);
    const story = [UNKNOWN, 'one', { layer: 0, missed: 7 }, 'two', UNKNOWN, 'three', { layer: 0, missed: 1 }];
    say(network, ...story);
    for (const order of Object.values(Order)) expect(network.received(B, order)).toEqual(story);
  });

  test.each([
    [5, 7],
    [undefined, undefined],
  ])('is not passed over in the size of a gap that hides it (%s)', (missed, total) => {
    const network = reliable([B], { layers: [{ historyMs: 500 }] });
    say(network, 'before');
    network.cut(B, names);
    say(network, 'one', { missed }, 'two');
    network.run(1_000);
    network.cut(B, names, 0);
    network.run(8_000);
    expect(network.received(B)).toEqual(['before', { layer: 0, missed: total }]);
  });
});

describe('a quiet stream', () => {
  test('that ends in the usual way causes no gap, and its node leaves the tree', () => {
    const network = reliable([B]);
    say(network, 'one');
    network.run(100_000);
    expect([network.received(B), network.parents().has(A)]).toEqual([['one'], false]);
  });

  test('whose agent dies for good ends with a gap', () => {
    const network = reliable([B, C]);
    say(network, 'one');
    network.crash(A);
    network.run(100_000);
    expect(network.received(B)).toEqual(['one', UNKNOWN]);
  });

  test.each([
    ['the receiver', [B], [A, C, D]],
    ['the source', [A], [B, C, D]],
    ['half of the nodes', [A, C], [B, D]],
  ])('has a gap when %s is cut off until after its end', (_who, side, otherSide) => {
    const network = reliable([B, C, D]);
    say(network, 'one');
    network.cut(side, otherSide);
    say(network, 'two');
    network.run(60_000);
    network.cut(side, otherSide, 0);
    network.run(15_000);
    expect(network.received(B).slice(0, 2)).toEqual(['one', UNKNOWN]);
  });

  test.each([
    ['the receiver', B],
    ['the source', A],
  ])('has one too when it begins and ends while %s is cut off', (_who, node) => {
    const network = reliable([B, C, D]);
    network.cut(
      node,
      names.filter((name) => name !== node),
    );
    say(network, 'unheard');
    network.run(60_000);
    network.cut(node, names, 0);
    network.run(15_000);
    expect(network.received(B)).toEqual([expect.objectContaining({ layer: 0 })]);
  });
});

describe('the history', () => {
  test("outlasts an outage of a busy source, though others' heartbeats share it", () => {
    const network = reliable([D], { layers: [{ historyBytes: 2 ** 20 }] });
    const sent = [];
    const flow = (seconds) => {
      for (let second = 0; second < seconds; second++) {
        for (const name of [B, C]) network.send(name, 'heartbeat');
        sent.push(...network.stream(A, 1_000, { everyMs: 10, bytes: 1_000 }));
      }
    };
    flow(2);
    network.cut(D, [A, B, C]);
    flow(3);
    network.cut(D, [A, B, C], 0);
    flow(8);
    network.run(500);
    expect(network.received(D).filter((each) => each !== 'heartbeat')).toEqual(sent);
  });

  test.each([
    [[], 100],
    [[1, 1, 90], 98],
    [[10, 50, 70], 45],
    [[60, 60], 50],
  ])('of 100 bytes, of which sources hold %j, gives each up to %i', (held, share) => {
    expect(fairShare(100, held)).toBe(share);
  });

  test('of a node is shared by tenants first, however many groups they have', () => {
    const holders = ['red', 'red', 'red', 'red', 'blue'].map((tenant) => ({ tenant, heldBytes: 80 }));
    shareAmong(holders, 160);
    expect(holders.map(({ allowedBytes }) => allowedBytes)).toEqual([20, 20, 20, 20, 80]);
  });
});

describe('sockets are handed', () => {
  function mostInAMillisecond(perMs, durationMs, stallMs = 0) {
    const network = reliable([B]);
    say(network, 'first');
    const [counts, packet] = [new Map(), Buffer.alloc(100)];
    const nowMs = () => Math.floor(network.nowMs);
    network.observer = { onDeliver: () => counts.set(nowMs(), (counts.get(nowMs()) ?? 0) + 1) };
    for (let ms = 0; ms < durationMs; ms++) {
      if (stallMs > 0 && ms % 100 === 0) network.stall(B, stallMs);
      network.act(A, (overlay) => {
        for (let count = 0; count < perMs; count++) send(overlay, GROUP, packet);
      });
      network.run(1);
    }
    const endedAtMs = nowMs();
    network.run(3_000);
    expect([...counts.values()].reduce((a, b) => a + b)).toBe(perMs * durationMs);
    return { most: Math.max(...counts.values()), lateMs: Math.max(...counts.keys()) - endedAtMs };
  }

  test('a burst at a pace that a default buffer takes', () => {
    expect(mostInAMillisecond(250, 200).most).toBeLessThan(90);
  });

  test('a steady stream without falling behind, though their agent runs for only a fifth of the time', () => {
    expect(mostInAMillisecond(10, 6_000, 80).lateMs).toBeLessThan(300);
  });

  test('a stream that is faster still at its own pace, after a few seconds', () => {
    expect(mostInAMillisecond(2 * BURST_LIMIT.perMs, 3_000).lateMs).toBeLessThan(10);
  });
});

test("an error in one group's tick costs no other group anything", () => {
  const network = settled(names, [], { seed: SEED, delivery: 'Reliable', groups: [GROUP - 1, GROUP] });
  const { overlay } = network.agents.get(A);
  network.receive(B);
  network.act(A, () => overlay.setReceiving(GROUP - 1, true));
  let errors = 0;
  overlay.unicast(GROUP - 1).expire = () => expect.unreachable();
  const handleTick = overlay.handleTick.bind(overlay);
  // The first group throws in every refresh.
  overlay.handleTick = (nowMs) => {
    try {
      handleTick(nowMs);
    } catch {
      errors++;
    }
  };
  const sent = network.stream(A, 10_000, { everyMs: 100 });
  network.run(500);
  expect([errors > 5, network.received(B)]).toEqual([true, sent]);
  expect(network.events.filter(({ type, cause }) => type === 'parentChanged' && cause === 'failure')).toEqual([]);
});
