import { describe, expect, test } from 'vitest';
import { PATH_MTU } from '../../agent/util/constants.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import { FrameType, TYPE_OFFSET } from '../../agent/wire/frame.ts';
import { randomFrom } from '../../sim/random.ts';
import { SEED } from '../support/seed.ts';
import { linked } from '../support/virtual-clusters.ts';
import { nodeNames, settled, VirtualNetwork } from '../support/virtual-network.ts';

const names = nodeNames(1, 1, 3);
const [A, B, C] = names;
/** What the virtual network's settings allow, and a packet that nearly fills it. */
const CEILING = 1_372;
const FULL = { bytes: 1_290, everyMs: 10 };

const start = (members, options = {}, all = names) => settled(all, members, { seed: SEED, sealed: false, ...options });
const interfaceOf = (network, from, to) => network.routerOf(from).neighbors.get(nodeId(to));
const mtuOf = (network, from, to) => interfaceOf(network, from, to).mtu.foundBytes;
const moves = (network) => network.events.filter(({ type }) => type === 'parentChanged');

function countMtuFrames(network) {
  const counted = { frames: 0 };
  const inject = network.inject.bind(network);
  network.inject = (to, from, frame) => {
    counted.frames += Number(frame[TYPE_OFFSET] === FrameType.mtu);
    inject(to, from, frame);
  };
  return counted;
}

describe('a path that silently drops long frames', () => {
  const random = randomFrom(SEED);
  const anySize = () => PATH_MTU.baseBytes + random.below(CEILING - PATH_MTU.baseBytes);

  test.each([
    [PATH_MTU.baseBytes, CEILING - 1],
    [anySize(), CEILING],
    [anySize(), anySize()],
  ])('is measured to the byte before any data flows: %i one way and %i the other', (out, back) => {
    const network = new VirtualNetwork([A, B], { seed: SEED });
    network.narrow(A, B, out);
    network.narrow(B, A, back);
    for (const name of [A, B]) network.receive(name);
    network.run(3_000);
    expect([mtuOf(network, A, B), mtuOf(network, B, A)]).toEqual([out, back]);
    network.expectDelivered(network.stream(A, 500, { bytes: 4_000 }), [B]);
    network.expectDelivered(network.stream(B, 500, { bytes: 4_000 }), [A]);
  });

  test.each([0, 40])(
    'costs a Reliable stream %i ms away nothing when it appears, and is noticed when it goes',
    (delayMs) => {
      const network = start([], { delivery: 'Reliable', maxFanout: 1, delayMs: () => delayMs });
      for (const name of names) {
        network.receive(name);
        network.run(1_000);
      }
      expect(network.parents().get(C)).toBe(B);
      const sent = network.stream(A, 2_000, FULL);
      network.events = [];
      for (const bytes of [1_200, 700]) {
        network.narrow(B, C, bytes);
        sent.push(...network.stream(A, 5_000, FULL));
        expect([mtuOf(network, A, B), mtuOf(network, B, C)]).toEqual([CEILING, bytes]);
        expect(interfaceOf(network, B, C).controller.isLimited).toBe(false);
        network.expectDelivered(sent, [B, C]);
      }
      for (const bytes of [1_000, CEILING]) {
        network.narrow(B, C, bytes);
        sent.push(...network.stream(A, PATH_MTU.inUseMs + 2_000, FULL));
        expect(mtuOf(network, B, C)).toBe(bytes);
      }
      network.run(300);
      expect(network.received(C)).toEqual(sent);
      expect(moves(network)).toEqual([]);
    },
  );

  test.each([1, 300])('costs a Reliable burst of %i frames into an idle tree less than four seconds', (frames) => {
    const network = start([A, B], { delivery: 'Reliable' });
    network.run(3_000);
    network.narrow(A, B, 1_000);
    const sent = network.stream(A, frames / 10, { ...FULL, everyMs: 0.1 });
    network.run(3_500);
    network.expectDelivered(sent, [B]);
  });

  test('is suspected from the first count of losses, though that ends at an earlier probe', () => {
    const network = start([A, B], { seed: 876_292_970 }, [A, B]);
    network.narrow(A, B, 1_000);
    network.stream(A, 3_000, FULL);
    expect(mtuOf(network, A, B)).toBe(1_000);
  });

  test('costs a BestEffort stream less than two seconds', () => {
    const network = start([A, B]);
    network.stream(A, 2_000, FULL);
    network.narrow(A, B, 1_000);
    network.stream(A, 1_900, FULL);
    network.expectDelivered(network.stream(A, 2_000, FULL), [B]);
  });

  test.each([
    ['loses a fifth by chance', { loss: 0.2 }],
    ['reorders', { jitterMs: 20 }],
  ])('is found although it also %s', (_what, fault) => {
    const network = start([A, B], { delivery: 'Reliable' }, [A, B]);
    network.narrow(A, B, 1_000);
    Object.assign(network.underlay, fault);
    const sent = network.stream(A, 8_000, FULL);
    expect(mtuOf(network, A, B)).toBeLessThanOrEqual(1_000);
    expect(mtuOf(network, A, B)).toBeGreaterThan(900);
    network.run(5_000);
    expect(network.received(B)).toEqual(sent);
  });

  test('is crossed on both links of a detour', () => {
    const network = start([A, B], { delivery: 'Reliable' });
    network.cut(A, B);
    const sent = network.stream(A, 3_000, FULL);
    network.narrow(A, C, 1_100);
    network.narrow(C, B, 800);
    sent.push(...network.stream(A, 8_000, FULL));
    network.expectDelivered(sent, [B]);
    expect([mtuOf(network, A, C), mtuOf(network, C, B)]).toEqual([1_100, 800]);
  });

  test('is crossed between gateways, and by the copies that they make', () => {
    const all = nodeNames(2, 1, 6);
    const [near, far] = [all.slice(0, 6), all.slice(6)];
    const network = start([near[0], ...far.slice(0, 3)], { delivery: 'Reliable', reserved: 1 }, all);
    const sent = network.stream(near[0], 3_000, { bytes: 1_200, everyMs: 10 });
    network.narrow(near, far, 1_000);
    network.narrow(far, far, 900);
    sent.push(...network.stream(near[0], 9_000, { bytes: 1_200, everyMs: 10 }));
    network.expectDelivered(sent, far.slice(0, 3));
    expect(far.some((name) => network.agents.get(name).transit.reflected > 0)).toBe(true);
  });

  test('is crossed between clusters', () => {
    const network = linked(['east', 'west'], { seed: SEED, delivery: 'Reliable' });
    const sent = network.stream('east', 1_000, { bytes: 1_300 });
    network.longestBytes = 1_100;
    sent.push(...network.stream('east', 6_000, { bytes: 1_300 }));
    network.clock.run(500);
    expect(network.received('west')).toEqual(sent);
    const [gateway] = network.carriers('east', 'west');
    expect(network.peerCluster(gateway, 'west').active.link.neighbor.mtu.foundBytes).toBe(1_100);
  });
});

