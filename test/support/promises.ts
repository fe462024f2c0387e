import assert from 'node:assert/strict';
import { ANY_ORDER, Order } from '../../agent/forward/qos.ts';
import { nodeNames, VirtualNetwork } from './virtual-network.ts';

const MODES = ['Reliable', 'Ordered', 'BestEffort', 'Reliable'];
const parse = (text: string) =>
  text
    .trim()
    .split(' ')
    .map((field, index) => (index === 0 ? field : Number(field)));

/** What one receiver got of one sender in one order. `sent` has the layer of each of its messages. */
function check(items, sender: string, sent: number[], { delivery, order, isComplete }) {
  const numbers = items
    .filter((item) => typeof item === 'string' && parse(item)[0] === sender)
    .map((item) => parse(item)[1]);
  assert.equal(new Set(numbers).size, numbers.length, 'a message came twice');
  const ofLayer = (layer) => numbers.filter((number) => sent[number] === layer);
  const sequences = order === Order.source ? [numbers] : order === Order.layer ? [0, 1, 2].map(ofLayer) : [];
  for (const sequence of delivery === 'BestEffort' ? [] : sequences) {
    const early = sequence.findIndex((number, index) => number < sequence[index - 1]);
    assert.equal(early, -1, `${sequence[early]} came after ${sequence[early - 1]}`);
  }
  const lacking = [...sent.keys()].filter((number) => sent[number] === 0 && !numbers.includes(number));
  if (isComplete) assert.deepEqual(lacking, [], 'guaranteed messages are missing');
  return lacking.length;
}

/**
 * Two senders of one to three layers, under loss, reordering, cuts, forced switches, and the crashes and restarts of other members.
 * Those that stay up must see each mode's promise kept, in all three orders. With a short history, gaps must account for all loss.
 */
export function promises(seed: number, isRedundant = false) {
  const names = nodeNames(2, 2, 3);
  const delivery = MODES[seed % 4];
  const isShort = seed % 4 === 3;
  const layers = Array.from({ length: 1 + (seed % 3) }, (_, index) => ({
    historyMs: isShort && index === 0 ? 600 : undefined,
  }));
  const network = new VirtualNetwork(names, {
    seed,
    delivery,
    layers,
    redundancy: isRedundant ? 2 : undefined,
    maxFanout: (isRedundant ? 2 : 1) + (seed % 5),
    reserved: (seed >> 2) % 2,
    sealed: false,
  });
  const { random, underlay } = network;
  const [senders, steady, churning] = ((all) => [all.slice(0, 2), all.slice(0, 6), all.slice(6)])(
    random.shuffled(names),
  );
  for (const name of random.shuffled(names)) {
    network.uplinkOf(name).delayMs = random.pick([0.5, 0.5, 5, 20]);
    network.receive(name, true, ANY_ORDER);
  }
  network.run(3_000);
  const sent = new Map(senders.map((sender) => [sender, []]));
  for (const sender of senders) network.act(sender, (overlay) => overlay.prepareToSend(77));
  network.run(500);
  const faults = [
    () => Object.assign(underlay, { loss: random.pick([0, 0.05, 0.1]), jitterMs: random.pick([0, 3, 30]) }),
    () => network.crash(random.pick(churning)),
    () => network.receive(random.pick(churning), false),
    (name = random.pick(churning)) => [network.start(name), network.receive(name)],
    () => network.switchParent(random.pick(names), random.pick(names)),
    () => network.cut(random.pick(names), random.pick(names)),
    () => network.cut(random.pick(names), names),
    () => network.cut(names, names, 0),
  ];
  for (let step = 0; step < 400; step++) {
    if (step % 20 === 0) random.pick(faults)();
    for (const [sender, log] of sent) {
      for (let count = random.below(3); count > 0; count--) {
        const layer = random.below(layers.length);
        network.send(sender, `${sender} ${log.push(layer) - 1}`.padEnd(random.pick([0, 0, 700, 3_000])), layer);
      }
    }
    network.run(10);
  }
  network.cut(names, names, 0);
  Object.assign(underlay, { loss: 0.02, jitterMs: 0 });
  network.run(16_000);

  for (const name of steady) {
    for (const order of Object.values(Order)) {
      const items = network.received(name, order);
      const options = { delivery, order, isComplete: delivery === 'Reliable' && !isShort };
      try {
        const lacking = [...sent].reduce(
          (sum, [sender, log]) => sum + (sender === name ? 0 : check(items, sender, log, options)),
          0,
        );
        const gaps = items.filter((item) => item.layer === 0);
        // Loss from a short history may be reported while its source is silent, and is counted later.
        const counted = isShort ? gaps.filter(({ missed }) => missed !== undefined) : gaps;
        if (delivery === 'Reliable')
          assert.equal(
            counted.reduce((sum, { missed }) => sum + missed, 0),
            lacking,
            'the gaps do not add up',
          );
      } catch (error) {
        throw new Error(`${name}, ${delivery}, order ${order}: ${error.message}`, { cause: error });
      }
    }
  }
}
