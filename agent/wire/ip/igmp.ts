import { type Address, addressAt } from './address.ts';
import { Field, IP_HEADER_BYTES, Protocol, setLength, sum } from './ipv4.ts';

export const QUERY_INTERVAL_MS = 30_000;
/** Two queries may go unanswered (RFC 3376, 8.4). */
export const MEMBERSHIP_TIMEOUT_MS = 2 * QUERY_INTERVAL_MS + 5_000;

/** The record types of RFC 3376, 4.2.12. */
export const RecordType = { isInclude: 1, isExclude: 2, toInclude: 3, toExclude: 4, allow: 5, block: 6 };

export interface GroupRecord {
  type: number;
  group: Address;
  sources: Address[];
}

const MessageType = { query: 0x11, v1Report: 0x12, v2Report: 0x16, v2Leave: 0x17, v3Report: 0x22, advertisement: 0x30 };
const ALL_SYSTEMS = 0xe0000001;
const ALL_SNOOPERS = 0xe000006a;
const QUERY_SECONDS = QUERY_INTERVAL_MS / 1000;
const ROBUSTNESS = 2;
const ROUTER_ALERT = 0x94040000;

/** Older versions are translated as in RFC 3376, 7.3.2. Undefined: the message is malformed. */
export function parseReport(message: Buffer): GroupRecord[] | undefined {
  if (message.length < 8 || sum(message, 0, message.length) !== 0xffff) return undefined;
  const single = (type: number): GroupRecord[] => [{ type, group: message.readInt32BE(4), sources: [] }];
  if (message[0] === MessageType.v1Report || message[0] === MessageType.v2Report) return single(RecordType.isExclude);
  if (message[0] === MessageType.v2Leave) return single(RecordType.toInclude);
  return message[0] === MessageType.v3Report ? parseRecords(message, 4) : [];
}

/** The reports of IGMPv3 and MLDv2 differ only in the bytes of an address. */
export function parseRecords(message: Buffer, bytes: number): GroupRecord[] | undefined {
  const records: GroupRecord[] = [];
  for (let at = 8; records.length < message.readUInt16BE(6); ) {
    if (at + 4 + bytes > message.length) return undefined;
    const sourceCount = message.readUInt16BE(at + 2);
    const end = at + 4 + bytes * (1 + sourceCount) + 4 * message.readUInt8(at + 1);
    if (end > message.length) return undefined;
    const sources = Array.from({ length: sourceCount }, (_, index) =>
      addressAt(message, at + 4 + bytes * (1 + index), bytes),
    );
    records.push({ type: message.readUInt8(at), group: addressAt(message, at + 4, bytes), sources });
    at = end;
  }
  return records;
}

/** The source 0.0.0.0 needs no address on the veth and takes no part in querier elections. */
function igmpPacket(destination: number, message: number[]): Buffer {
  const header = IP_HEADER_BYTES + 4;
  const packet = Buffer.alloc(header + message.length);
  packet.set([0x40 | (header / 4), 0xc0]);
  packet.set([1, Protocol.igmp], Field.ttl);
  packet.writeUInt32BE(destination, Field.destination);
  packet.writeUInt32BE(ROUTER_ALERT, IP_HEADER_BYTES);
  setLength(packet, 0, packet.length);
  packet.set(message, header);
  packet.writeUInt16BE(0xffff - sum(packet, header, packet.length), header + 2);
  return packet;
}

/** An IGMPv3 general query, which version 2 hosts answer too. It allows 100 ms for the answer, since a veth has one host behind it. */
export function generalQuery(): Buffer {
  const tenthsToAnswer = 1;
  return igmpPacket(ALL_SYSTEMS, [
    MessageType.query,
    tenthsToAnswer,
    0,
    0,
    0,
    0,
    0,
    0,
    ROBUSTNESS,
    QUERY_SECONDS,
    0,
    0,
  ]);
}

/**
 * A multicast router advertisement (RFC 4286). A snooping bridge between a veth and a guest sends reports and joined groups only to
 * ports with a router, and takes no query from 0.0.0.0 as a sign of one.
 */
export function routerAdvertisement(): Buffer {
  return igmpPacket(ALL_SNOOPERS, [MessageType.advertisement, QUERY_SECONDS, 0, 0, 0, QUERY_SECONDS, 0, ROBUSTNESS]);
}
