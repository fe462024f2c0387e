/** What a pod's node and a LAN gateway tell each other, so that the LAN's unicast replies reach the pod. Each is one unicast datagram. */

import { bytes, type Codec, decoded, mapped, record, u8, u16 } from './codec.ts';
import { type Address, addressIn, bytesOf } from './ip/address.ts';
import type { UdpEndpoint } from './ip/ip.ts';

const VERSION = 1;

/** The overlay's unicast ports for the two messages. The client library cannot name a port with a colon. */
export const ReplyPort = { gateway: 'lan:gateway', node: 'lan:node' } as const;

/** A unicast datagram from a host on a LAN, addressed to the pod's socket that it answers. */
export interface LanReply {
  from: UdpEndpoint;
  to: UdpEndpoint;
  ttl: number;
  payload: Buffer;
}

const address: Codec<Address> = mapped(bytes, bytesOf, (wire) => {
  if (wire.length !== 4 && wire.length !== 16) throw new RangeError('an address has neither 4 nor 16 bytes');
  return addressIn(wire);
});
const endpoint = record<UdpEndpoint>({ address, port: u16 });
const reply = record<LanReply>({ from: endpoint, to: endpoint, ttl: u8, payload: bytes });
const MAX_FIELD_BYTES = 64;

function encode<T>(codec: Codec<T>, value: T, payloadBytes = 0): Buffer {
  const cursor = { buffer: Buffer.alloc(MAX_FIELD_BYTES + payloadBytes), offset: 0 };
  u8.write(cursor, VERSION);
  codec.write(cursor, value);
  return cursor.buffer.subarray(0, cursor.offset);
}

const decode = <T>(codec: Codec<T>, buffer: Buffer): T | undefined =>
  buffer[0] === VERSION ? decoded(() => codec.read({ buffer, offset: 1 })) : undefined;

/** An announcement says that the pod with this address is on the node that sends it. */
export const encodeAnnouncement = (pod: Address): Buffer => encode(address, pod);
export const decodeAnnouncement = (message: Buffer): Address | undefined => decode(address, message);

export const encodeReply = (value: LanReply): Buffer => encode(reply, value, value.payload.length);

/** The payload lies in `message`. */
export function decodeReply(message: Buffer): LanReply | undefined {
  const value = decode(reply, message);
  return typeof value?.from.address === typeof value?.to.address ? value : undefined;
}
