import { parseIp } from '../../../crds/ip.ts';
import { addressAt } from './address.ts';
import { type GroupRecord, parseRecords, QUERY_INTERVAL_MS, RecordType } from './igmp.ts';
import { sum } from './ipv4.ts';
import { Field6, fragmentOffset, IPV6_HEADER_BYTES, layoutOf, NextHeader, pseudoSum } from './ipv6.ts';

const MessageType = { query: 130, v1Report: 131, v1Done: 132, v2Report: 143 };
const V1_BYTES = 24;
/** The highest link-local address, which loses every election of a querier. */
const QUERIER = parseIp('fe80::ffff:ffff:ffff:ffff');

/** ICMPv6 from MLD's query on is about the link: MLD, neighbour discovery and their kin. None of it is ever carried. */
export function isAboutLink(packet: Buffer, start: number, length: number): boolean {
  const { protocol, end } = layoutOf(packet, start);
  if (protocol !== NextHeader.icmp || fragmentOffset(packet, start) !== 0) return false;
  return end === length || (packet[start + end] as number) >= MessageType.query;
}

/** Version 1 is translated as in RFC 3810, 8.3.2. Undefined: the message is malformed. */
export function parseListenerReport(packet: Buffer): GroupRecord[] | undefined {
  const { end, fragmentAt } = layoutOf(packet, 0);
  const message = packet.subarray(end);
  const pseudoHeader = pseudoSum(packet, 0, NextHeader.icmp, message.length);
  if (fragmentAt || message.length < 8 || sum(message, 0, message.length, pseudoHeader) !== 0xffff) return undefined;
  if (message[0] === MessageType.v2Report) return parseRecords(message, 16);
  if (message[0] !== MessageType.v1Report && message[0] !== MessageType.v1Done) return [];
  const type = message[0] === MessageType.v1Report ? RecordType.isExclude : RecordType.toInclude;
  return message.length < V1_BYTES ? undefined : [{ type, group: addressAt(message, 8, 16), sources: [] }];
}

/** An MLDv2 general query, which version 1 hosts answer too. It allows 100 ms for the answer. */
export function listenerQuery(): Buffer {
  const header = IPV6_HEADER_BYTES + 8;
  const packet = Buffer.alloc(header + 28);
  packet[0] = 0x60;
  packet.set([0, packet.length - IPV6_HEADER_BYTES, NextHeader.hopByHop, 1], Field6.payloadLength);
  packet.set([...QUERIER, ...parseIp('ff02::1')], Field6.source);
  const [routerAlert, padding] = [
    [5, 2, 0, 0],
    [1, 0],
  ];
  packet.set([NextHeader.icmp, 0, ...routerAlert, ...padding], IPV6_HEADER_BYTES);
  const [msToAnswer, robustness] = [100, 2];
  packet.set([MessageType.query, 0, 0, 0, 0, msToAnswer], header);
  packet.set([robustness, QUERY_INTERVAL_MS / 1000], header + V1_BYTES);
  const pseudoHeader = pseudoSum(packet, 0, NextHeader.icmp, packet.length - header);
  packet.writeUInt16BE(0xffff - sum(packet, header, packet.length, pseudoHeader), header + 2);
  return packet;
}
