import assert from 'node:assert/strict';
import { nodeNames, SECOND_TREE, VirtualNetwork } from './virtual-network.ts';

/** After loss has forced a second way into a domain, the node that made it keeps away from its old parent for a while. */
const HEALING_LIMIT_MS = 300_000;

function configureRedundancy(network: VirtualNetwork, name: string, redundancy: number | undefined) {
  network.redundancy = redundancy;
  network.configure(name);
  network.redundancy = 2;
}

function disturb(network: VirtualNetwork, cuts: Set<string>, isRedundant: boolean) {
  const { random, names, underlay } = network;
  const name = random.pick(names);
  const running = network.agents.has(name);
  const faults = [
    () => network.crash(name),
    () => network.start(name),
    () => network.receive(name, false),
    () => network.receive(name),
    () => network.receive(name),
    () => cuts.add(`${name}>${random.pick(names)}`),
    () => {
      const side = new Set(names.filter(() => random.next() < 0.4));
      const isOneWay = random.next() < 0.5;
      for (const inside of side) {
        for (const outside of names.filter((other) => !side.has(other))) {
          cuts.add(`${inside}>${outside}`);
          if (!isOneWay) cuts.add(`${outside}>${inside}`);
        }
      }
    },
    () => cuts.clear(),
    () => cuts.clear(),
    () => {
      const ring = random.shuffled([...network.parents().keys()]).slice(0, 2 + random.below(3));
      for (const [index, member] of ring.entries()) network.switchParent(member, ring.at(index - 1));
    },
    () => Object.assign(underlay, { loss: random.pick([0, 0.02, 0.2]), jitterMs: random.pick([0, 5, 60]) }),
  ];
  if (isRedundant) faults.push(() => configureRedundancy(network, name, random.pick([undefined, 2])));
  if (running) return random.pick(faults)();
  network.start(name);
  network.receive(name);
}

/**
 * Eight seconds of churn, crashes, partitions, loss, reordering and simultaneous switches under two streams. Nothing may arrive
 * twice. Once the network is whole again there must be one tree within 10 s, and in time one way into each domain.
 *
 * A redundant group is also turned on and off node by node. It must end with two such trees that share no relay, and then lose nothing
 * when any member fails.
 */
export function campaign(seed: number, isRedundant = false) {
  const names = nodeNames(2, 2, 3);
  const shape = isRedundant ? { redundancy: 2, maxFanout: 3 + (seed % 2) } : { maxFanout: 1 + (seed % 4) };
  const network = new VirtualNetwork(names, { seed, ...shape, reserved: seed % 3, sealed: false });
  const { random, underlay } = network;
  const cuts = new Set<string>();
  underlay.blocked = (from, to) => cuts.size > 0 && cuts.has(`${from}>${to}`);
  const { onDeliver } = network.observer;
  network.observer.onDeliver = (node, packet, orders) => {
    assert.ok(!network.received(node).includes(packet.toString('latin1')), `${node} got a packet twice`);
    onDeliver(node, packet, orders);
  };
  for (const name of names) {
    network.uplinkOf(name).delayMs = random.pick([0.5, 0.5, 5, 25]);
    network.receive(name);
  }
  const senders = [random.pick(names), random.pick(names)];
  for (let step = 0; step < 80; step++) {
    if (random.next() < 0.6) disturb(network, cuts, isRedundant);
    for (const sender of senders) network.stream(sender, 50, { everyMs: 50 });
  }

  cuts.clear();
  Object.assign(underlay, { loss: 0, jitterMs: 0 });
  for (const name of names) {
    if (!network.agents.has(name)) network.start(name);
    else if (isRedundant) network.configure(name);
    network.receive(name);
  }
  network.run(10_000);
  network.expectSoundTree(names, [0]);
  if (isRedundant) network.expectSoundTree(names, [0], SECOND_TREE);
  const sent = network.stream(senders[0], 150, { everyMs: 50 });
  network.run(500);
  network.expectDelivered(
    sent,
    names.filter((name) => name !== senders[0]),
  );
  for (const endMs = network.nowMs + HEALING_LIMIT_MS; ; network.run(2_000)) {
    try {
      if (isRedundant) network.expectDisjointTrees(names);
      else network.expectSoundTree(names);
      break;
    } catch (error) {
      if (network.nowMs > endMs) throw error;
    }
  }
  if (isRedundant) failOneMember(network, senders[0]);
}

function failOneMember(network: VirtualNetwork, sender: string) {
  const { random, names } = network;
  const [victim, ...others] = random.shuffled(names.filter((name) => name !== sender));
  const sent = network.stream(sender, 1_000, { everyMs: 50 });
  random.pick([() => network.crash(victim), () => network.stall(victim, 1_500), () => network.cut(victim, names)])();
  sent.push(...network.stream(sender, 3_000, { everyMs: 20 }));
  network.run(500);
  network.expectDelivered(sent, others);
}
