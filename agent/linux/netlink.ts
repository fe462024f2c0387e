import { ERRNO, Socket, SystemError } from './libc.ts';

const AF_NETLINK = 16;
const SOCK_RAW = 3;
const SOL_NETLINK = 270;
const NETLINK_CAP_ACK = 10;
const NETLINK_GET_STRICT_CHK = 12;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const NLM_F_DUMP_INTR = 0x10;
const MAX_DUMP_ATTEMPTS = 64;
const MESSAGE_HEADER_BYTES = 16;
const NLA_F_NESTED = 0x8000;
const NLA_TYPE_MASK = 0x3fff;
const BUFFER_BYTES = 8 * 2 ** 20;

export const Family = { route: 0, socketDiagnosis: 4, netfilter: 12 };
export const Flag = { request: 0x1, replace: 0x100, dump: 0x300, create: 0x400, append: 0x800 };

const aligned = (length: number): number => 4 * Math.ceil(length / 4);

export function attribute(type: number, value: Buffer): Buffer {
  // From Node's pool, which is several times as fast as a buffer of its own.
  const encoded = Buffer.allocUnsafe(aligned(4 + value.length)).fill(0);
  encoded.writeUInt16LE(4 + value.length, 0);
  encoded.writeUInt16LE(type, 2);
  encoded.set(value, 4);
  return encoded;
}

export const nested = (type: number, attributes: Buffer[]): Buffer =>
  attribute(type | NLA_F_NESTED, Buffer.concat(attributes));
export const text = (type: number, value: string): Buffer => attribute(type, Buffer.from(`${value}\0`));
export const int32 = (value: number): Buffer => Buffer.from(Int32Array.of(value).buffer);

/** Stops at the first attribute that does not fit. */
export function parseAttributes(encoded: Buffer): Map<number, Buffer> {
  const attributes = new Map<number, Buffer>();
  for (let offset = 0; offset + 4 <= encoded.length; ) {
    const length = encoded.readUInt16LE(offset);
    if (length < 4 || offset + length > encoded.length) break;
    attributes.set(encoded.readUInt16LE(offset + 2) & NLA_TYPE_MASK, encoded.subarray(offset + 4, offset + length));
    offset += aligned(length);
  }
  return attributes;
}

/** Undefined if the value is absent, or too short. */
export const int32In = (value: Buffer | undefined): number | undefined =>
  value && value.length >= 4 ? value.readInt32LE(0) : undefined;

export function message(type: number, flags: number, parts: Buffer[]): Buffer {
  const encoded = Buffer.concat([Buffer.alloc(MESSAGE_HEADER_BYTES), ...parts]);
  encoded.writeUInt32LE(encoded.length, 0);
  encoded.writeUInt16LE(type, 4);
  encoded.writeUInt16LE(flags | Flag.request, 6);
  return encoded;
}

interface Replies {
  bodies: Buffer[];
  /** The type of each body's message. */
  types: number[];
  /** The first error that they report, or zero. */
  errno: number;
  /** A table changed while it was dumped, so entries that did not change may be missing too. */
  wasInterrupted: boolean;
}

export function parseReplies(datagrams: Buffer[]): Replies {
  const replies: Replies = { bodies: [], types: [], errno: 0, wasInterrupted: false };
  for (const datagram of datagrams) {
    for (let offset = 0; offset + MESSAGE_HEADER_BYTES <= datagram.length; ) {
      const length = Math.max(datagram.readUInt32LE(offset), MESSAGE_HEADER_BYTES);
      const type = datagram.readUInt16LE(offset + 4);
      const body = datagram.subarray(offset + MESSAGE_HEADER_BYTES, offset + length);
      replies.wasInterrupted ||= (datagram.readUInt16LE(offset + 6) & NLM_F_DUMP_INTR) !== 0;
      if (type === NLMSG_ERROR || type === NLMSG_DONE) replies.errno ||= -(int32In(body) ?? 0);
      else {
        replies.bodies.push(body);
        replies.types.push(type);
      }
      offset += aligned(length);
    }
  }
  return replies;
}

export function kernelChecksRequests(): boolean {
  return Socket.takesOption(['netlink', AF_NETLINK, SOCK_RAW, Family.route], SOL_NETLINK, NETLINK_GET_STRICT_CHK);
}

export class Netlink {
  readonly #socket: Socket;
  readonly #buffer = Buffer.alloc(65_536);

  /** `notifications` is a bit mask of the family's multicast groups. */
  constructor(family: number, notifications = 0) {
    this.#socket = new Socket('netlink', AF_NETLINK, SOCK_RAW, family);
    this.#socket.tryOption(SOL_NETLINK, NETLINK_CAP_ACK, 1);
    this.#socket.tryOption(SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1);
    this.#socket.growBuffers(BUFFER_BYTES);
    const address = Buffer.alloc(12);
    address.writeUInt16LE(AF_NETLINK, 0);
    address.writeUInt32LE(notifications, 8);
    this.#socket.bind(address);
  }

  /**
   * Returns the bodies of the replies. The kernel answers within the caller's own system calls, so nothing waits. A dump that was
   * interrupted is repeated, and never returned.
   */
  request(action: string, messages: Buffer[]): Buffer[] {
    for (let attempt = 0; attempt < MAX_DUMP_ATTEMPTS; attempt++) {
      const sendErrno = Math.max(-this.#socket.send(Buffer.concat(messages)), 0);
      const replies = this.receive();
      const errno = sendErrno || replies.errno;
      if (errno) throw new SystemError(`cannot ${action}`, errno);
      if (!replies.wasInterrupted) return replies.bodies;
    }
    throw new SystemError(`cannot ${action} while they keep changing`, ERRNO.EAGAIN);
  }

  /** The listener must call `receive`. */
  onNotification(listener: () => void): void {
    this.#socket.onReadable(listener);
  }

  /** All messages that are waiting. `errno` is ENOBUFS if some have been lost. */
  receive(): Replies {
    const datagrams: Buffer[] = [];
    let hasOverflowed = false;
    for (;;) {
      const length = this.#socket.receive(this.#buffer);
      if (length > 0) datagrams.push(Buffer.from(this.#buffer.subarray(0, length)));
      else if (length === -ERRNO.ENOBUFS) hasOverflowed = true;
      else if (length !== -ERRNO.EINTR) break;
    }
    const replies = parseReplies(datagrams);
    if (hasOverflowed) replies.errno ||= ERRNO.ENOBUFS;
    return replies;
  }

  close(): void {
    this.#socket.close();
  }
}
