/** IPv4 packets, each given as a buffer and the offset of its first byte. */

export const IP_HEADER_BYTES = 20;
export const UDP_HEADER_BYTES = 8;
export const Protocol = { igmp: 2, udp: 17 };
export const Field = {
  tos: 1,
  length: 2,
  id: 4,
  fragment: 6,
  ttl: 8,
  protocol: 9,
  checksum: 10,
  source: 12,
  destination: 16,
};
export const UdpField = { destinationPort: 2, length: 4, checksum: 6 };

/**
 * A flag that travels with a packet: its UDP checksum field holds only the sum of the pseudo-header, because the sender's
 * kernel left the rest to hardware that a veth does not have.
 */
export const CHECKSUM_UNFINISHED = 1;

const MORE_FRAGMENTS = 0x2000;
const OFFSET_MASK = 0x1fff;

export const headerLength = (packet: Buffer, start: number): number => ((packet[start] as number) & 0xf) * 4;

/** Addresses are signed here, which keeps them small integers for the JavaScript engine. */
export const sourceOf = (packet: Buffer, start: number): number => packet.readInt32BE(start + Field.source);
export const destinationOf = (packet: Buffer, start: number): number => packet.readInt32BE(start + Field.destination);

export const fragmentOffset = (packet: Buffer, start: number): number =>
  (packet.readUInt16BE(start + Field.fragment) & OFFSET_MASK) * 8;

export const isFragment = (packet: Buffer, start: number): boolean =>
  (packet.readUInt16BE(start + Field.fragment) & (MORE_FRAGMENTS | OFFSET_MASK)) !== 0;

export const hasMoreFragments = (packet: Buffer, start: number): boolean =>
  (packet.readUInt16BE(start + Field.fragment) & MORE_FRAGMENTS) !== 0;

/** The length that the header states, or 0 unless `available` bytes hold a well-formed packet. */
export function checkedLength(packet: Buffer, start: number, available: number): number {
  if (available < IP_HEADER_BYTES || (packet[start] as number) >> 4 !== 4) return 0;
  const header = headerLength(packet, start);
  const length = packet.readUInt16BE(start + Field.length);
  const fits = header >= IP_HEADER_BYTES && length >= header && length <= available;
  return fits && sum(packet, start, start + header) === 0xffff ? length : 0;
}

/** The ones' complement sum of RFC 1071. */
export function sum(bytes: Buffer, start: number, end: number, initial = 0): number {
  let total = initial;
  for (let at = start; at < end; at += 2) {
    total += ((bytes[at] as number) << 8) | (at + 1 < end ? (bytes[at + 1] as number) : 0);
  }
  while (total > 0xffff) total = (total % 0x10000) + Math.floor(total / 0x10000);
  return total;
}

/** Sets the packet's length, and its header checksum to match. */
export function setLength(packet: Buffer, start: number, length: number): void {
  packet.writeUInt16BE(length, start + Field.length);
  packet.writeUInt16BE(0, start + Field.checksum);
  packet.writeUInt16BE(0xffff - sum(packet, start, start + headerLength(packet, start)), start + Field.checksum);
}

/** Makes the headers those of a UDP datagram of `length` bytes in all, with its checksum unfinished. */
export function setDatagramLength(packet: Buffer, start: number, length: number): void {
  const udp = start + headerLength(packet, start);
  const udpLength = start + length - udp;
  setLength(packet, start, length);
  packet.writeUInt16BE(udpLength, udp + UdpField.length);
  const pseudoHeader = sum(packet, start + Field.source, start + IP_HEADER_BYTES, Protocol.udp + udpLength);
  packet.writeUInt16BE(pseudoHeader, udp + UdpField.checksum);
}

/** Cuts a packet, or a fragment, into fragments of at most `mtu` bytes. Multicast has no way to ask the sender to. */
export function fragment(original: Buffer, flags: number, mtu: number): Buffer[] {
  const packet = Buffer.from(original);
  const header = headerLength(packet, 0);
  if (flags & CHECKSUM_UNFINISHED) {
    packet.writeUInt16BE(0xffff - sum(packet, header, packet.length) || 0xffff, header + UdpField.checksum);
  }
  const step = Math.max((mtu - header) & ~7, 8);
  const moreAfterLast = packet.readUInt16BE(Field.fragment) & MORE_FRAGMENTS;
  const fragments: Buffer[] = [];
  for (let at = header; at < packet.length; at += step) {
    const piece = Buffer.concat([packet.subarray(0, header), packet.subarray(at, at + step)]);
    const offset = (fragmentOffset(packet, 0) + at - header) / 8;
    // It would wrap around, and make a first fragment of bytes that no check has taken for a header.
    if (offset > OFFSET_MASK) break;
    piece.writeUInt16BE(offset | (at + step < packet.length ? MORE_FRAGMENTS : moreAfterLast), Field.fragment);
    setLength(piece, 0, piece.length);
    fragments.push(piece);
  }
  return fragments;
}
