import { describe, expect, test, vi } from 'vitest';
import { EVERYTHING, NOTHING } from '../../agent/forward/filter/filter.ts';
import { admit, deliver, deliverGap } from '../../agent/forward/pipeline.ts';
import { NO_SOCKETS, Order } from '../../agent/forward/qos.ts';
import { LanPort } from '../../agent/ports/lan/port.ts';
import { FROM_LIBRARY } from '../../agent/ports/veth/veth.ts';
import { parseAddress } from '../../agent/wire/ip/address.ts';
import { sourceOf, UNSPLIT_RUN } from '../../agent/wire/ip/ip.ts';
import { groupConfig, localNode, podConfig, udpPacket } from '../support/local-node.ts';

const [A, B, C] = ['10.0.0.1', '10.0.0.2', '10.0.0.3'];
const GROUP = '239.1.1.1';

/** The pods A, B and C may use the group 1, and not the group 2. */
function start(settings = {}) {
  const sent = [];
  const sender = { send: (layer, _packet, _start, length, flags) => sent.push({ layer, length, flags }) };
  const packer = { add: (_packet, _start, length, flags, channel) => sent.push({ layer: 0, length, flags, channel }) };
  const tree = {
    isReady: true,
    hasReceivers: true,
    demand: EVERYTHING,
    counters: {},
    ...(settings.layers ? { sender } : { packer }),
  };
  const overlay = {
    tables: { trees: new Map([[1, tree]]), unflushed: new Set(), prepareSource: () => false },
    sendGap: (_group, layer, missed) => sent.push({ layer, missed }),
    setReceiving: vi.fn(),
  };
  const node = localNode({ overlay });
  const groups = [groupConfig(1, GROUP, settings), groupConfig(2, '239.2.2.2')];
  node.setLinks([A, B, C]);
  node.configure({ groups, pods: [A, B, C].map((address) => podConfig(address, address, ['g1'])) });
  const group = node.groups.byId.get(1);
  const port = { rights: node.rights.pods[0], joins: () => new Map() };
  function listen(order = Order.source) {
    const heard = [];
    const write = (_packet, _start, length, _flags, layer, from) => heard.push({ length, layer, from });
    group.outputs.add({ order, write, writeGap: (layer, missed) => heard.push({ layer, missed }) });
    return heard;
  }
  return {
    ...{ node, overlay, tree, sent, group, groups, port, listen },
    drops: () => Object.fromEntries(Object.entries(node.counters.drops).filter(([, count]) => count > 0)),
    offer: (packet, { from = port, flags = 0 } = {}) =>
      admit(node.pipeline, from, packet, 0, packet.length, flags, 0, node.loop.nowMs),
    arrive: (packet, orders = Order.source, id = 1) =>
      deliver(node.pipeline, id, packet, 0, packet.length, 0, 0, orders),
    sendFrom: (pod, packet) => node.ingress.receive(node.vethOf(pod), packet, 0, packet.length, 0),
    written: () => node.injected.splice(0).map(({ to }) => to.map(({ link }) => link.name)),
  };
}

