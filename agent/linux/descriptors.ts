/** Passes open descriptors to another process, with a text, in one datagram of a Unix socket (SCM_RIGHTS). */
import { rmSync } from 'node:fs';
import { CONTROL_HEADER_BYTES, HEADER_BYTES, Header, VECTOR_BYTES } from './batches.ts';
import { addressOf, SOCK_DGRAM, SOL_SOCKET, Socket, SystemError, writePointer } from './libc.ts';

const AF_UNIX = 1;
const SCM_RIGHTS = 1;
const MSG_CMSG_CLOEXEC = 0x40000000;
const MAX_PATH_BYTES = 107;
const MAX_DESCRIPTORS = 64;
const MAX_TEXT_BYTES = 65_536;

export interface DescriptorMessage {
  text: string;
  descriptors: number[];
}

function unixAddress(path: string): Buffer {
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) throw new Error(`the path ${path} is too long for a socket`);
  const address = Buffer.alloc(MAX_PATH_BYTES + 3);
  address.writeUInt16LE(AF_UNIX);
  address.write(path, 2);
  return address;
}

/** One buffer holds the header and all that it points to, so none of that can be collected before it. */
function layOut(
  textBytes: number,
  descriptors: number,
  to: Buffer = Buffer.alloc(0),
): Record<'message' | 'control' | 'body', Buffer> {
  const controlAt = HEADER_BYTES + VECTOR_BYTES;
  const textAt = controlAt + CONTROL_HEADER_BYTES + 4 * descriptors;
  const nameAt = textAt + textBytes;
  const message = Buffer.alloc(nameAt + to.length);
  const base = addressOf(message);
  message.set(to, nameAt);
  if (to.length > 0) writePointer(message, Header.name, base + nameAt);
  message.writeUInt32LE(to.length, Header.nameLength);
  writePointer(message, Header.vectors, base + HEADER_BYTES);
  message.writeUInt32LE(1, Header.vectorCount);
  writePointer(message, Header.control, base + controlAt);
  message.writeUInt32LE(textAt - controlAt, Header.controlLength);
  writePointer(message, HEADER_BYTES, base + textAt);
  message.writeUInt32LE(textBytes, HEADER_BYTES + 8);
  return { message, control: message.subarray(controlAt, textAt), body: message.subarray(textAt, nameAt) };
}

/** Throws unless the message has reached a `DescriptorReceiver`. */
export function sendDescriptors(path: string, { text, descriptors }: DescriptorMessage): void {
  if (Buffer.byteLength(text) > MAX_TEXT_BYTES) throw new Error('the text is too long for one datagram');
  const { message, control, body } = layOut(Buffer.byteLength(text), descriptors.length, unixAddress(path));
  body.write(text);
  control.writeUInt32LE(control.length, 0);
  control.writeInt32LE(SOL_SOCKET, 8);
  control.writeInt32LE(SCM_RIGHTS, 12);
  for (const [index, descriptor] of descriptors.entries())
    control.writeInt32LE(descriptor, CONTROL_HEADER_BYTES + 4 * index);
  const socket = new Socket('Unix', AF_UNIX, SOCK_DGRAM, 0);
  const result = socket.sendMany(message, 1);
  socket.close();
  if (result < 0) throw new SystemError(`cannot send to ${path}`, -result);
}

export class DescriptorReceiver {
  readonly #path: string;
  readonly #socket: Socket;

  constructor(path: string) {
    const address = unixAddress(path);
    rmSync(path, { force: true });
    this.#path = path;
    this.#socket = new Socket('Unix', AF_UNIX, SOCK_DGRAM, 0);
    try {
      this.#socket.bind(address);
    } catch (error) {
      this.#socket.close();
      throw error;
    }
  }

  /** Closes the socket, and returns the first message if one has come. */
  take(): DescriptorMessage | undefined {
    const { message, control, body } = layOut(MAX_TEXT_BYTES, MAX_DESCRIPTORS);
    const hasCome = this.#socket.receiveMany(message, 1, MSG_CMSG_CLOEXEC) === 1;
    this.#socket.close();
    rmSync(this.#path, { force: true });
    if (!hasCome) return undefined;
    const length = Math.max(control.readUInt32LE(0) - CONTROL_HEADER_BYTES, 0) / 4;
    return {
      text: body.toString('utf8', 0, message.readUInt32LE(Header.received)),
      descriptors: Array.from({ length }, (_, index) => control.readInt32LE(CONTROL_HEADER_BYTES + 4 * index)),
    };
  }
}
