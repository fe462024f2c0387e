import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Classifier, OVER_RATE, PORT_NOT_LISTED } from '../../agent/forward/classifier.ts';
import { LayerEvents } from '../../agent/ports/groups/layer-events.ts';
import { Backlog, HOLD_MS } from '../../agent/ports/veth/backlog.ts';
import { JoinTable } from '../../agent/ports/veth/joins.ts';
import { MEMBERSHIP_TIMEOUT_MS, parseReport, RecordType } from '../../agent/wire/ip/igmp.ts';
import { checkedLength, fragment, setDatagramLength } from '../../agent/wire/ip/ip.ts';
import { sum } from '../../agent/wire/ip/ipv4.ts';
import { forAll, someBytes } from '../support/property.ts';

function datagram({ port = 5000, dscp = 0, size = 100, id = 1 } = {}) {
  const packet = Buffer.alloc(28 + size);
  packet.set([
    0x45,
    dscp << 2,
    0,
    0,
    0,
    id,
    0,
    0,
    1,
    17,
    0,
    0,
    10,
    0,
    0,
    1,
    239,
    1,
    1,
    1,
    0,
    9,
    port >> 8,
    port & 0xff,
  ]);
  setDatagramLength(packet, 0, packet.length);
  return packet;
}

function withChecksum(message: Buffer) {
  message.writeUInt16BE(0, 2);
  message.writeUInt16BE(0xffff - sum(message, 0, message.length), 2);
  return message;
}

describe('IGMP', () => {
  const report = () => Buffer.from('220000000000000205010002ef0101010a0000010a000002deadbeef04000000ef020202', 'hex');

  test('a version 3 report is read past its auxiliary data', () => {
    expect(parseReport(withChecksum(report()))).toEqual([
      { type: RecordType.allow, group: 0xef010101 | 0, sources: [0x0a000001, 0x0a000002] },
      { type: RecordType.toExclude, group: 0xef020202 | 0, sources: [] },
    ]);
  });

  test('a wrong checksum or a cut report is malformed, and nothing makes the parser throw', () => {
    expect(parseReport(report())).toBeUndefined();
    expect(parseReport(withChecksum(report().subarray(0, 30)))).toBeUndefined();
    forAll(someBytes(80, 8), (message) => {
      message[0] = 0x22;
      const records = parseReport(withChecksum(message.map((byte, index) => (index > 0 ? byte & 0x03 : byte))));
      expect((records?.length ?? 0) * 8).toBeLessThan(message.length);
    });
  });

  test.each([
    ['an any-source join', [['toExclude']], true],
    ['a leave', [['toExclude'], ['toInclude']], false],
    ['blocking a source of an any-source join', [['toExclude'], ['block', 1]], true],
    [
      'dropping one of two sources',
      [
        ['allow', 1, 2],
        ['block', 1],
      ],
      true,
    ],
    [
      'dropping the last source',
      [
        ['allow', 1],
        ['isInclude', 2],
        ['block', 1, 2],
      ],
      false,
    ],
    ['a block without a join', [['block', 1]], false],
  ])('after %s', (_name, records, isMember) => {
    const joins = new JoinTable();
    for (const [type, ...sources] of records) joins.apply({ type: RecordType[type], group: 1, sources }, 0);
    expect(joins.has(1)).toBe(isMember);
  });

  test('a slow answer in parts drops no source, and one that it leaves out goes when it is complete', () => {
    const joins = new JoinTable();
    const apply = (type, atMs, ...sources) => joins.apply({ type: RecordType[type], group: 1, sources }, atMs);
    apply('allow', 0, 1, 2, 3, 4);
    expect([apply('isInclude', 30_000, 1), apply('isInclude', 30_400, 2, 3)]).toEqual(['same', 'same']);
    apply('allow', 30_500, 5);
    expect([joins.expire(31_000), joins.expire(32_000)]).toEqual([false, true]);
    expect([...joins.all()]).toEqual([[1, { isExclude: false, sources: new Set([1, 2, 3, 5]) }]]);
  });

  test.each([
    [1_024, false],
    [1_025, true],
  ])('after a join of %i sources has been left, the pod is a member: %s', (length, isMember) => {
    const joins = new JoinTable();
    for (const type of [RecordType.allow, RecordType.block])
      for (let source = 0; source < length; source++) joins.apply({ type, group: 1, sources: [source] }, 0);
    expect(joins.has(1)).toBe(isMember);
  });

  test('a member that stops answering runs out', () => {
    const joins = new JoinTable();
    for (const [group, atMs] of [
      [1, 0],
      [2, 0],
      [2, 30_000],
    ])
      joins.apply({ type: RecordType.isExclude, group, sources: [] }, atMs);
    expect(joins.expire(MEMBERSHIP_TIMEOUT_MS)).toBe(true);
    expect([...joins.all()].map(([group]) => group)).toEqual([2]);
  });
});

