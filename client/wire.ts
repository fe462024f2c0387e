/**
 * What the library and the node's agent say to each other over TCP. Each frame belongs to a channel, which the library opens with
 * a request; channel zero is the connection itself.
 *
 *   length of the body (4) | kind (1) | channel (4) | body
 */
export const PROTOCOL_VERSION = 1;
export const AGENT_PORT = 7473;

/** A pod shows which veth is its own by sending the connection's nonce here. The address is link-local, and meant for experiments. */
export const PROOF = { address: '224.0.0.254', port: AGENT_PORT };

/** A note is JSON. A credit is a count of message bytes that have been dealt with, so that as many more may be sent. */
export const Kind = { note: 1, message: 2, credit: 3 } as const;

export const MAX_MESSAGE_BYTES = 65_507;
export const MAX_DATAGRAM_BYTES = 64_000;
export const MAX_BODY_BYTES = 128 * 1_024;
/** What may be on its way on one channel, in each direction. Each message counts for a little more than its bytes. */
export const WINDOW_BYTES = 4 * 2 ** 20;
export const costOf = (body: Uint8Array): number => body.length + 64;

export type OrderName = 'source' | 'layer' | 'none';

export type Request =
  | { op: 'publish'; group: string }
  | { op: 'subscribe'; group: string; order?: OrderName | undefined; layers?: number | undefined }
  | { op: 'bind' | 'listen'; group: string; port: string }
  | { op: 'connect'; group: string; node: string; port: string }
  | { op: 'locate'; group: string; node: string };

export interface GroupInfo {
  address: string;
  delivery: 'BestEffort' | 'Ordered' | 'Reliable';
  /** The ports that are carried. Absent: all. */
  ports?: number[] | undefined;
  /** Most important first. A group without a policy has one, named `default`. */
  layers: { name: string; ports?: number[] | undefined; dscp?: number[] | undefined }[];
}

export type ErrorCode =
  | 'Unreachable'
  | 'UnknownPod'
  | 'GroupNotFound'
  | 'NotAllowed'
  | 'NodeNotFound'
  | 'PortInUse'
  | 'Invalid'
  | 'OverLimit'
  | 'Interrupted'
  | 'Refused'
  | 'Reset'
  | 'TimedOut'
  | 'Closed';

export type ClientNote = ({ type: 'open' } & Request) | { type: 'end' } | { type: 'close' };

/** The library passes over types and fields that it does not know. */
export type AgentNote =
  | { type: 'hello'; version: number; nonce: string }
  | { type: 'welcome'; node: string; namespace: string; pod: string }
  /** Sent again whenever the group changes. */
  | { type: 'opened'; group: GroupInfo }
  /** Ends the channel. After `Interrupted` it is worth opening again. */
  | { type: 'failed'; code: ErrorCode; message: string }
  | { type: 'gap'; layer: number; missed?: number | undefined; cause: 'lost' | 'slowReader' }
  | { type: 'layers'; shed: number[] }
  /** A listener has a new connection, on a channel of the agent's choosing. Those are odd, and the library's are even. */
  | { type: 'accepted'; channel: number; from: string }
  | { type: 'end' };

/**
 * What stands before the payload of a message:
 *
 *   to publish   port (2) | DSCP (1)
 *   received     source address (4) | source port (2) | port (2) | layer (1)
 *   a datagram   length (2) | the other end, as `node:port`
 */
export const PUBLISH_HEADER_BYTES = 3;
export const RECEIVED_HEADER_BYTES = 9;

const HEADER_BYTES = 9;

export function encodeFrame(kind: number, channel: number, ...parts: Uint8Array[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const frame = Buffer.allocUnsafe(HEADER_BYTES + length);
  let end = frame.writeUInt32BE(channel, frame.writeUInt8(kind, frame.writeUInt32BE(length)));
  for (const part of parts) {
    frame.set(part, end);
    end += part.length;
  }
  return frame;
}

export const encodeNote = (channel: number, note: ClientNote | AgentNote): Buffer =>
  encodeFrame(Kind.note, channel, Buffer.from(JSON.stringify(note)));

export function encodeCredit(channel: number, bytes: number): Buffer {
  const body = Buffer.allocUnsafe(4);
  body.writeUInt32BE(bytes);
  return encodeFrame(Kind.credit, channel, body);
}

export function encodeAddress(address: string): Buffer {
  const field = Buffer.from(`\0\0${address}`);
  field.writeUInt16BE(field.length - 2);
  return field;
}

export function splitDatagram(body: Buffer): { address: string; payload: Buffer } {
  const end = 2 + body.readUInt16BE();
  return { address: body.toString('utf8', 2, end), payload: body.subarray(end) };
}

export const PORT_PATTERN = /^[A-Za-z0-9][-A-Za-z0-9_.]{0,62}$/;

/** Undefined unless it is `node:port`. */
export function parseAddress(address: string): { node: string; port: string } | undefined {
  const [node, port, surplus] = address.split(':');
  return node && node.length <= 253 && port && surplus === undefined && PORT_PATTERN.test(port)
    ? { node, port }
    : undefined;
}

/** Cuts a stream of bytes into frames. A body is a view of a chunk that was fed, and stays valid. */
export class FrameReader {
  #rest: Buffer = Buffer.alloc(0);

  /** Throws a RangeError on a frame that is too long. */
  feed(chunk: Buffer, onFrame: (kind: number, channel: number, body: Buffer) => void): void {
    let data = this.#rest.length > 0 ? Buffer.concat([this.#rest, chunk]) : chunk;
    while (data.length >= HEADER_BYTES) {
      const end = HEADER_BYTES + data.readUInt32BE();
      if (end > HEADER_BYTES + MAX_BODY_BYTES) throw new RangeError('a frame is too long');
      if (end > data.length) break;
      onFrame(data.readUInt8(4), data.readUInt32BE(5), data.subarray(HEADER_BYTES, end));
      data = data.subarray(end);
    }
    this.#rest = data;
  }
}
