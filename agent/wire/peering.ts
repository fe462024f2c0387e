/**
 * A datagram between two clusters has a frame's layout. In a session, its origin is taken up by:
 *
 *   10 session (6) | 16 serial (2) | 18 index | 19 count
 *
 * The last three number the pieces of a body that is too long for one datagram. Each direction of a session has one key
 * and one series of sequence numbers.
 */

import { bytes, flag, optional, record, text, u32, type ValueOf } from './codec.ts';
import { nodeId } from './contact.ts';
import { HEADER_BYTES, ID_BYTES, ORIGIN_OFFSET } from './frame.ts';
import { id } from './messages.ts';

export const PeerType = {
  hello: 16,
  control: 17,
  data: 18,
  advertisement: 19,
  onward: 20,
  relayed: 21,
  mtu: 22,
} as const;

export const PIECE_OFFSET = ORIGIN_OFFSET + ID_BYTES;

/** The body of `data` is a frame's origin and sequence number, and then its body in the clear. */
export const FRAME_ID_BYTES = HEADER_BYTES - ORIGIN_OFFSET;

/** Stands in a hello's group field, so that its reader knows which key to try. */
export const directionOf = (from: string, to: string): number => nodeId(`${from}>${to}`);

/** An answer is a hello that has the other's nonce as its `echo`. `sinceMs` is when the node became a peering gateway. */
export const peeringHello = record({ nonce: bytes, echo: optional(bytes), name: text, sinceMs: id });
export type PeeringHello = ValueOf<typeof peeringHello>;

/** What one end says of a session. It stands, with its length, before the messages in every `control` body. */
export const sessionStatus = record({
  hears: flag,
  isFit: flag,
  isBest: flag,
  isClosing: flag,
  /** The rank of the session on which the sender carries data for the addressee's cluster. */
  leader: optional(text),
  /** The digest of the advertisement that the sender has, and the bytes that have reached it. */
  advertisement: u32,
  receivedBytes: u32,
});
export type SessionStatus = ValueOf<typeof sessionStatus>;

/** Stands before a datagram that is relayed: in `onward` its addressee, and in `relayed` its sender. No name means every peering gateway. */
export const address = record({ cluster: text, gateway: text });
export type FarAddress = ValueOf<typeof address>;