test('loss by chance narrows no path', () => {
  const network = start([A, B], {}, [A, B]);
  network.underlay.loss = 0.25;
  const found = new Set();
  for (let second = 0; second < 120; second++) {
    network.stream(A, 1_000, { ...FULL, everyMs: 200 });
    found.add(mtuOf(network, A, B));
  }
  expect([...found]).toEqual([CEILING]);
});

test('a sound path under a stream gets one probe in ten seconds', () => {
  const network = start([A, B], {}, [A, B]);
  network.stream(A, 5_000, FULL);
  const counted = countMtuFrames(network);
  network.stream(A, 3 * PATH_MTU.inUseMs, FULL);
  // Each goes with a query and its answer.
  expect(counted.frames).toBe(9);
});

test('a neighbour that is replaced by one that states no lag gets neither probes nor pieces', () => {
  const network = start([A, B], {}, [A, B]);
  network.narrow(A, B, 1_000);
  network.stream(A, 3_000, FULL);
  expect(mtuOf(network, A, B)).toBe(1_000);
  const { control } = network.routerOf(B);
  for (const method of ['send', 'sendFirst']) {
    const send = control[method].bind(control);
    control[method] = (to, message) => send(to, { ...message, lag: undefined });
  }
  network.stream(A, 1_000, FULL);
  const counted = countMtuFrames(network);
  network.stream(A, 2 * PATH_MTU.inUseMs, FULL);
  expect([counted.frames, mtuOf(network, A, B)]).toEqual([0, undefined]);
});
