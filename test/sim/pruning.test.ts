import { describe, expect, test } from 'vitest';
import { EVERYTHING } from '../../agent/forward/filter/filter.ts';
import { ANY_ORDER, Order } from '../../agent/forward/qos.ts';
import { TYPE_OFFSET } from '../../agent/wire/frame.ts';
import { PeerType } from '../../agent/wire/peering.ts';
import { SEED } from '../support/seed.ts';
import { linked } from '../support/virtual-clusters.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';

const names = nodeNames(1, 1, 4);
const [A, B, C, D] = names;
const LAYERS = [{}, { guaranteed: true }, {}];
const layerOf = (text: string) => Number(text.split(' ')[0]);
const within = (texts: string[], layers: number) => texts.filter((text) => layerOf(text) < layers);
const take = (network, name: string, layers?: number) =>
  network.receive(name, true, ANY_ORDER, { ...EVERYTHING, layers });

/** Sends a packet each 2 ms, in each layer by turns. */
function stream(network, sender: string, durationMs: number) {
  return Array.from({ length: durationMs / 2 }, (_, index) => {
    network.run(2);
    const text = `${index % 3} at ${network.nowMs}`.padEnd(500);
    network.send(sender, text, index % 3);
    return text;
  });
}

/** How many layers' frames reach each node while `action` runs. */
function layersInto(network, action) {
  const { onTransmit } = network.observer;
  const layers = {};
  network.observer.onTransmit = (_from, to, _bytes, { isData, layer }) => {
    if (isData && (layer & 15) < LAYERS.length) layers[to] = Math.max(layers[to] ?? 0, (layer & 15) + 1);
  };
  action();
  network.run(500);
  network.observer.onTransmit = onTransmit;
  return layers;
}

function expectUndisturbed(network) {
  const signs = network.events.filter(({ type, cause }) => /gap|layer/.test(type) || cause === 'loss');
  expect(signs).toEqual([]);
  for (const { overlay } of network.agents.values()) expect(overlay.congestion.cuts).toBe(0);
}

describe.each(['BestEffort', 'Ordered', 'Reliable'])('in a %s group', (delivery) => {
  const line = (options = {}) =>
    settled(names, names, { seed: SEED, maxFanout: 1, delivery, layers: LAYERS, ...options });

  test('a layer goes only as far as somebody takes it, and nobody misses it', () => {
    const network = line();
    take(network, B, 1);
    take(network, C, 2);
    take(network, D, 1);
    network.run(100);
    let sent: string[];
    expect(layersInto(network, () => (sent = stream(network, A, 6_000)))).toEqual({ [B]: 2, [C]: 2, [D]: 1 });
    expect([B, C, D].map((name) => network.received(name))).toEqual([1, 2, 1].map((layers) => within(sent, layers)));
    for (const { repair } of network.agents.values()) expect(repair).toEqual({});
    expectUndisturbed(network);
  });

  test.each([0, 60])('a layer that is taken again comes from then on, with %i ms on each link', (delayMs) => {
    const network = line({ delayMs: () => delayMs, refinement: false });
    for (const name of [B, C, D]) take(network, name, 1);
    network.run(5_000);
    const before = stream(network, A, 3_000);
    network.run(500);
    take(network, D);
    const during = stream(network, A, 3_000);
    network.run(1_000);
    take(network, D, 1);
    const after = stream(network, A, 1_000);
    expect(layersInto(network, () => after.push(...stream(network, A, 1_000)))).toEqual({ [B]: 1, [C]: 1, [D]: 1 });
    const inOrder = (texts) => (delivery === 'BestEffort' ? texts.toSorted() : texts);
    expect(inOrder(network.received(D))).toEqual(inOrder([...within(before, 1), ...during, ...within(after, 1)]));
    expectUndisturbed(network);
  });

  test('a subscriber that keeps changing its mind does not make its edge look lossy', () => {
    const network = line();
    for (let round = 0; round < 24; round++) {
      take(network, D, round % 2 ? 1 : undefined);
      stream(network, A, 300);
    }
    expectUndisturbed(network);
  });
});

test('the layers that are taken stay complete under loss and changes of parent', { tags: 'slow' }, () => {
  const members = nodeNames(1, 2, 4);
  const [sender, ...receivers] = members;
  const network = settled(members, members, { seed: SEED, maxFanout: 2, delivery: 'Reliable', layers: LAYERS });
  for (const [index, name] of receivers.entries()) take(network, name, index % 3 ? 1 : 2);
  network.underlay.loss = 0.03;
  const sent = Array.from({ length: 12 }, () => {
    network.switchParent(network.random.pick(members), network.random.pick(members));
    return stream(network, sender, 300);
  }).flat();
  network.run(4_000);
  for (const [index, name] of receivers.entries())
    expect(network.received(name, Order.source)).toEqual(within(sent, index % 3 ? 1 : 2));
});

test('a zone gateway makes no copies of a layer for a member that does not take it', () => {
  const [sender, top, wide, narrow] = ['r1.z1.n1', 'r2.z1.n1', 'r2.z1.n2', 'r2.z1.n3'];
  const network = settled(nodeNames(2, 1, 6), [sender, top, wide, narrow], { seed: SEED, reserved: 1, layers: LAYERS });
  stream(network, sender, 2_000);
  expect(network.agents.get(top).transit.spared).toBeGreaterThan(0);
  take(network, narrow, 1);
  stream(network, sender, 500);
  expect(layersInto(network, () => stream(network, sender, 500))).toMatchObject({ [top]: 3, [wide]: 3, [narrow]: 1 });
});

test('a layer that a cluster does not take stays out of it', () => {
  const network = linked(['east', 'west'], { seed: SEED, delivery: 'Reliable', group: { layers: LAYERS } });
  network.receive('west', true, { ...EVERYTHING, layers: 1 });
  network.clock.run(1_000);
  const crossed = () =>
    network.crossed.filter(({ bytes }) => bytes[TYPE_OFFSET] === PeerType.data && bytes.length > 900);
  network.stream('east', 1_000, { layer: 1 });
  const sent = network.stream('east', 1_000);
  network.clock.run(1_000);
  expect(crossed()).toHaveLength(sent.length);
  network.receive('west');
  sent.push(...network.stream('east', 1_000, { layer: 1 }));
  network.clock.run(2_000);
  expect([network.received('west'), network.gaps]).toEqual([sent, []]);
});

test("a node's next agent fetches nothing old of a layer that the last did not take", () => {
  const network = settled([A, B], [A, B], { seed: SEED, delivery: 'Reliable', layers: LAYERS });
  take(network, B, 1);
  stream(network, A, 1_000);
  network.run(100);
  const { overlay } = network.agents.get(B);
  const state = [overlay.checkpoint(), overlay.resumeCursors()];
  network.start(B);
  network.act(B, (next) => next.resume(...state));
  network.act(B, (next) => next.setReceiving(GROUP, true));
  network.run(3_000);
  const sent = stream(network, A, 300);
  network.run(100);
  expect(network.received(B)).toEqual(sent);
});
