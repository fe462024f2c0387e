import { describe, expect, test } from 'vitest';
import { DEFAULT_PREFERENCE } from '../../agent/control/paths/selected-path.ts';
import { chooseDemand, collapse } from '../../agent/control/reflection/copies.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import { FrameType } from '../../agent/wire/frame.ts';
import { SEED } from '../support/seed.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';

const contact = (name) => ({ name, id: nodeId(name), endpoint: name, location: name.split('.').slice(0, 2) });
const copy = (from, to, tag = 0) => ({ source: nodeId(from), destination: contact(to), tag });
const ids = (...names) => new Set(names.map(nodeId));

describe("the thesis's example of section 3.3.4", () => {
  const order = { successTag: 1, copies: [copy('C', 'D'), copy('C', 'E')] };
  const duties = collapse(nodeId('B'), [copy('B', 'C')], ({ destination }) =>
    destination.name === 'C' ? order : undefined,
  );

  test('rule 9 folds the second request into the first', () => {
    expect(duties).toEqual([copy('B', 'C', 1), copy('C', 'D'), copy('C', 'E')]);
  });

  test('rule 10 demands a tag only with all that it implies', () => {
    expect(chooseDemand(duties, ids('C', 'D', 'E'))).toEqual({ copies: duties, covered: ids('C', 'D', 'E') });
    expect(chooseDemand(duties, ids('C', 'E'))).toEqual({ copies: [copy('B', 'C')], covered: ids('C', 'D', 'E') });
    expect(chooseDemand(duties, ids('E'))).toEqual({ copies: [copy('C', 'E')], covered: ids('E') });
  });

  test('an order that shares a destination with another keeps no tag', () => {
    const orderFor = ({ destination: { name } }) =>
      name === 'D' ? undefined : { successTag: 1, copies: [copy(name, 'D')] };
    const collapsed = collapse(nodeId('B'), [copy('B', 'C'), copy('B', 'E')], orderFor);
    expect(collapsed).toEqual([copy('B', 'C', 1), copy('B', 'E'), copy('C', 'D')]);
  });

  test('requests that form a cycle collapse to an end', () => {
    const next = { B: 'C', C: 'A', A: 'B' };
    const orderFor = ({ destination: { name } }) => ({ successTag: 1, copies: [copy(name, next[name])] });
    expect(collapse(nodeId('B'), [copy('B', 'C')], orderFor).map(({ destination }) => destination.name)).toEqual([
      'C',
      'A',
    ]);
  });
});

