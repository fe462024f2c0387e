import { describe, expect, test } from 'vitest';
import { ANY_ORDER, Order } from '../../agent/forward/qos.ts';
import { MAX_MISSING_RANGES, SENDER_LINGER_MS } from '../../agent/util/constants.ts';
import { promises } from '../support/promises.ts';
import { SEED } from '../support/seed.ts';
import { nodeNames, settled, VirtualNetwork } from '../support/virtual-network.ts';

const names = nodeNames(1, 1, 4);
const [A, B, C, D] = names;
const sum = (network, what) =>
  [...network.agents.values()].reduce((total, { repair }) => total + (repair[what] ?? 0), 0);

/** A line of relays from A to D. */
function chain(options = {}, members = names) {
  const network = settled(names, members, { seed: SEED, maxFanout: 1, delivery: 'Reliable', ...options });
  for (const member of members) network.receive(member, true, ANY_ORDER);
  return network;
}

/** Drops the next few data frames on one link. */
function dropNext(network, from, to, count = 1) {
  let left = count;
  network.underlay.blocked = (a, b, bytes) => a === from && b === to && bytes > 400 && left-- > 0;
}

const padded = (text) => text.padEnd(500);

test.each(Array.from({ length: 16 }, (_, run) => (SEED % 1_000_000) + run))(
  'the three promises hold under loss, reordering and churn (seed %i)',
  (seed) => promises(seed),
);

test('a gap that was reported while its source was cut off is counted when the source is back', () =>
  promises(411_919));

