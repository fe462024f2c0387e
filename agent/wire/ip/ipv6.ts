/** IPv6 packets, each given as a buffer and the offset of its first byte. All but `checkedLength` need one that has passed it. */
import { CHECKSUM_UNFINISHED, Protocol, sum, UdpField } from './ipv4.ts';

export const IPV6_HEADER_BYTES = 40;
export const Field6 = { payloadLength: 4, nextHeader: 6, hopLimit: 7, source: 8, destination: 24 };
export const NextHeader = { hopByHop: 0, routing: 43, fragment: 44, icmp: 58, options: 60 };

export const FRAGMENT_HEADER_BYTES = 8;
const MORE_FRAGMENTS = 1;
const EXTENSIONS = [NextHeader.hopByHop, NextHeader.routing, NextHeader.fragment, NextHeader.options];

/** Offsets from the packet's start. `fragmentAt` is zero without that header. `end` is behind the last header that this packet has. */
const layout = { protocol: 0, end: 0, fragmentAt: 0 };

const lengthOf = (packet: Buffer, start: number): number =>
  IPV6_HEADER_BYTES + packet.readUInt16BE(start + Field6.payloadLength);

/** The result is overwritten by the next call. Its `end` lies beyond the packet if a header is cut short. */
export function layoutOf(packet: Buffer, start: number): Readonly<typeof layout> {
  const length = lengthOf(packet, start);
  layout.protocol = packet[start + Field6.nextHeader] as number;
  layout.end = IPV6_HEADER_BYTES;
  layout.fragmentAt = 0;
  while (layout.protocol !== Protocol.udp && EXTENSIONS.includes(layout.protocol) && layout.end <= length) {
    const at = start + layout.end;
    const isFragment = layout.protocol === NextHeader.fragment;
    const isCut = layout.end + 8 > length;
    if (isFragment) layout.fragmentAt = layout.end;
    layout.end += isFragment || isCut ? 8 : 8 + 8 * (packet[at + 1] as number);
    if (isCut) break;
    layout.protocol = packet[at] as number;
    if (isFragment && packet.readUInt16BE(at + 2) >> 3 !== 0) break;
  }
  return layout;
}

export function checkedLength(packet: Buffer, start: number, available: number): number {
  const length = available < IPV6_HEADER_BYTES ? 0 : lengthOf(packet, start);
  return length > 0 && length <= available && layoutOf(packet, start).end <= length ? length : 0;
}

export function fragmentOffset(packet: Buffer, start: number): number {
  const { fragmentAt } = layoutOf(packet, start);
  return fragmentAt && packet.readUInt16BE(start + fragmentAt + 2) & ~7;
}

export function hasMoreFragments(packet: Buffer, start: number): boolean {
  const { fragmentAt } = layoutOf(packet, start);
  return fragmentAt !== 0 && (packet.readUInt16BE(start + fragmentAt + 2) & MORE_FRAGMENTS) !== 0;
}

export function unfragmentedLength(packet: Buffer, start: number, length: number): number {
  const { fragmentAt } = layoutOf(packet, start);
  return fragmentAt === 0
    ? length
    : length - FRAGMENT_HEADER_BYTES - (hasMoreFragments(packet, start) ? fragmentAt : 0);
}

/** The sum of RFC 8200's pseudo-header. */
export function pseudoSum(packet: Buffer, start: number, protocol: number, length: number): number {
  return sum(packet, start + Field6.source, start + IPV6_HEADER_BYTES, protocol + length);
}

export function setDatagramLength(packet: Buffer, start: number, length: number): void {
  packet.writeUInt16BE(length - IPV6_HEADER_BYTES, start + Field6.payloadLength);
  const udp = start + layoutOf(packet, start).end;
  const udpLength = start + length - udp;
  packet.writeUInt16BE(udpLength, udp + UdpField.length);
  packet.writeUInt16BE(pseudoSum(packet, start, Protocol.udp, udpLength), udp + UdpField.checksum);
}

/** Routers may not fragment IPv6, but a sender cannot learn of the narrowest receiver, so the agent acts in its place. */
export function fragment(original: Buffer, flags: number, mtu: number, id: number): Buffer[] {
  const packet = Buffer.from(original);
  const { end, fragmentAt } = layoutOf(packet, 0);
  if (flags & CHECKSUM_UNFINISHED)
    packet.writeUInt16BE(0xffff - sum(packet, end, packet.length) || 0xffff, end + UdpField.checksum);
  const isHopByHop = packet[Field6.nextHeader] === NextHeader.hopByHop;
  const kept = fragmentAt || IPV6_HEADER_BYTES + (isHopByHop ? 8 + 8 * packet.readUInt8(IPV6_HEADER_BYTES + 1) : 0);
  const head = Buffer.alloc(kept + FRAGMENT_HEADER_BYTES);
  const first = packet.copy(head, 0, 0, fragmentAt ? head.length : kept);
  if (!fragmentAt) {
    const link = isHopByHop ? IPV6_HEADER_BYTES : Field6.nextHeader;
    head[kept] = head[link] as number;
    head[link] = NextHeader.fragment;
    head.writeUInt32BE(id, kept + 4);
  }
  const [position, step] = [head.readUInt16BE(kept + 2), Math.max((mtu - head.length) & ~7, 8)];
  const fragments: Buffer[] = [];
  // An offset beyond the field would wrap around, and make a first fragment of bytes that no check has taken for a header.
  for (let at = first; at < packet.length && position + at - first <= 0xffff; at += step) {
    const piece = Buffer.concat([head, packet.subarray(at, at + step)]);
    piece.writeUInt16BE(piece.length - IPV6_HEADER_BYTES, Field6.payloadLength);
    piece.writeUInt16BE((position + at - first) | (at + step < packet.length ? MORE_FRAGMENTS : 0), kept + 2);
    fragments.push(piece);
  }
  return fragments;
}
