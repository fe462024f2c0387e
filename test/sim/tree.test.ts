import { describe, expect, test } from 'vitest';
import { SENDER_LINGER_MS } from '../../agent/util/constants.ts';
import { campaign } from '../support/campaign.ts';
import { SEED } from '../support/seed.ts';
import { nodeNames, settled, VirtualNetwork } from '../support/virtual-network.ts';

describe('building', () => {
  test.each([1, 2, 4])('members that all join at once form one tree with fan-out %i', (maxFanout) => {
    const names = nodeNames(2, 3, 4);
    const network = new VirtualNetwork(names, { seed: SEED, maxFanout });
    for (const name of names) network.receive(name);
    network.run(3_000);
    network.expectSoundTree(names);
  });

  test('each sender reaches everyone once, with one copy entering each other zone', () => {
    const names = nodeNames(1, 3, 4);
    const network = settled(names, names, { seed: SEED, maxFanout: 2 });
    const zone = (name) => name.split('.')[1];
    for (const sender of names) {
      network.copies = [];
      network.send(sender, sender);
      network.run(50);
      const entered = network.copies.filter(([from, to]) => zone(from) !== zone(to)).map(([, to]) => zone(to));
      expect(entered.sort()).toEqual(['z1', 'z2', 'z3'].filter((other) => other !== zone(sender)));
    }
    for (const name of names) expect(network.received(name)).toEqual(names.filter((other) => other !== name));
  });

  test('routers that are not members see no data, and neither does a node that only sends', () => {
    const network = settled(nodeNames(1, 1, 6), ['r1.z1.n1']);
    network.send('r1.z1.n2', 'first');
    network.send('r1.z1.n3', 'second');
    network.run(100);
    expect(network.received('r1.z1.n1')).toEqual(['first', 'second']);
    expect(network.copies.map(([, to]) => to)).toEqual(['r1.z1.n1', 'r1.z1.n1']);
  });

  test('a first datagram arrives although the preferred routers are dead', () => {
    const network = new VirtualNetwork(nodeNames(1, 2, 5));
    for (const dead of ['r1.z1.n4', 'r1.z1.n5', 'r1.z2.n3', 'r1.z2.n5']) network.crash(dead);
    network.receive('r1.z1.n1');
    network.run(1_000);
    network.send('r1.z2.n1', 'only');
    network.run(1_000);
    expect(network.received('r1.z1.n1')).toEqual(['only']);
  });

  test('a node that has stopped sending leaves', () => {
    const network = settled(nodeNames(1, 1, 4), ['r1.z1.n1']);
    network.send('r1.z1.n2', 'once');
    network.run(SENDER_LINGER_MS - 1_000);
    network.expectSoundTree(['r1.z1.n1', 'r1.z1.n2']);
    network.run(2_000);
    network.expectSoundTree(['r1.z1.n1']);
  });

  test('an undisturbed tree does not change', () => {
    const names = nodeNames(2, 2, 3);
    const network = settled(names, names, { seed: SEED });
    network.events = [];
    network.run(30_000);
    expect(network.events).toEqual([]);
  });

  test('a lower fan-out limit reshapes a running tree without loss', () => {
    const names = nodeNames(1, 2, 4);
    const network = settled(names, names, { seed: SEED });
    network.maxFanout = 1;
    for (const name of names) network.configure(name);
    const sent = network.stream(names[0], 2_000);
    network.run(100);
    network.expectSoundTree(names);
    for (const name of names.slice(1)) expect(network.received(name).toSorted()).toEqual(sent.toSorted());
  });
});