describe('a packet from a port', () => {
  test('goes to the overlay without its local flags, and to each output', () => {
    const { offer, listen, sent, port, group } = start();
    const outputs = [listen(), listen(Order.arrival)];
    expect(offer(udpPacket(A, GROUP), { flags: 1 | FROM_LIBRARY })).toBe('forwarded');
    expect(sent).toEqual([{ layer: 0, length: 38, flags: 1, channel: 0 }]);
    for (const heard of outputs) expect(heard).toEqual([{ length: 38, layer: 0, from: port }]);
    expect([...group.sentAtMs.keys()]).toEqual([A]);
  });

  test.each([
    ['undeclaredGroup', udpPacket(A, '239.9.9.9')],
    ['forgedSource', udpPacket(B, GROUP)],
    ['notASource', udpPacket(A, '239.2.2.2')],
    ['segmentationUnsupported', udpPacket(A, GROUP), UNSPLIT_RUN],
    ['portNotListed', udpPacket(A, GROUP, { port: 1 })],
  ])('that is counted as %s goes nowhere', (reason, packet, flags) => {
    const { offer, listen, sent, drops, group } = start({ ports: [5000] });
    const heard = listen();
    expect(offer(packet, { flags })).toBe(reason);
    expect([drops(), sent, heard, group.sentAtMs.size]).toEqual([{ [reason]: 1 }, [], [], 0]);
  });

  test.each([
    [
      ['198.51.100.9/24', '203.0.113.7/32'],
      ['198.51.100.0', '198.51.100.255', '203.0.113.7', A],
      ['198.51.101.0', B],
    ],
    [['0.0.0.0/0'], ['1.2.3.4', '127.255.0.1', '128.0.0.1', '223.1.1.1'], ['192.0.0.8']],
    [['::/0'], [A], [B, '198.51.100.7']],
  ])('may have a source in the foreignAddresses %s while they are listed', (foreignAddresses, allowed, refused) => {
    const { node, offer, groups } = start({ foreignAddresses });
    const passing = () => [...allowed, ...refused].filter((source) => offer(udpPacket(source, GROUP)) === 'forwarded');
    expect(passing()).toEqual(allowed);
    node.configure({ groups: [groupConfig(1, GROUP), groups[1]], pods: [podConfig(A, A, ['g1'])] });
    expect(passing()).toEqual(allowed.filter((source) => source === A));
  });

  test('waits for rights, and for the tree only if its port can hold it', () => {
    const { offer, tree, port, sent } = start();
    tree.isReady = false;
    const ports = [{}, { ...port, canHold: true }, port];
    expect(ports.map((from) => offer(udpPacket(A, GROUP), { from }))).toEqual(['notReady', 'notReady', 'forwarded']);
    expect(sent).toHaveLength(1);
  });

  test('stays on the node unless another wants its channel', () => {
    const { offer, tree, listen, sent, node } = start({ address: '239.1.1.0/24' });
    const heard = listen();
    for (const wanted of [NOTHING, { ...EVERYTHING, channels: [7, 8] }]) {
      tree.demand = wanted;
      for (const to of ['239.1.1.6', '239.1.1.7']) offer(udpPacket(A, to));
    }
    expect([sent.map(({ channel }) => channel), node.counters.packets.unwanted, heard.length]).toEqual([[7], 3, 4]);
  });

  test("over its layer's rate is reported as a gap in that layer, ahead of the next packet", () => {
    const layers = [
      { name: 'a', ports: [1] },
      { name: 'b', guaranteed: true, maxBitsPerSecond: 800 },
    ];
    const { offer, listen, sent, node, drops } = start({ delivery: 'Reliable', layers });
    const heard = listen();
    for (node.loop.nowMs of [0, 0, 0, 1_000]) offer(udpPacket(A, GROUP));
    for (const each of [sent, heard])
      expect(each).toMatchObject([{ layer: 1, length: 38 }, { layer: 1, missed: 2 }, { length: 38 }]);
    expect(drops()).toEqual({ overRate: 2 });
  });

  test('that found no overlay is reported as a gap to the next one', () => {
    const { offer, overlay, sent, node } = start({ delivery: 'Reliable' });
    for (node.slot.overlay of [undefined, overlay]) offer(udpPacket(A, GROUP));
    expect(sent).toMatchObject([{ missed: undefined }, { length: 38 }]);
  });
});

describe('from another node', () => {
  test('packets and gaps go to the outputs of their orders', () => {
    const { arrive, listen, node } = start();
    const outputs = [Order.source, Order.layer, Order.arrival].map(listen);
    arrive(udpPacket(B, GROUP), Order.source | Order.layer);
    deliverGap(node.pipeline, 1, 0, 5, Order.layer);
    expect(outputs).toMatchObject([[{ length: 38 }], [{ length: 38 }, { missed: 5 }], []]);
  });

  test.each([
    ['an unknown group', 'undeclaredGroup', udpPacket(B, GROUP), 9],
    ["another group's address", 'undeclaredGroup', udpPacket(B, '239.2.2.2'), 1],
    ['a cut packet', 'malformedPacket', udpPacket(B, GROUP).subarray(0, 30), 1],
  ])('%s is dropped', (_what, reason, packet, id) => {
    const { arrive, listen, drops } = start();
    const heard = listen();
    arrive(packet, Order.source, id);
    expect([drops(), heard]).toEqual([{ [reason]: 1 }, []]);
  });

  test('a channel that nobody has joined counts as leaked', () => {
    const { arrive, node, written } = start({ address: '239.1.1.0/24' });
    node.report(A, 'toExclude', '239.1.1.7');
    for (const to of ['239.1.1.6', '239.1.1.7']) arrive(udpPacket('10.9.9.9', to));
    expect([node.counters.packets.leaked, written()]).toEqual([1, [[A]]]);
  });
});

