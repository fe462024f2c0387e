/** The format of notices, which docs/notices.md specifies for programs. */

import { type Address, bytesOf, parseAddress } from '../../wire/ip/address.ts';
import { setDatagramLength } from '../../wire/ip/ip.ts';
import { linkDatagram, Protocol, UDP_HEADER_BYTES, UdpField } from '../../wire/ip/ipv4.ts';
import { Field6, IPV6_HEADER_BYTES } from '../../wire/ip/ipv6.ts';

const VERSION = 1;

/**
 * The dummy addresses of RFC 7600 and RFC 9780, which are no host's. Linux refuses 0.0.0.0 as the source of such a datagram. No UDP socket
 * can send from the port 0, so a program that shares the receiver's or the node's network cannot pose as the agent either.
 */
const SOURCE = { ipv4: parseAddress('192.0.0.8') as number, ipv6: bytesOf(parseAddress('100:0:0:1::1')), port: 0 };

/** Null stands for any layer, and for an unknown number. */
export interface GapNotice {
  type: 'gap';
  cause: 'lost' | 'refused' | 'interrupted';
  layer: string | null;
  missed: number | null;
}

export interface LayersNotice {
  type: 'layers';
  receiving: string[];
  shed: string[];
}

export type Notice = GapNotice | LayersNotice;

export const payloadOf = (notice: Notice): Buffer => Buffer.from(JSON.stringify({ version: VERSION, ...notice }));

/** An IP packet with a hop limit of 1, and its checksum unfinished. */
export function noticePacket(address: Address, port: number, payload: Buffer): Buffer {
  if (typeof address === 'number')
    return linkDatagram({ address: SOURCE.ipv4, port: SOURCE.port }, { address, port }, payload);
  const packet = Buffer.concat([Buffer.alloc(IPV6_HEADER_BYTES + UDP_HEADER_BYTES), payload]);
  packet[0] = 0x60;
  packet.set([Protocol.udp, 1], Field6.nextHeader);
  packet.set(SOURCE.ipv6, Field6.source);
  packet.set(bytesOf(address), Field6.destination);
  packet.writeUInt16BE(SOURCE.port, IPV6_HEADER_BYTES);
  packet.writeUInt16BE(port, IPV6_HEADER_BYTES + UdpField.destinationPort);
  setDatagramLength(packet, 0, packet.length);
  return packet;
}