describe('Reliable', () => {
  test('at 5% loss on every link all arrives in order, and little more is sent again than was lost', () => {
    const network = chain();
    let lost = 0;
    network.underlay.blocked = (_from, _to, bytes) => network.random.next() < 0.05 && Boolean(bytes < 400 || ++lost);
    const sent = network.stream(A, 10_000, { everyMs: 1, bytes: 1_000 });
    network.run(2_000);
    for (const name of [B, C, D]) expect(network.received(name)).toEqual(sent);
    expect(sum(network, 'framesResent') / lost).toBeLessThan(1.1);
  });

  test.each([
    ['the first and only', 0],
    ['the last', 20],
  ])('the loss of %s message is noticed and repaired', (_which, before) => {
    const network = chain();
    const sent = network.stream(A, 5 * before);
    network.run(2_000);
    dropNext(network, B, C);
    network.send(A, padded('lonely'));
    network.run(150);
    expect(network.received(D)).toEqual([...sent, padded('lonely')]);
    expect(network.agents.get(A).repair).toEqual({});
  });

  test("what waits behind a loss when its source's agent is killed comes before what the next agent sends", () => {
    const network = chain();
    network.send(A, 'first');
    network.run(100);
    dropNext(network, A, B, Number.POSITIVE_INFINITY);
    for (const text of [padded('lost'), 'held']) {
      network.send(A, text);
      network.run(5);
    }
    network.start(A);
    dropNext(network, A, B, 0);
    network.receive(A);
    network.run(3_000);
    const later = network.stream(A, 9_000);
    network.run(3_000);
    for (const order of [Order.source, Order.layer])
      expect(network.received(D, order)).toEqual(['first', { layer: 0, missed: 1 }, 'held', { layer: 0 }, ...later]);
  });

  test('a late joiner gets what was sent since it joined, though the first of it is lost, and nothing earlier', () => {
    const network = chain({}, [A, B, C]);
    network.stream(A, 1_000, { bytes: 500 });
    network.run(20);
    network.receive(D);
    dropNext(network, C, D, 30);
    const sent = network.stream(A, 1_000, { bytes: 500 });
    network.run(100);
    expect(network.received(D)).toEqual(sent);
  });

  test('a relay whose pod joins in the midst of repairs hands it none of them', () => {
    const network = chain();
    network.stream(A, 500, { bytes: 500 });
    network.send(C, 'a sender stays on the tree');
    network.receive(C, false);
    network.underlay.blocked = (from, to, bytes) => from === B && to === C && bytes > 400;
    network.stream(A, 1_000, { bytes: 500 });
    network.run(200);
    network.underlay.blocked = () => false;
    while (!network.agents.get(C).repair.framesRepaired) network.run(1);
    const before = network.received(C).length;
    network.receive(C);
    network.run(2_000);
    const sent = network.stream(A, 100, { bytes: 500 });
    network.run(100);
    expect(network.received(C).slice(before)).toEqual(sent);
  });

  test('a relay that has left the tree and returned repairs from its new history', () => {
    const network = chain({}, [A, B]);
    const repaired = (text) => {
      dropNext(network, B, C);
      network.send(A, padded(text));
      network.run(300);
      return network.received(C).at(-1);
    };
    network.receive(C);
    network.run(300);
    expect(repaired('before')).toBe(padded('before'));
    network.receive(B, false);
    while (network.parents().has(B)) network.run(10);
    network.run(500);
    for (const [name, isReceiving] of [
      [C, false],
      [B, true],
      [C, true],
    ]) {
      network.receive(name, isReceiving);
      network.run(200);
    }
    expect(network.parents().get(C)).toBe(B);
    expect(repaired('after')).toBe(padded('after'));
  });

  test('more separate losses than a node keeps track of are all repaired', () => {
    const network = chain({ sealed: false }, [A, B]);
    const sent = network.stream(A, 5);
    let frames = 0;
    network.underlay.blocked = (_from, _to, bytes) => bytes > 400 && frames++ % 2 === 0;
    while (sent.length < 2 * MAX_MISSING_RANGES + 100) {
      sent.push(padded(`burst ${sent.length}`));
      network.send(A, sent.at(-1));
    }
    network.underlay.blocked = () => false;
    network.run(9_500);
    expect(network.received(B).length).toBe(sent.length);
    expect(network.received(B)).toEqual(sent);
  });

  test('a new parent that never had the frames fetches them', () => {
    const network = chain({}, [A, B, D]);
    const sent = network.stream(A, 500);
    network.cut(D, names);
    sent.push(...network.stream(A, 2_000));
    network.crash(B);
    network.receive(C);
    sent.push(...network.stream(A, 2_000));
    network.cut(D, names, 0);
    sent.push(...network.stream(A, 3_000));
    network.run(1_000);
    expect([network.childrenOf(A).includes(D), network.received(D)]).toEqual([false, sent]);
    expect(network.agents.get(C).repair.framesRepaired).toBeGreaterThan(300);
  });

  test.each([
    ['time', { historyMs: 2_000 }],
    ['bytes', { historyBytes: 500_000 }],
  ])(
    'a partition beyond the history in %s gives one gap, which counts what is missing, and no stall',
    (_bound, layer) => {
      const network = chain({ layers: [layer] });
      const stream = (durationMs) => network.stream(A, durationMs, { everyMs: 2, bytes: 300 });
      const sent = stream(1_000);
      network.cut([A, B], [C, D]);
      sent.push(...stream(6_000));
      expect(network.agents.get(A).overlay.historyBytes).toBeLessThan(layer.historyBytes ?? 600_000);
      network.cut([A, B], [C, D], 0);
      sent.push(...stream(4_000));
      network.run(50);
      for (const name of [C, D]) {
        const items = network.received(name);
        const at = items.findIndex(({ missed }) => missed);
        expect(items).toEqual([
          ...sent.slice(0, at),
          { layer: 0, missed: items[at].missed },
          ...sent.slice(at + items[at].missed),
        ]);
        expect(items[at].missed).toBeLessThan(3_000);
      }
      network.run(15_000);
      expect(network.agents.get(C).overlay.historyBytes).toBe(0);
    },
  );

  test.each([
    ['a layer is added', { layers: [{}, {}, {}] }],
    ['a layer is removed', { layers: [{}] }],
    ['a layer becomes guaranteed', { layers: [{}, { guaranteed: true }] }],
  ])('an outage during which %s loses nothing', (_name, edit) => {
    const network = chain({ layers: [{}, {}] }, [A, B]);
    const sent = network.stream(A, 500);
    network.cut(B, names);
    sent.push(...network.stream(A, 1_000));
    Object.assign(network, edit);
    for (const name of names) network.configure(name);
    sent.push(...network.stream(A, 500));
    network.cut(B, names, 0);
    sent.push(...network.stream(A, 4_000));
    network.run(1_000);
    expect(network.received(B)).toEqual(sent);
  });

  test('a group that begins to keep order reports no gap for what it has delivered', () => {
    const network = chain({ delivery: 'BestEffort', layers: [{ guaranteed: true }, {}] }, [A, B]);
    const sent = network.stream(A, 3_000);
    network.run(5);
    network.delivery = 'Reliable';
    for (const name of names) network.configure(name);
    sent.push(...network.stream(A, 2_000));
    network.run(50);
    expect(network.received(B)).toEqual(sent);
  });

  test.each([
    ['from its join', 0, 12_000, undefined],
    ['for minutes', 1_000, 125_000, 1],
  ])(
    'a receiver that is cut off %s is told of the gap in a quiet layer beside a busy one',
    (_name, beforeMs, cutMs, missed) => {
      const network = chain({ layers: [{}, {}] }, [A, C]);
      const busy = (durationMs) => {
        for (let ms = 0; ms < durationMs; ms += 100) {
          network.send(A, 'quote', 1);
          network.run(100);
        }
      };
      network.send(A, 'old');
      busy(2_000);
      network.receive(B);
      busy(beforeMs);
      if (beforeMs > 0) network.send(A, 'heard');
      busy(beforeMs);
      network.cut(B, names);
      network.run(50);
      network.send(A, 'lost');
      busy(cutMs);
      network.cut(B, names, 0);
      busy(10_000);
      expect(network.received(B).filter(({ layer }) => layer === 0)).toEqual([
        ...(cutMs > SENDER_LINGER_MS ? [{ layer: 0 }] : []),
        { layer: 0, missed },
      ]);
    },
  );

  test('what piled up behind a hole is released at twice the pace at which it was sent', () => {
    const network = chain({}, [A, B]);
    const perMs = new Map();
    network.observer.onDeliver = (_node, _packet, orders) => {
      if (orders & Order.source) perMs.set(Math.floor(network.nowMs), (perMs.get(Math.floor(network.nowMs)) ?? 0) + 1);
    };
    const stream = (durationMs) => {
      for (let ms = 0; ms < durationMs; ms++) {
        for (let count = 0; count < 10; count++) network.send(A, padded(''));
        network.run(1);
      }
    };
    stream(100);
    network.lose(B, A);
    network.underlay.blocked = (
      (dropped) => (from, _to, bytes) =>
        from === B || (bytes > 400 && !dropped++)
    )(0);
    stream(300);
    network.underlay.blocked = () => false;
    stream(1_000);
    network.run(10);
    expect([...perMs.values()].reduce((a, b) => a + b)).toBe(14_000);
    expect(Math.max(...perMs.values())).toBeLessThan(60);
  });

  test('with 1,000 receivers, the source sees no more NAKs for a loss than it has children', {
    tags: 'slow',
    timeout: 300_000,
  }, () => {
    const all = nodeNames(1, 4, 250);
    const network = new VirtualNetwork(all, { seed: SEED, delivery: 'Reliable', refinement: false, sealed: false });
    for (const name of all) {
      network.receive(name);
      network.run(2);
    }
    network.run(1_500);
    const sent = network.stream(all[0], 20, { bytes: 500 });
    const atMs = network.nowMs + 5;
    network.underlay.blocked = (from, _to, bytes) => from === all[0] && bytes > 400 && network.nowMs === atMs;
    sent.push(...network.stream(all[0], 20, { bytes: 500 }));
    network.expectDelivered(sent, all.slice(1));
    const { naksReceived, framesResent } = network.agents.get(all[0]).repair;
    expect([naksReceived, framesResent]).toEqual(Array(2).fill(network.childrenOf(all[0]).length));
    expect(sum(network, 'framesResent')).toBeLessThan(10);
  });
});