describe('across regions', () => {
  // The last three nodes of each region are its gateways.
  const [SENDER, TOP, SECOND, THIRD] = ['r1.z1.n1', 'r2.z1.n1', 'r2.z1.n2', 'r2.z1.n3'];
  const regionOf = (name) => name.slice(0, 2);

  function reflecting(members = [SENDER, TOP, SECOND, THIRD], options = {}) {
    const network = settled(nodeNames(3, 1, 6), members, { seed: SEED, reserved: 1, ...options });
    network.stream(SENDER, 3_000);
    network.run(100);
    const gatewayOf = (region) =>
      network.routers(region).find((name) => network.agents.get(name)?.transit.forwarded > 0);
    const oneFrame = (sender = SENDER) => {
      network.copies = [];
      network.expectDelivered(
        network.stream(sender, 5),
        members.filter((name) => name !== sender && network.parents().has(name)),
      );
      return network.copies.map((hop) => hop.join('>')).sort();
    };
    return { network, gatewayOf, oneFrame, receivers: members.slice(1) };
  }

  test("an edge passes through two gateways, and the second makes the member's copies", () => {
    const { gatewayOf, oneFrame } = reflecting();
    const [exit, entry] = ['r1', 'r2'].map(gatewayOf);
    expect(oneFrame()).toEqual([
      `${SENDER}>${exit}`,
      `${exit}>${entry}`,
      ...[TOP, SECOND, THIRD].map((to) => `${entry}>${to}`),
    ]);
  });

  test('rule 5 takes a copy for a third region back to the first gateway, so that the second is not left again', () => {
    const { network, gatewayOf, oneFrame } = reflecting([SENDER, TOP, 'r3.z1.n1'], { maxFanout: 1 });
    expect(network.parents().get('r3.z1.n1')).toBe(TOP);
    const crossings = oneFrame().filter((hop) => new Set(hop.split('>').map(regionOf)).size === 2);
    expect(crossings).toEqual(['r2', 'r3'].map((region) => `${gatewayOf('r1')}>${gatewayOf(region)}`));
  });

  test.each([0, 1])('a gateway makes no more than maxCopies: %i, and the member the rest', (maxCopies) => {
    const { oneFrame } = reflecting(undefined, { maxCopies });
    expect(oneFrame().filter((hop) => hop.startsWith(TOP))).toHaveLength(2 - maxCopies);
  });

  test('every member can send, and each other gets one copy', () => {
    const { network, oneFrame, receivers } = reflecting();
    for (const sender of receivers) {
      network.stream(sender, 2_000);
      network.run(100);
      expect(oneFrame(sender)).toHaveLength(5);
    }
  });

  test('children that come and go while their parent is reflected lose nothing, and get nothing after', () => {
    const { network, receivers } = reflecting([SENDER, TOP, SECOND]);
    network.receive(THIRD);
    network.stream(SENDER, 25);
    network.expectDelivered(network.stream(SENDER, 1_500), [...receivers, THIRD]);
    network.receive(SECOND, false);
    network.expectDelivered(network.stream(SENDER, 500), [TOP, THIRD]);
    network.copies = [];
    network.stream(SENDER, 100);
    expect(network.copies.filter(([, to]) => to === SECOND)).toEqual([]);
  });

  test.each(['r1', 'r2'])(
    'when the gateways of %s die one by one, the stream resumes within 1 s each time',
    (region) => {
      const { network, gatewayOf, oneFrame, receivers } = reflecting();
      for (let left = 3; left > 0; left--) {
        network.crash(gatewayOf(region));
        network.stream(SENDER, 1_000);
        network.expectDelivered(network.stream(SENDER, 3_000), receivers);
      }
      expect(oneFrame().length).toBeLessThan(5);
    },
  );

  test('with no gateway left, the member makes its copies itself', () => {
    const { network, oneFrame } = reflecting();
    for (const name of [...network.routers('r1'), ...network.routers('r2')]) network.crash(name);
    network.stream(SENDER, 1_000);
    network.run(100);
    expect(oneFrame()).toEqual([`${SENDER}>${TOP}`, `${TOP}>${SECOND}`, `${TOP}>${THIRD}`]);
  });

  test.each(['r1', 'r2'])(
    'a gateway of %s that stops gracefully costs nothing, and one that restarts a moment',
    (region) => {
      const { network, gatewayOf, receivers } = reflecting();
      const gateway = gatewayOf(region);
      network.act(gateway, (overlay) => overlay.leaveAll());
      const sent = [];
      while (network.agents.get(gateway).overlay.isCarrying) sent.push(...network.stream(SENDER, 5));
      network.crash(gateway);
      network.expectDelivered([...sent, ...network.stream(SENDER, 3_000)], receivers);
      network.start(gatewayOf(region));
      network.stream(SENDER, 250);
      network.expectDelivered(network.stream(SENDER, 2_000), receivers);
    },
  );

  test.each([TOP, SECOND])('when a gateway cannot reach %s, the frames take another way within 1 s', (member) => {
    const { network, gatewayOf, receivers } = reflecting(undefined, { refinement: false });
    const gateway = gatewayOf('r2');
    network.underlay.blocked = (from, to) => from === gateway && to === member;
    network.stream(SENDER, 1_000);
    network.expectDelivered(network.stream(SENDER, 20_000, { everyMs: 20 }), receivers);
  });

  // Under the fixed seed, the gateway counts as down before its loss is judged, and recovers once the stream has left it.
  test.each([
    [2.5, SEED],
    [1.6, SEED],
    [0.8, SEED],
    [0.8, 1290293423],
  ])('a gateway whose uplink carries %f streams is relieved (seed %i)', (streams, seed) => {
    const { network, gatewayOf, receivers } = reflecting(undefined, { seed });
    Object.assign(network.uplinkOf(gatewayOf('r2')), { bitsPerSecond: streams * 800_000, queuePackets: 5 });
    network.stream(SENDER, 10_000, { everyMs: 10, bytes: 856 });
    network.expectDelivered(network.stream(SENDER, 10_000, { everyMs: 10, bytes: 856 }), receivers);
  });

  describe('a gateway that fails', () => {
    function failing(times) {
      const { network, gatewayOf, receivers } = reflecting(undefined, { refinement: false, sealed: false });
      const gateway = gatewayOf('r2');
      const stream = (durationMs) => network.stream(SENDER, durationMs, { everyMs: 50 });
      for (let time = 0; time < times; time++) {
        network.cut(gateway, network.names);
        stream(1_000);
        network.cut(gateway, network.names, 0);
        stream(6_000);
      }
      const isUsed = () => network.hopsOfOne(SENDER).some((hop) => hop.startsWith(gateway));
      return { network, gateway, receivers, stream, isUsed };
    }

    test('once gets the stream back', () => expect(failing(1).isUsed()).toBe(true));

    test('twice is still used where no other way is left', () => {
      const { network, gateway, receivers, stream } = failing(2);
      const [inside, outside] = [true, false].map((is) =>
        network.names.filter((name) => (regionOf(name) === 'r2') === is),
      );
      network.cut(inside, outside);
      network.cut(gateway, network.routers('r1'), 0);
      stream(10_000);
      network.expectDelivered(stream(5_000), receivers);
    });

    test('twice does not, until it has restarted', () => {
      const { network, gateway, receivers, stream, isUsed } = failing(2);
      network.expectDelivered(stream(10_000), receivers);
      expect(isUsed()).toBe(false);
      network.start(gateway);
      stream(3_000);
      expect(isUsed()).toBe(true);
    });
  });

  test('the delay that gateways add is not taken for a reason to move', () => {
    const members = [SENDER, 'r1.z1.n2', 'r1.z1.n3', TOP];
    const { network } = reflecting(members);
    for (const gateway of ['r1', 'r2'].flatMap((region) => network.routers(region)))
      network.uplinkOf(gateway).delayMs = 15;
    network.events = [];
    network.stream(SENDER, 120_000, { everyMs: 50 });
    expect(network.events).toEqual([]);
  });

  test('where each zone has a gateway of its region, one copy enters each zone', () => {
    const names = nodeNames(2, 3, 3);
    const members = names.filter((name) => !name.endsWith('n3'));
    const network = settled(names, members, { seed: SEED, reserved: 1 });
    const zoneOf = (name) => name.slice(0, 5);
    for (const sender of [members[0], members[3], members[11]]) {
      network.stream(sender, 2_000);
      network.run(100);
      network.copies = [];
      network.expectDelivered(
        network.stream(sender, 5),
        members.filter((name) => name !== sender),
      );
      const entered = network.copies.filter(([from, to]) => zoneOf(from) !== zoneOf(to)).map(([, to]) => zoneOf(to));
      expect(entered.sort()).toEqual([...new Set(names.map(zoneOf))].filter((zone) => zone !== zoneOf(sender)));
    }
  });

  test('a frame that comes twice is reflected once', () => {
    const { network, gatewayOf } = reflecting();
    const [exit, entry] = ['r1', 'r2'].map(gatewayOf);
    const { transit } = network.agents.get(entry);
    const before = { ...transit };
    network.frames = [];
    const sent = network.stream(SENDER, 5);
    network.run(5);
    // A second envelope around the same frame, as a misfire makes one.
    const { bytes } = network.frames.find((frame) => frame.to === entry && frame.bytes[1] === FrameType.envelope);
    const decrypted = network.impostor(entry).envelopes.decrypt(bytes, 0, bytes.length, exit);
    const { envelopes, paths } = network.impostor(exit);
    envelopes.send(
      paths.select(contact(entry), DEFAULT_PREFERENCE),
      decrypted.source,
      decrypted.destination,
      0,
      decrypted,
    );
    network.expectDelivered(sent, [TOP, SECOND, THIRD]);
    expect([transit.forwarded - before.forwarded, transit.reflected - before.reflected]).toEqual([2, 2]);
  });

  describe('a gateway refuses', () => {
    const flow = { group: GROUP, source: nodeId(SENDER), destination: nodeId(TOP) };

    test.each([
      [
        'to copy a flow for a node that it does not go to',
        'r3.z1.n1',
        { type: 'ask', copies: [copy(TOP, 'r3.z1.n1')] },
      ],
      ["a member's copies in another's name", TOP, { type: 'ask', copies: [copy(SECOND, 'r3.z1.n1')] }],
      [
        'a demand with a wrong nonce',
        TOP,
        { type: 'demand', nonce: Buffer.alloc(8), tag: 1, copies: [copy(TOP, SECOND)] },
      ],
    ])('%s', (_what, asker, message) => {
      const { network, gatewayOf, oneFrame } = reflecting();
      const before = oneFrame();
      const gateway = gatewayOf('r2');
      const { drops } = network.agents.get(gateway);
      const refused = drops.notEntitled ?? 0;
      const { control: channel } = network.impostor(asker);
      channel.send(contact(gateway), { ...flow, ...message });
      channel.flush(1_372);
      expect(drops.notEntitled).toBe(refused + 1);
      network.run(200);
      expect(oneFrame()).toEqual(before);
    });
  });
});
