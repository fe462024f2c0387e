/**
 * What the library and the node's agent say to each other over TCP. Each frame belongs to a channel, which the library opens with
 * a request; channel zero is the connection itself. docs/client-protocol.md specifies it for other clients.
 *
 *   length of the body (4) | kind (1) | channel (4) | body
 */
export const PROTOCOL_VERSION = 1;
export const AGENT_PORT = 7473;

/** A pod shows which veth is its own by sending the connection's nonce here. The address is link-local, and meant for experiments. */
export const PROOF = { address: '224.0.0.254', port: AGENT_PORT };

/**
 * To find the agent, the library sends a question to the same place. The agent writes its answer into that pod's veth alone, to all hosts and
 * the port that has asked. Both are JSON.
 */
export const DISCOVERY = { version: 1, answerFrom: '192.0.0.8', answerTo: '224.0.0.1' };

export interface DiscoveryQuestion {
  version: number;
  /** The pod's default gateway. */
  gateway: string;
}

export interface DiscoveryAnswer {
  version: number;
  host: string;
  /** Null: the agent does not serve the library. */
  port: number | null;
}

/** A note is JSON. A credit is a count of message bytes that have been dealt with, so that as many more may be sent. */
export const Kind = { note: 1, message: 2, credit: 3 } as const;

export const MAX_MESSAGE_BYTES = 65_507;
export const MAX_DATAGRAM_BYTES = 64_000;
export const MAX_BODY_BYTES = 128 * 1_024;
/** What may be on its way on one channel, in each direction. Each message counts for a little more than its bytes. */
export const WINDOW_BYTES = 4 * 2 ** 20;
export const MESSAGE_COST_BYTES = 64;
export const costOf = (body: Uint8Array): number => body.length + MESSAGE_COST_BYTES;

export type OrderName = 'source' | 'layer' | 'none';

export interface SubscribeRequest {
  order?: OrderName | undefined;
  layers?: number | undefined;
  /** Asks for the past first: so many seconds, or else as many as the group offers, which may be none. */
  replay?: { seconds?: number | undefined } | undefined;
}

export type OpenRequest =
  | { op: 'publish'; group: string }
  | ({ op: 'subscribe'; group: string } & SubscribeRequest)
  | { op: 'bind' | 'listen'; group: string; port: string }
  | { op: 'connect'; group: string; node: string; port: string }
  | { op: 'locate'; group: string; node: string };

export interface GroupInfo {
  address: string;
  delivery: 'BestEffort' | 'Ordered' | 'Reliable';
  /** The ports that are carried. Absent: all. */
  ports?: number[] | undefined;
  /** The port to which nothing but the agent's notices is carried. */
  noticePort?: number | undefined;
  /** How much of the past a subscription may ask for. Absent: none. */
  replaySeconds?: number | undefined;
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

export type ClientNote = ({ type: 'open' } & OpenRequest) | { type: 'end' } | { type: 'close' };

/** The library passes over types and fields that it does not know. */
export type AgentNote =
  | { type: 'hello'; version: number; nonce: string }
  | { type: 'welcome'; node: string; namespace: string; pod: string }
  /** Sent again whenever the group changes. */
  | { type: 'opened'; group: GroupInfo }
  /** Ends the channel. After `Interrupted` it is worth opening again. */
  | { type: 'failed'; code: ErrorCode; message: string }
  | { type: 'gap'; layer: number; missed?: number | undefined; cause: 'lost' | 'expired' | 'slowReader' }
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

export const HEADER_BYTES = 9;
export const NO_BYTES: Buffer = Buffer.alloc(0);

/** Returns where the body begins. */
export const writeHeader = (target: Buffer, at: number, kind: number, channel: number, bodyBytes: number): number =>
  target.writeUInt32BE(channel, target.writeUInt8(kind, target.writeUInt32BE(bodyBytes, at)));

export function encodeFrame(kind: number, channel: number, body: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(HEADER_BYTES + body.length);
  frame.set(body, writeHeader(frame, 0, kind, channel, body.length));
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

type OnClientFrame = (kind: number, channel: number, body: Buffer) => void;

function frameBytesAt(data: Buffer, at: number): number {
  const bodyBytes = data.readUInt32BE(at);
  if (bodyBytes > MAX_BODY_BYTES) throw new RangeError('a frame is too long');
  return HEADER_BYTES + bodyBytes;
}

/** Cuts a stream of bytes into frames. A body stays valid, and is a view of a chunk that was fed unless it spans two. */
export class FrameReader {
  #rest: Buffer = NO_BYTES;

  /** Throws a RangeError on a frame that is too long. */
  feed(chunk: Buffer, onFrame: OnClientFrame): void {
    let at = 0;
    while (this.#rest.length > 0 && at < chunk.length) {
      const rest = this.#rest;
      const lacking = (rest.length < HEADER_BYTES ? HEADER_BYTES : frameBytesAt(rest, 0)) - rest.length;
      this.#cut(Buffer.concat([rest, chunk.subarray(at, at + lacking)]), 0, onFrame);
      at += lacking;
    }
    if (at < chunk.length) this.#cut(chunk, at, onFrame);
  }

  #cut(data: Buffer, start: number, onFrame: OnClientFrame): void {
    let at = start;
    while (data.length - at >= HEADER_BYTES) {
      const end = at + frameBytesAt(data, at);
      if (end > data.length) break;
      onFrame(data.readUInt8(at + 4), data.readUInt32BE(at + 5), data.subarray(at + HEADER_BYTES, end));
      at = end;
    }
    this.#rest = at < data.length ? data.subarray(at) : NO_BYTES;
  }
}
