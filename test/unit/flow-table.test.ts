import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FlowTable, recentMs, recentPackets } from '../../agent/ports/io/flow-table.ts';
import { formatAddress } from '../../agent/wire/ip/address.ts';
import { udpPacket } from '../support/local-node.ts';
import { forAll } from '../support/property.ts';

const [RANGE, SINGLE] = [{}, {}];
const newTable = (keepMs) =>
  new FlowTable((address) => (formatAddress(address).startsWith('232.') ? RANGE : SINGLE), keepMs);

function count(table, nowMs, address, { port = 5000, source = '10.0.0.1', outcome = 'forwarded', packets = 1 } = {}) {
  const packet = udpPacket(source, address, { port });
  table.count(packet, 0, packet.length, outcome, packets, nowMs);
}

const rows = (table, nowMs) =>
  table.list(nowMs).map((flow) => [formatAddress(flow.address), flow.port, flow.outcome, recentPackets(flow, nowMs)]);

test('each flow has exactly the packets of the stated window', () => {
  const pause = fc.oneof({ arbitrary: fc.nat(3_000), weight: 9 }, { arbitrary: fc.nat(60_000), weight: 1 });
  const packet = fc.tuple(pause, fc.nat(2), fc.nat(1), fc.constantFrom('forwarded', 'notASource'));
  forAll(fc.array(packet, { size: 'medium' }), pause, (packets, lastPauseMs) => {
    const [table, log] = [newTable(Number.POSITIVE_INFINITY), []];
    let nowMs = 0;
    for (const [pauseMs, host, port, outcome] of packets) {
      nowMs += pauseMs;
      count(table, nowMs, `239.1.1.${host}`, { port: 5000 + port, outcome });
      log.push({ key: `239.1.1.${host},${5000 + port},${outcome}`, atMs: nowMs });
    }
    nowMs += lastPauseMs;
    const expected = [...Map.groupBy(log, ({ key }) => key)].map(
      ([key, all]) => `${key},${all.filter(({ atMs }) => atMs >= nowMs - recentMs(nowMs)).length}`,
    );
    expect(rows(table, nowMs).map(String).sort()).toEqual(expected.sort());
  });
});

test('a range with many channels says that it is incomplete, and leaves room for other groups', () => {
  const table = newTable();
  for (let channel = 0; channel < 5_000; channel++) count(table, 0, `232.1.${channel >> 8}.${channel & 255}`);
  count(table, 0, '239.1.1.1');
  expect(table.list(0)).toHaveLength(257);
  expect([table.isIncomplete(0), table.isIncomplete(0, RANGE), table.isIncomplete(0, SINGLE)]).toEqual([
    true,
    true,
    false,
  ]);
  count(table, 50_000, '232.9.9.9');
  expect([rows(table, 50_000), table.isIncomplete(50_000)]).toEqual([[['232.9.9.9', 5000, 'forwarded', 1]], false]);
});

test('a datagram in fragments counts once, and a write that is taken back not at all', () => {
  const table = newTable();
  count(table, 0, '239.1.1.1', { packets: 5 });
  count(table, 0, '239.1.1.1', { packets: -4 });
  const rest = udpPacket('10.0.0.1', '239.1.1.1');
  rest.writeUInt16BE(100, 6);
  table.count(rest, 0, rest.length, 'forwarded', 1, 0);
  expect(rows(table, 0)).toEqual([['239.1.1.1', 5000, 'forwarded', 1]]);
});