describe('veths', () => {
  test('share one frame, at the smallest MTU, and the sender gets none', () => {
    const { node, sendFrom, written } = start();
    for (const pod of [A, B, C]) node.report(pod, 'toExclude', GROUP);
    node.setLinks([A, B, C], (pod) => (pod === B ? 1_200 : 1_500));
    sendFrom(A, udpPacket(A, GROUP));
    expect([node.injected[0].mtu, written()]).toEqual([1_200, [[B, C]]]);
  });

  test('get a packet from their own address in another cluster with a dummy source', () => {
    const { node, arrive, written } = start({ shared: {} });
    for (const pod of [A, B]) node.report(pod, 'toExclude', GROUP);
    for (const from of [A, C]) arrive(udpPacket(from, GROUP));
    expect(node.injected.map(({ packet }) => sourceOf(packet, 0))).toEqual([A, '192.0.0.8', C].map(parseAddress));
    expect(written()).toEqual([[B], [A], [A, B]]);
  });

  test('hold packets in order until the tree is ready, and send them although pod and group have left the config', () => {
    const { node, tree, sendFrom, sent } = start();
    tree.isReady = false;
    sendFrom(A, udpPacket(A, GROUP, { size: 1 }));
    tree.isReady = true;
    sendFrom(A, udpPacket(A, GROUP, { size: 2 }));
    expect(sent).toEqual([]);
    node.loop.nowMs = 5;
    node.configure({ groups: [], pods: [] });
    sendFrom(A, udpPacket(A, GROUP, { size: 3 }));
    expect(sent.map(({ length }) => length - 28)).toEqual([1, 2]);
  });
});

test.each([
  ['an answer to a query', 'isExclude', 20, 1],
  ['a join that may be a repeat, ahead of the first answer', 'toExclude', 1, 1],
  ['a later join', 'toExclude', 20, 0],
  ['a leave', 'toInclude', 1, 0],
])('after an outage of which there is no record, gaps are reported rightly for %s', (_what, type, ticks, gaps) => {
  const { node, group } = start({ delivery: 'Reliable' });
  node.receiverGaps.handleOutage([]);
  for (let count = 0; count < ticks; count++) node.receiverGaps.handleTick(0);
  node.report(A, type, GROUP);
  expect(group.gaps.count).toBe(gaps);
});

test('the overlay is asked for what ports of all kinds have joined', () => {
  const { node, overlay, group, offer, sent } = start({
    attachment: { network: 'lab', takesIn: true, sendsOut: true },
  });
  function asked(port) {
    if (port) node.membership.updatePort(port);
    node.settle();
    const [, isReceiving, orders, { sources, joins }] = overlay.setReceiving.mock.lastCall;
    return {
      isReceiving,
      orders,
      takesAny: sources.isExclude,
      onLan: joins && [...joins.keys()],
      names: [...group.receivers],
    };
  }
  const joins = new Map([[group, { name: 'library', order: Order.layer, takesBursts: true }]]);
  const client = { joins: () => new Map(joins) };
  expect(asked(client)).toMatchObject({ isReceiving: true, orders: Order.layer | NO_SOCKETS, names: ['library'] });
  joins.clear();
  expect(asked(client)).toMatchObject({ isReceiving: false, names: [] });
  node.report(A, 'allow', GROUP, [B]);
  expect(asked()).toMatchObject({ isReceiving: true, orders: Order.source, takesAny: false, names: [A] });
  const lan = new LanPort({ config: { name: 'lab' }, isActive: true, send() {} }, group);
  expect(asked(lan)).toMatchObject({ takesAny: true, onLan: [parseAddress(B)], names: [A] });
  offer(udpPacket('192.0.2.1', GROUP), { from: lan });
  expect([sent.length, [...group.sentAtMs.keys()]]).toEqual([1, ['external:lab']]);
  expect(node.events.map(({ type, pod }) => `${type} ${pod}`)).toEqual([
    'joined library',
    'left library',
    `joined ${A}`,
  ]);
});
