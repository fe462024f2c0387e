import { type Codec, list, optional, record, text, u8, u16, u32 } from '../wire/codec.ts';
import type { Endpoint } from '../wire/contact.ts';
import { ID_BYTES } from '../wire/frame.ts';
import { id } from '../wire/messages.ts';
import { CONTROL_TRAFFIC, type Traffic, trafficOf } from './traffic.ts';

/** What the switch reads of a packet. Its two ends are `node:port` addresses. */
export interface PacketHeader {
  source: number;
  sourcePort: string;
  destination: number;
  port: string;
  /** How many more agents may pass it on. */
  hopLimit: number;
  policy: number;
  /**
   * Present if it follows the routing tables: the destination's region and zone, and the parts of those that have been searched
   * for it in vain. Otherwise it goes straight to the destination.
   */
  route: { domains: number[]; searched: number[] } | undefined;
  /** Where a relay finds a destination that is not its neighbour yet. */
  endpoint: Endpoint | undefined;
  /** Present if the payload was too long for one frame. */
  piece: { serial: number; index: number; count: number } | undefined;
}

export interface RoutedPacket extends PacketHeader {
  /** Valid only during the call that it is passed to. */
  payload: Buffer;
}

export const packetHeader: Codec<PacketHeader> = record<PacketHeader>({
  source: id,
  sourcePort: text,
  destination: id,
  port: text,
  hopLimit: u8,
  policy: u32,
  route: optional(record({ domains: list(id), searched: list(id) })),
  endpoint: optional(text),
  piece: optional(record({ serial: u16, index: u8, count: u8 })),
});

/** The ports of the agent itself. Of these, only `data` and `envelope` carry pods' data. */
export const SwitchPort = {
  control: 'control',
  data: 'data',
  envelope: 'envelope',
  trace: 'trace',
  ping: 'ping',
} as const;

export const ENVELOPE_HEADER_BYTES = 2 * ID_BYTES + 5;

export const carriesData = ({ port }: PacketHeader): boolean =>
  port === SwitchPort.data || port === SwitchPort.envelope;

/** Of the pieces of a packet, only the first shows whose it is. */
export function trafficIn(packet: RoutedPacket): Traffic {
  const { port, payload, piece, policy } = packet;
  if (piece?.index || !carriesData(packet)) return { ...CONTROL_TRAFFIC, isData: carriesData(packet), policy };
  return trafficOf(payload, port === SwitchPort.envelope ? ENVELOPE_HEADER_BYTES : 0, policy);
}