describe('order', () => {
  test('an Ordered group waits a bounded time for a frame that cannot be had', () => {
    const network = chain({ delivery: 'Ordered' }, [A, B]);
    const before = network.stream(A, 50);
    network.run(5);
    network.underlay.blocked = (_from, _to, bytes) => bytes > 400;
    network.send(A, padded('never'));
    const after = network.stream(A, 130);
    expect([network.received(B), network.received(B, Order.arrival)]).toEqual([
      before,
      [...before, ...after.slice(0, -1)],
    ]);
    network.run(40);
    expect(network.received(B)).toEqual([...before, { layer: 0, missed: 1 }, ...after]);
  });

  test("a repaired frame holds up the other layers only in the source's order", () => {
    const network = chain({ layers: [{}, {}] }, [A, B]);
    dropNext(network, A, B);
    for (const [text, layer] of [
      ['quote 1', 1],
      [padded('trade 1'), 0],
      ['quote 2', 1],
      ['trade 2', 0],
    ])
      network.send(A, text, layer);
    network.run(200);
    expect(
      Object.values(Order).map((order) =>
        network
          .received(B, order)
          .map((text) => text.trim())
          .join(),
      ),
    ).toEqual([
      'quote 1,quote 2,trade 2,trade 1',
      'quote 1,quote 2,trade 1,trade 2',
      'quote 1,trade 1,quote 2,trade 2',
    ]);
  });

  test('a best-effort group of one layer asks for nothing and keeps nothing', () => {
    const network = chain({ delivery: 'BestEffort' });
    dropNext(network, A, B);
    const sent = network.stream(A, 500, { bytes: 500 });
    network.run(500);
    expect([network.received(D), sum(network, 'naksSent'), network.agents.get(A).overlay.historyBytes]).toEqual([
      sent.slice(1),
      0,
      0,
    ]);
  });
});