test('an IP header that is damaged, or claims more than there is, is refused', () => {
  const packet = datagram();
  expect(checkedLength(Buffer.concat([packet, Buffer.alloc(9)]), 0, packet.length + 9)).toBe(packet.length);
  expect(checkedLength(packet, 0, packet.length - 1)).toBe(0);
  forAll(fc.nat(19), fc.integer({ min: 1, max: 255 }), (at, bits) => {
    expect(
      checkedLength(
        packet.map((byte, index) => (index === at ? byte ^ bits : byte)),
        0,
        packet.length,
      ),
    ).toBe(0);
  });
});

describe('layers', () => {
  const admit = (layers, packet, nowMs = 0) => layers.classify(packet, 0, packet.length, nowMs);

  test('a packet belongs to the first that matches, or else to the last', () => {
    const layers = new Classifier({ layers: [{ dscp: [46] }, { ports: [5000] }, { ports: [6000] }] });
    const packets = [{ dscp: 46 }, {}, { port: 6000 }, { port: 7000 }].map(datagram);
    expect(packets.map((packet) => admit(layers, packet))).toEqual([0, 1, 2, 2]);
  });

  test('interleaved fragments share the verdict of their first', () => {
    const layers = new Classifier({ ports: [5000], layers: [] });
    const [listed, unlisted] = [{ id: 1 }, { id: 2, port: 1 }].map((fields) =>
      fragment(datagram({ ...fields, size: 900 }), 1, 600),
    );
    const order = [listed[0], unlisted[0], listed[1], unlisted[1]];
    expect(order.map((packet) => admit(layers, packet))).toEqual([0, PORT_NOT_LISTED, 0, PORT_NOT_LISTED]);
  });

  test('a rate limit passes its rate and one burst', () => {
    const layers = new Classifier({ layers: [{ name: 'all', maxBitsPerSecond: 800_000 }] });
    const verdicts = Array.from({ length: 10_000 }, (_, nowMs) => admit(layers, datagram({ size: 972 }), nowMs));
    expect(verdicts.filter((verdict) => verdict !== OVER_RATE).length).toBe(1_025);
  });
});

describe('the backlog', () => {
  const ADDRESS = 1;
  const keeping = { route: () => false, expire: expect.unreachable };

  test.each([2, 50, 200])('keeps order, and within seconds catches up with a sender of %i a millisecond', (perMs) => {
    const [backlog, packet] = [new Backlog(), Buffer.alloc(4)];
    let [sent, released, most, nowMs] = [0, 0, 0, 0];
    const route = (_pod, { item }) => item.readUInt32BE() === released++ || expect.unreachable();
    for (; (nowMs === 0 || !backlog.isEmpty) && nowMs < 5_000; nowMs++) {
      for (let count = 0; count < perMs; count++) {
        packet.writeUInt32BE(sent++);
        backlog.hold('pod', ADDRESS, packet, 0, nowMs);
      }
      const before = released;
      backlog.release(nowMs, nowMs < 1_500 ? keeping : { ...keeping, route });
      most = Math.max(most, released - before);
    }
    expect(released).toBe(sent);
    expect(most).toBeLessThanOrEqual(Math.max(2 * perMs, 16));
  });

  test('keeps a loss in its place', () => {
    const [backlog, released] = [new Backlog(), []];
    const lose = (missed) => backlog.holdLoss('pod', { address: ADDRESS, missed }, 0);
    const hold = (text) => backlog.hold('pod', ADDRESS, Buffer.from(text), 0, 0);
    expect([lose(1), hold('a'), lose(1), lose(2), hold('b'), lose(1), lose(undefined)].indexOf(true)).toBe(1);
    backlog.release(1, {
      ...keeping,
      route: (_pod, { item }) => released.push('missed' in item ? item.missed : String(item)),
    });
    expect(released).toEqual(['a', 3, 'b', undefined]);
  });

  test('is bounded for each pod, and gives up after a while', () => {
    const [backlog, packet] = [new Backlog(), Buffer.alloc(60_000)];
    let held = 0;
    while (backlog.hold('pod', ADDRESS, packet, 0, 0)) held++;
    expect(backlog.hold('pod', ADDRESS + 1, packet, 0, 0)).toBe(false);
    expect(backlog.hold('other', ADDRESS, packet, 0, 1)).toBe(true);
    let expired = 0;
    backlog.release(HOLD_MS, { ...keeping, expire: () => expired++ });
    expect([expired, backlog.has('pod', ADDRESS), backlog.has('other', ADDRESS)]).toEqual([held, false, true]);
  });
});

test('each layer that is shed is announced, and not again within 10 s', () => {
  const told = [];
  const host = { loop: { nowMs: 0 }, listener: { announce: ({ layer }) => told.push(layer) } };
  const news = new LayerEvents(host);
  const group = { config: { layers: ['base', 'middle', 'top'].map((name) => ({ name })) } };
  for (host.loop.nowMs of [0, 9_999, 10_000]) for (const layer of [2, 1]) news.announceShed(group, layer, 'congestion');
  expect(told).toEqual(['top', 'middle', 'top', 'middle']);
});