describe('repair', () => {
  const names = nodeNames(1, 3, 4);
  const sender = names.at(-1);

  test.each(names.slice(0, -1))('when %s leaves, nobody else loses a packet and its own traffic stops', (leaver) => {
    const network = settled(names, names, { seed: SEED, maxFanout: 2 });
    network.receive(leaver, false);
    const sent = network.stream(sender, 1_000);
    network.copies = [];
    sent.push(...network.stream(sender, 200));
    network.run(100);
    const rest = names.filter((name) => name !== leaver);
    network.expectSoundTree(rest);
    expect(network.copies.filter(([, to]) => to === leaver)).toEqual([]);
    for (const name of rest.slice(0, -1)) expect(network.received(name).toSorted()).toEqual(sent.toSorted());
  });

  test.each(names.slice(0, -1))('when %s dies, the others resume within 1 s, without duplicates', (victim) => {
    const network = settled(names, names, { seed: SEED, maxFanout: 2 });
    network.stream(sender, 300);
    network.crash(victim);
    network.stream(sender, 1_000);
    const later = network.stream(sender, 5_000);
    network.run(100);
    const rest = names.filter((name) => name !== victim);
    network.expectSoundTree(rest);
    for (const name of rest.slice(0, -1)) {
      expect(network.received(name)).toEqual(expect.arrayContaining(later));
      expect(new Set(network.received(name)).size).toBe(network.received(name).length);
    }
  });

  test.each(names.slice(0, 4))('an idle tree is whole again within 2.5 s of the death of %s', (victim) => {
    const network = settled(names, names, { seed: SEED, maxFanout: 2 });
    network.crash(victim);
    network.run(2_500);
    network.expectSoundTree(names.filter((name) => name !== victim));
  });

  // Under the fixed seed, the orphan notices the death before its standby parent does.
  test.each([
    [names[0], SEED],
    [names[4], SEED],
    [names[4], 1183922001],
  ])('when %s dies with all routers, its children go to their standby parents (seed %i)', (victim, seed) => {
    const members = names.filter((name) => name.endsWith('n1'));
    const network = settled(names, members, { seed, maxFanout: victim === names[0] ? 2 : 1 });
    const [from, to] = members.filter((name) => name !== victim);
    network.stream(from, 2_000);
    for (const name of names) if (name === victim || !members.includes(name)) network.crash(name);
    network.stream(from, 850);
    network.expectDelivered(network.stream(from, 5_000), [to]);
  });

  test('an orphan that its standby parent redirects to the dead parent asks again, whenever the parent dies', () => {
    const members = names.filter((name) => name.endsWith('n1'));
    const [root, victim, orphan] = members;
    for (let delayMs = 0; delayMs < 1_200; delayMs += 100) {
      const network = settled(names, members, { seed: SEED, maxFanout: 1 });
      network.run(2_000 + delayMs);
      for (const name of names) if (name === victim || !members.includes(name)) network.crash(name);
      network.run(2_500);
      expect(network.parents().get(orphan), `after ${delayMs} ms`).toBe(root);
    }
  });

  test('a root that leaves serves a child that is slow to move, because its gateways have just died', () => {
    const members = [names[0], names[1], names[4], names[8]];
    const network = settled(names, members, { seed: SEED });
    for (const gateway of network.routers('r1.z2.')) network.crash(gateway);
    network.receive(names[0], false);
    network.expectDelivered(network.stream(names[1], 4_000), members.slice(2));
  });

  test('a root that restarts is back in one tree with its children at once, whenever it joins again', () => {
    for (let gapMs = 0; gapMs < 1_000; gapMs += 50) {
      const members = names.slice(0, 3);
      const network = settled(names, members, { seed: SEED + gapMs });
      network.start(members[0]);
      network.run(gapMs);
      network.receive(members[0]);
      network.run(500);
      network.send(members[2], 'after');
      network.run(50);
      expect(network.received(members[0]), `after ${gapMs} ms`).toEqual(['after']);
    }
  });

  test.each(names.slice(-3))('when the rendezvous node %s restarts, a first datagram still arrives', (router) => {
    const network = settled(names, [names[0]], { seed: SEED });
    network.start(router);
    network.send(names[4], 'only');
    network.run(200);
    expect(network.received(names[0])).toEqual(['only']);
  });

  test.each([0, 1, 2])('nodes whose lists of rendezvous nodes differ in one (%i) find each other', (index) => {
    const network = new VirtualNetwork(nodeNames(2, 1, 4));
    network.configure('r2.z1.n1', undefined, network.routers('').with(index, 'r1.z1.n2'));
    network.receive('r1.z1.n1');
    network.run(100);
    network.send('r2.z1.n1', 'found');
    network.run(200);
    expect(network.received('r1.z1.n1')).toEqual(['found']);
  });

  test.each([true, false])(
    'a child that loses nine refreshes in a row keeps its place (data flows: %s)',
    (isFlowing) => {
      const [parent, child] = names;
      const network = settled(names, [parent, child], { seed: SEED });
      const { control } = network.routerOf(child);
      const { send } = control;
      let lost = 0;
      control.send = (to, message) => (message.type === 'stay' && lost < 9 ? lost++ : send.call(control, to, message));
      network.events = [];
      if (isFlowing) network.expectDelivered(network.stream(parent, 6_000), [child]);
      else network.run(6_000);
      expect([lost, network.events]).toEqual([9, []]);
    },
  );

  test('data to a node whose leave is lost stops within 3 s', () => {
    const network = settled(names, [sender, names[0]], { seed: SEED });
    network.underlay.blocked = (from) => from === names[0];
    network.receive(names[0], false);
    network.stream(sender, 2_900);
    expect(network.copies.length).toBeGreaterThan(100);
    network.copies = [];
    network.stream(sender, 200);
    expect(network.copies).toEqual([]);
  });

  test('both sides of a partition keep working, and merge afterwards', () => {
    const network = settled(names, names, { seed: SEED });
    const side = (name) => name.includes('z1');
    network.underlay.blocked = (from, to) => side(from) !== side(to);
    network.run(6_000);
    network.send('r1.z1.n1', 'left');
    network.send('r1.z2.n1', 'right');
    network.run(100);
    expect(network.received('r1.z1.n4')).toEqual(['left']);
    expect(network.received('r1.z3.n4')).toEqual(['right']);
    network.underlay.blocked = () => false;
    network.run(6_000);
    network.expectSoundTree(names);
  });

  test.each([3_027, 9_425, ...Array.from({ length: 24 }, (_, run) => ((SEED + run) % 10_000) + 1)])(
    'survives the campaign of seed %i',
    (seed) => campaign(seed),
  );
});
