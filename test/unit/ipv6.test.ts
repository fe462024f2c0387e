import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { groupAt } from '../../agent/forward/pipeline.ts';
import { listGroups } from '../../agent/ports/groups/group-table.ts';
import { JoinTable } from '../../agent/ports/veth/joins.ts';
import { parseAddress, Span } from '../../agent/wire/ip/address.ts';
import { RecordType } from '../../agent/wire/ip/igmp.ts';
import * as ip from '../../agent/wire/ip/ip.ts';
import { sum } from '../../agent/wire/ip/ipv4.ts';
import { pseudoSum } from '../../agent/wire/ip/ipv6.ts';
import { isAboutLink, parseListenerReport } from '../../agent/wire/ip/mld.ts';
import { canonicalGroupAddress, formatIp, parseIp } from '../../crds/ip.ts';
import { forAll, someBytes } from '../support/property.ts';

const HOP_BY_HOP = (next) => Buffer.of(next, 0, 5, 2, 0, 0, 1, 0);

function packetOf(nextHeader, ...parts) {
  const packet = Buffer.concat([
    Buffer.of(0x6b, 0x80, 0, 0, 0, 0, nextHeader, 1),
    parseIp('fd00::1'),
    parseIp('ff3e::1'),
    ...parts,
  ]);
  packet.writeUInt16BE(packet.length - 40, 4);
  return packet;
}

test('addresses have one form, and the narrowest group has each', () => {
  forAll(someBytes(16, 16), (bytes) => expect(parseIp(formatIp(bytes))).toEqual(bytes));
  expect(['FF3E:0:0::00ab', 'ff3e::1:2/112', '239.1.2.3/16', '239.1.2.3/32'].map(canonicalGroupAddress)).toEqual([
    'ff3e::ab',
    'ff3e::1:0/112',
    '239.1.0.0/16',
    '239.1.2.3',
  ]);
  const book = listGroups(
    ['224.0.0.0/8', '224.1.0.0/16', '224.1.0.1', 'ff3e::/96'].map((text) => ({ text, span: new Span(text) })),
  );
  expect(
    ['224.0.0.9', '224.9.0.0', '224.1.0.0', '224.1.0.1', 'ff3e::ffff:ffff', 'ff3e::1:0:0'].map(
      (text) => groupAt(book, parseAddress(text))?.text,
    ),
  ).toEqual([undefined, '224.0.0.0/8', '224.1.0.0/16', '224.1.0.1', 'ff3e::/96', undefined]);
});

describe('an IPv6 packet', () => {
  test('is read past its extension headers, and no chain of them leads outside it', () => {
    const packet = packetOf(0, HOP_BY_HOP(17), Buffer.alloc(12));
    expect([
      ip.checkedLength(packet, 0, 99),
      ip.headerLength(packet, 0),
      ip.dscpOf(packet, 0),
      ip.isDatagram(packet, 0, 60),
    ]).toEqual([60, 48, 46, true]);
    forAll(
      fc.array(fc.constantFrom(0, 0, 1, 17, 43, 44, 58, 60), { minLength: 1, maxLength: 60, size: 'max' }),
      ([first, ...rest]) => {
        const chain = packetOf(first, Buffer.from(rest));
        if (ip.checkedLength(chain, 0, chain.length) === 0) return;
        expect(ip.headerLength(chain, 0)).toBeLessThanOrEqual(chain.length);
        if (ip.isFragment(chain, 0)) expect(ip.datagramOf(chain, 0)).toBeTypeOf('string');
        if (isAboutLink(chain, 0, chain.length)) expect(parseListenerReport(chain) ?? []).toEqual([]);
      },
    );
  });

  test.each([17, 0])('with the next header %i can be cut twice into fragments that hold all of it', (nextHeader) => {
    forAll(someBytes(9_000, 3_000), (payload) => {
      const packet = packetOf(nextHeader, ...(nextHeader === 0 ? [HOP_BY_HOP(17)] : []), payload);
      const pieces = ip.fragment(packet, 0, 2_000, 7).flatMap((piece) => ip.fragment(piece, 0, 1_280, 8));
      const whole = Buffer.alloc(payload.length);
      for (const piece of pieces) piece.copy(whole, ip.fragmentOffset(piece, 0), ip.headerLength(piece, 0));
      expect([whole.equals(payload), Math.max(...pieces.map(({ length }) => length)) <= 1_280]).toEqual([true, true]);
      expect(new Set(pieces.map((piece) => ip.datagramOf(piece, 0))).size).toBe(1);
      expect(pieces.map((piece) => piece[ip.headerLength(piece, 0) - 5] & 1)).toEqual(
        pieces.map((piece) => Number(piece !== pieces.at(-1))),
      );
    });
  });

  test('of MLD gives its records, unless it is cut or its checksum is wrong', () => {
    const [group, source] = ['ff3e::7', 'fd00::9'];
    const report = (...parts) => {
      const packet = packetOf(0, HOP_BY_HOP(58), ...parts);
      packet.writeUInt16BE(0xffff - sum(packet, 48, packet.length, pseudoSum(packet, 0, 58, packet.length - 48)), 50);
      return packet;
    };
    const head = [Buffer.of(143, 0, 0, 0, 0, 0, 0, 1, RecordType.allow, 0, 0, 1), parseIp(group)];
    expect(parseListenerReport(report(...head, parseIp(source)))).toEqual([
      { type: RecordType.allow, group: parseAddress(group), sources: [parseAddress(source)] },
    ]);
    expect(parseListenerReport(report(...head))).toBeUndefined();
    expect(parseListenerReport(report(...head, parseIp(source)).fill(1, 50, 51))).toBeUndefined();
  });
});

test.each([
  [
    'a later list replaces an earlier one',
    [
      [0, 'allow', 1],
      [1_000, 'isInclude', 2],
    ],
    false,
    [2],
  ],
  [
    'a list may be spread over reports',
    [
      [0, 'isInclude', 1],
      [1, 'isInclude', 2],
    ],
    false,
    [1, 2],
  ],
  [
    'blocking and allowing change what is excluded',
    [
      [0, 'toExclude', 1],
      [1, 'block', 2, 3],
      [2, 'allow', 1, 3],
    ],
    true,
    [2],
  ],
  ['too many sources count as any', [[0, 'toInclude', ...Array(1_025).keys()]], true, []],
])('in a source filter, %s', (_name, records, isExclude, sources) => {
  const joins = new JoinTable();
  for (const [atMs, type, ...listed] of records)
    joins.apply({ type: RecordType[type], group: 1, sources: listed }, atMs);
  joins.expire(3_000);
  expect([...joins.all()]).toEqual([[1, { isExclude, sources: new Set(sources) }]]);
});
