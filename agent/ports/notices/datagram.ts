/** The format of notices, which docs/notices.md specifies for programs. */

import { type Address, DUMMY_ADDRESS, parseAddress } from '../../wire/ip/address.ts';
import { udpDatagram } from '../../wire/ip/ip.ts';

const VERSION = 1;

/**
 * The dummy addresses of RFC 7600 and RFC 9780, which are no host's. Linux refuses 0.0.0.0 as the source of such a datagram. No UDP socket
 * can send from the port 0, so a program that shares the receiver's or the node's network cannot pose as the agent either.
 */
const SOURCE = { ipv4: DUMMY_ADDRESS, ipv6: parseAddress('100:0:0:1::1'), port: 0 };

/** Null stands for any layer, and for an unknown number. */
export interface GapNotice {
  type: 'gap';
  cause: 'lost' | 'expired' | 'refused' | 'interrupted';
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
  const source = typeof address === 'number' ? SOURCE.ipv4 : SOURCE.ipv6;
  return udpDatagram({ address: source, port: SOURCE.port }, { address, port }, payload);
}
