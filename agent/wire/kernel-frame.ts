/**
 * The frame in which a node's kernel sends one IPv4 packet of an unencrypted group. The kernel can add bytes only in front, so the
 * token stands there. The header is that of `frame.ts`, with the type `kernel`.
 *
 *   0 header | 26 token (16) | 42 packet
 */
import { WHOLE_HEADER_BYTES } from './chunk.ts';
import { FrameType, HEADER_BYTES, OVERHEAD_BYTES, TYPE_OFFSET } from './frame.ts';
import { CHECKSUM_UNFINISHED, Field, IP_HEADER_BYTES, Protocol, sum, UDP_HEADER_BYTES, UdpField } from './ip/ipv4.ts';

/** Where the packet begins in the data frame that `toDataFrame` makes. */
export const PACKET_OFFSET = HEADER_BYTES + WHOLE_HEADER_BYTES;
export const MIN_KERNEL_FRAME_BYTES = OVERHEAD_BYTES + IP_HEADER_BYTES + UDP_HEADER_BYTES;

/** Writes the data frame that has the same number and packet to the start of `target`, and returns its length. */
export function toDataFrame(frame: Buffer, start: number, length: number, target: Buffer): number {
  const [packet, packetBytes] = [start + OVERHEAD_BYTES, length - OVERHEAD_BYTES];
  frame.copy(target, 0, start, start + HEADER_BYTES);
  target[TYPE_OFFSET] = FrameType.data;
  // A network card finishes the checksum, but a link between namespaces or virtual machines may not, and a socket is not told.
  // A finished one that happens to look so is only finished again, to the same value.
  const pseudoHeader = sum(
    frame,
    packet + Field.source,
    packet + IP_HEADER_BYTES,
    Protocol.udp + packetBytes - IP_HEADER_BYTES,
  );
  const isUnfinished = frame.readUInt16BE(packet + IP_HEADER_BYTES + UdpField.checksum) === pseudoHeader;
  target[HEADER_BYTES] = isUnfinished ? CHECKSUM_UNFINISHED : 0;
  target.writeUInt16BE(packetBytes, HEADER_BYTES + 1);
  frame.copy(target, PACKET_OFFSET, packet, packet + packetBytes);
  frame.copy(target, PACKET_OFFSET + packetBytes, start + HEADER_BYTES, packet);
  return length + WHOLE_HEADER_BYTES;
}
