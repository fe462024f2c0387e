/** IPv4, IPv6, IGMP and MLD, through all that the ports do with a packet. Checksums and lengths are mostly mended. */
import assert from 'node:assert/strict';
import { Classifier } from '../../../agent/forward/classifier.ts';
import { IpReassembly } from '../../../agent/ports/client/reassembly.ts';
import { JoinTable } from '../../../agent/ports/veth/joins.ts';
import { parseAddress } from '../../../agent/wire/ip/address.ts';
import { parseReport } from '../../../agent/wire/ip/igmp.ts';
import * as ip from '../../../agent/wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED, Protocol, setLength, sum } from '../../../agent/wire/ip/ipv4.ts';
import { NextHeader, pseudoSum } from '../../../agent/wire/ip/ipv6.ts';
import { isAboutLink, parseListenerReport } from '../../../agent/wire/ip/mld.ts';
import { parseIp } from '../../../crds/ip.ts';
import { chance, mutateBytes, randomBytes, times } from '../mutate.ts';
import { confined } from '../surroundings.ts';

const scratch = Buffer.alloc(65_535);

function report(random, [current, ...older], group, source) {
  if (chance(random, 0.3))
    return Buffer.concat([Buffer.of(random.pick(older)), Buffer.alloc(group.length === 4 ? 3 : 7), group]);
  const records = times(random.below(4), () => {
    const [sources, words] = [random.below(4), random.below(2)];
    const head = Buffer.of(1 + random.below(6), words, 0, sources);
    return Buffer.concat([head, group, ...times(sources, () => source), Buffer.alloc(4 * words)]);
  });
  return Buffer.concat([Buffer.of(current, 0, 0, 0, 0, 0, 0, records.length), ...records]);
}

const udp = (random) => Buffer.concat([Buffer.of(0, 9, 0x13, 0x88), randomBytes(random, random.pick([4, 5, 40, 200]))]);

function ipv4(random) {
  const [source, group] = ['10.0.0.1', '239.1.1.1'].map(parseIp);
  const [isReport, words] = [chance(random, 0.4), random.pick([0, 0, 1, 10])];
  const [protocol, fragment] = [isReport ? Protocol.igmp : Protocol.udp, random.pick([0, 0, 0, 0x2000, 0x2001, 1])];
  const head = Buffer.of(0x45 + words, 0, 0, 0, 0, random.below(2), fragment >> 8, fragment, 1, protocol, 0, 0);
  const payload = isReport ? report(random, [0x22, 0x12, 0x16, 0x17], group, source) : udp(random);
  return Buffer.concat([head, source, group, Buffer.alloc(4 * words), payload]);
}

function ipv6(random) {
  const [source, group] = ['fd00::1', 'ff3e::1'].map(parseIp);
  const isReport = chance(random, 0.4);
  const { hopByHop, routing, fragment, options, icmp } = NextHeader;
  const chain = times(random.below(4), () => random.pick([hopByHop, routing, fragment, options]));
  const types = [...chain, isReport ? icmp : Protocol.udp];
  const extensions = chain.map((_, index) => Buffer.of(types[index + 1], 0, 0, random.pick([0, 1, 8]), 0, 0, 0, 1));
  const payload = isReport ? report(random, [143, 131, 132], group, source) : udp(random);
  return Buffer.concat([Buffer.of(0x60, 0, 0, 0, 0, 0, types[0], 1), source, group, ...extensions, payload]);
}

function mend(packet: Buffer) {
  const isIpv6 = ip.isIpv6(packet, 0);
  if (packet.length < (isIpv6 ? 40 : 20)) return packet;
  if (isIpv6) packet.writeUInt16BE(packet.length - 40, 4);
  else setLength(packet, 0, packet.length);
  const header = ip.headerLength(packet, 0);
  if (header < 20 || header + 4 > packet.length || ip.protocolOf(packet, 0) === Protocol.udp) return packet;
  const initial = isIpv6 ? pseudoSum(packet, 0, NextHeader.icmp, packet.length - header) : 0;
  packet.writeUInt16BE(0, header + 2);
  packet.writeUInt16BE(0xffff - sum(packet, header, packet.length, initial), header + 2);
  return packet;
}

function assertWellFormed(packet: Buffer) {
  assert.equal(ip.checkedLength(packet, 0, packet.length), packet.length, 'the agent has made a malformed packet');
}

function read(buffer: Buffer, start: number, available: number) {
  const length = ip.checkedLength(buffer, start, available);
  if (length === 0) return undefined;
  assert.ok(length <= available && ip.headerLength(buffer, start) <= length);
  const packet = buffer.subarray(start, start + length);
  const { sourceOf, destinationOf, protocolOf, dscpOf, fragmentOffset } = ip;
  const fields = [sourceOf, destinationOf, protocolOf, dscpOf, fragmentOffset].map((field) => field(buffer, start));
  if (ip.isIpv6(buffer, start) && isAboutLink(buffer, start, length))
    return { kind: 'mld', records: parseListenerReport(packet) };
  if (!ip.isIpv6(buffer, start) && protocolOf(buffer, start) === Protocol.igmp)
    return { kind: 'igmp', records: parseReport(packet.subarray(ip.headerLength(buffer, start))) };
  const layers = new Classifier({ layers: [{ ports: [5000] }, { dscp: [0] }, {}] });
  return {
    kind: 'data',
    length,
    fields,
    layer: layers.classify(buffer, start, length, 0),
    datagram: ip.isFragment(buffer, start) && ip.datagramOf(buffer, start),
    payload: ip.isDatagram(buffer, start, length) && ip.udpPayloadOf(buffer, start, length).toString('hex'),
  };
}

function forward(random, packet: Buffer, reassembly: IpReassembly) {
  const flags = ip.isDatagram(packet, 0, packet.length) && chance(random, 0.5) ? CHECKSUM_UNFINISHED : 0;
  if (flags)
    ip.splitRun(packet, 1 + random.below(99), scratch, (length) => assertWellFormed(scratch.subarray(0, length)));
  const mtu = 68 + random.below(100);
  const pieces = packet.length > mtu ? ip.fragment(packet, flags, mtu, 1) : [packet];
  for (const piece of pieces) {
    const whole = !ip.isIpv6(piece, 0) && ip.isFragment(piece, 0) && reassembly.add(piece);
    if (whole) assertWellFormed(whole);
  }
  if (ip.isIpv6(packet, 0)) return;
  ip.rewriteSource(packet, flags, parseAddress('192.0.0.8'));
  for (const each of [packet, ...pieces]) assertWellFormed(each);
}

function round(random, note) {
  const [joins, reassembly] = [new JoinTable(), new IpReassembly({ bytes: 0, maxBytes: 2 ** 20 }, () => {})];
  for (let nowMs = 0; nowMs < 100_000; nowMs += 500) {
    const mutated = mutateBytes(random, mend(random.pick([ipv4, ipv6])(random)));
    const packet = chance(random, 0.85) ? mend(mutated) : mutated;
    const { kind = 'refused', records, length } = confined(packet, read) ?? {};
    note(records?.length > 0 ? `${kind} records` : kind);
    for (const record of records ?? []) joins.apply(record, nowMs);
    joins.expire(nowMs);
    if (length) forward(random, packet.subarray(0, length), reassembly);
  }
}

export const packets = { name: 'packets', quickRounds: 20, round };
