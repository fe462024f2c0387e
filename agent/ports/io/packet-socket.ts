import { ReceiveBatch } from '../../linux/batches.ts';
import { kernelIsAtLeast } from '../../linux/kernel.ts';
import { ERRNO, SOCK_DGRAM, SOL_SOCKET, Socket } from '../../linux/libc.ts';
import { assemble, destinationFilter, ETH_P_IP, ETHERNET_BYTES, multicastFilter, reject, steering } from './bpf.ts';

const AF_PACKET = 17;
const SOCK_RAW = 3;
export const SO_PRIORITY = 12;
const SO_ATTACH_FILTER = 26;
const SO_RXQ_OVFL = 40;
const SO_ATTACH_BPF = 50;
const SOL_PACKET = 263;
const PACKET_VNET_HDR = 15;
const PACKET_FANOUT = 18;
const PACKET_QDISC_BYPASS = 20;
const PACKET_FANOUT_DATA = 22;
const PACKET_IGNORE_OUTGOING = 23;
/** PACKET_FANOUT_CBPF with PACKET_FANOUT_FLAG_IGNORE_OUTGOING. Before Linux 6.2 the flag does nothing, and the filter does its work. */
const FANOUT_BY_PROGRAM = 0x4006;
const FANOUT_NEW_ID = 0x2000;
/** A socket for IP alone never sees a frame on a veth that is a bridge's port. */
const ETH_P_ALL = 0x0003;

/** The socket priorities by which nftables rules know the agent's own packets. Queues take them for the default. */
export const Priority = { loopback: 0x67630000, lanGateway: 0x67630010 };

/** `struct virtio_net_hdr`, which stands before every frame in both directions and describes its offloads. */
export const Vnet = { flags: 0, gsoType: 1, headerLength: 2, gsoSize: 4, checksumStart: 6, checksumOffset: 8 };
export const VNET_BYTES = 10;
export const VNET_NEEDS_CHECKSUM = 1;
export const VNET_GSO_UDP = 5;
/** What stands before the IP header. */
export const PREFIX_BYTES = VNET_BYTES + ETHERNET_BYTES;

/**
 * Before Linux 6.2 a vnet header cannot describe a run of UDP datagrams. None can be written, and reading one that was sent with
 * UDP_SEGMENT fails with EINVAL. It can be read without the header, but then nothing says where its datagrams end.
 */
export const KERNEL_PASSES_RUNS = kernelIsAtLeast(6, 2);

export type FrameHandler = (interfaceIndex: number, frame: Buffer, start: number, length: number) => void;

const BUFFER_BYTES = 16 * 2 ** 20;
/** The kernel doubles it, and counts 2,304 bytes for a full datagram. So it takes a burst of 58,000. */
const DEEP_BUFFER_BYTES = 64 * 2 ** 20;
const MAX_IGNORED_INTERFACES = 64;
export const BATCH_FRAMES = 64;

/** With no protocol, the kernel takes that of the frame. */
export function linkAddress(interfaceIndex: number, protocol = 0): Buffer {
  const address = Buffer.alloc(20);
  address.writeUInt16LE(AF_PACKET, 0);
  address.writeUInt16BE(protocol, 2);
  address.writeInt32LE(interfaceIndex, 4);
  return address;
}

export function kernelIgnoresOutgoing(): boolean {
  return Socket.takesOption(['packet', AF_PACKET, SOCK_RAW, 0], SOL_PACKET, PACKET_IGNORE_OUTGOING);
}

/** It takes nothing until it is given another filter. */
function openSocket(): Socket {
  const socket = new Socket('packet', AF_PACKET, SOCK_RAW, 0);
  socket.setOption(SOL_PACKET, PACKET_VNET_HDR, 1);
  socket.setOption(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
  socket.setOption(SOL_SOCKET, SO_RXQ_OVFL, 1);
  socket.growBuffers(BUFFER_BYTES);
  socket.setOption(SOL_SOCKET, SO_ATTACH_FILTER, assemble([reject]));
  socket.bind(linkAddress(0, ETH_P_ALL));
  return socket;
}

/** It reads nothing. The frames of a direct one pass by an interface's tc programs and queue. */
export function openWritingSocket({ isDirect }: { isDirect: boolean }): Socket {
  const socket = new Socket('packet', AF_PACKET, SOCK_RAW, 0);
  socket.setOption(SOL_PACKET, PACKET_VNET_HDR, 1);
  socket.setOption(SOL_PACKET, PACKET_QDISC_BYPASS, Number(isDirect));
  socket.growBuffers(BUFFER_BYTES);
  return socket;
}

/** It reads the IPv4 packets that come in on an interface, once `tapOnly` has named their addresses. */
export function openTap(interfaceIndex: number): Socket {
  const socket = new Socket('packet', AF_PACKET, SOCK_DGRAM, 0);
  tapOnly(socket, []);
  socket.growBuffers(BUFFER_BYTES);
  socket.bind(linkAddress(interfaceIndex, ETH_P_IP));
  return socket;
}

export function tapOnly(tap: Socket, addresses: number[]): void {
  tap.setOption(SOL_SOCKET, SO_ATTACH_FILTER, assemble(destinationFilter(addresses)));
}

/** A loaded program that takes the place of `multicastFilter`. */
export interface SocketFilter {
  readonly descriptor: number;
  ignore(interfaces: number[]): void;
}

/** A reading socket as one agent passes it to the next, with the number of its overflows that have been dealt with. */
export interface OpenSocket {
  descriptor: number;
  overflows: number;
}

/**
 * The sockets that read multicast from the host side of every pod's veth. They form a fanout group, in which the kernel gives each
 * frame to exactly one, so a veth moves to another without a loss or a duplicate. The shared one also writes to LANs.
 */
export class PacketSockets {
  readonly shared: Socket;
  readonly added: Socket[];
  /** The total length of the frames that have been read. */
  bytesRead = 0;
  #ignored: string | undefined;
  readonly #overflows = new Map<Socket, number>();
  readonly #onOverflow: (socket: Socket) => void;
  readonly #filter: SocketFilter | undefined;
  readonly #batch = new ReceiveBatch(BATCH_FRAMES, 65_536 + 64);
  readonly #peeked = Buffer.alloc(VNET_BYTES);
  /** Undefined if the kernel has no fanout groups. */
  readonly #group: number | undefined;
  /** The program that is being set, and the one that waits for that. */
  #steering: { current?: Buffer | undefined; next?: Buffer | undefined } = {};

  /** `onOverflow` is called where the lost frames would have been read. */
  constructor(inherited: OpenSocket[], onOverflow: (socket: Socket) => void, filter?: SocketFilter) {
    this.#filter = filter;
    const [shared, ...added] = inherited.map(({ descriptor, overflows }) => {
      const socket = new Socket('packet', AF_PACKET, SOCK_RAW, 0, descriptor);
      socket.takeOverflows();
      this.setDeep(socket, false);
      this.#overflows.set(socket, overflows);
      return socket;
    });
    this.shared = shared ?? openSocket();
    this.shared.tryOption(SOL_SOCKET, SO_PRIORITY, Priority.lanGateway);
    this.added = added;
    // The last agent's filter may pass less than this one's.
    for (const socket of added) this.#setFilter(socket, []);
    this.#onOverflow = onOverflow;
    if (!shared) this.shared.tryOption(SOL_PACKET, PACKET_FANOUT, (FANOUT_BY_PROGRAM | FANOUT_NEW_ID) << 16);
    const fanout = this.shared.option(SOL_PACKET, PACKET_FANOUT);
    this.#group = fanout === 0 ? undefined : fanout & 0xffff;
    if (!shared) this.ignore([]);
  }

  /** The shared one first. */
  get open(): OpenSocket[] {
    return [this.shared, ...this.added].map((socket) => ({
      descriptor: socket.descriptor,
      overflows: this.#overflows.get(socket) ?? 0,
    }));
  }

  get isSteering(): boolean {
    return this.#steering.current !== undefined;
  }

  /** Spares the agent a second copy of each packet from the bridge itself, and the multicast of other LANs. */
  ignore(interfaces: number[]): void {
    if (interfaces.join() === this.#ignored) return;
    const ignored = interfaces.slice(0, MAX_IGNORED_INTERFACES);
    this.#filter?.ignore(ignored);
    this.#setFilter(this.shared, ignored);
    this.#ignored = interfaces.join();
  }

  /** Opens one more socket, if the kernel allows. They are numbered from 1, and stay open so that their numbers hold. */
  add(): Socket | undefined {
    if (this.#group === undefined) return undefined;
    const socket = openSocket();
    if (!socket.tryOption(SOL_PACKET, PACKET_FANOUT, (FANOUT_BY_PROGRAM << 16) | this.#group))
      return void socket.close();
    this.added.push(socket);
    this.#setFilter(socket, []);
    return socket;
  }

  /** By interface, the socket that is to take its frames. The kernel's answer takes milliseconds, so nothing waits for it. */
  steer(sockets: ReadonlyMap<number, number>): void {
    this.#steering.next = assemble(steering(sockets));
    if (!this.#steering.current) this.#steerNext();
  }

  /**
   * Reads one batch, and returns its size. Each frame begins with its vnet header. `onLostRun` is called for a run that the kernel has
   * dropped unread.
   */
  receive(socket: Socket, most: number, onFrame: FrameHandler, onLostRun: () => void): number {
    const batch = this.#batch;
    const count = batch.receive(socket, most);
    if (batch.errno === ERRNO.EINVAL) onLostRun();
    for (let index = 0; index < count; index++) {
      const overflows = batch.controlValue(index);
      if (overflows !== 0) this.#noteOverflows(socket, overflows);
      this.bytesRead += batch.length(index);
      onFrame(this.#interfaceOf(index), batch.data, batch.start(index), batch.length(index));
    }
    return count;
  }

  /** Returns whether all has been read. Then an overflow that no later frame has shown is noted. */
  checkDrained(socket: Socket): boolean {
    const { overflows, isEmpty } = socket.receiveBuffer();
    if (isEmpty) this.#noteOverflows(socket, overflows);
    return isEmpty;
  }

  setDeep(socket: Socket, isDeep: boolean): void {
    socket.growBuffers(isDeep ? DEEP_BUFFER_BYTES : BUFFER_BYTES);
  }

  /** Slower, since it looks at each frame before it takes it. A run that the kernel cannot describe comes with a `gsoSize` of 0. */
  receiveSingly(socket: Socket, most: number, onFrame: FrameHandler, onLostRun: () => void): number {
    const batch = this.#batch;
    for (let count = 0; count < most; count++) {
      const result = socket.peek(this.#peeked);
      if (result >= 0) this.receive(socket, 1, onFrame, onLostRun);
      else if (result !== -ERRNO.EINVAL) return count;
      // An error that does not repeat was left over from a batch.
      else if (socket.peek(this.#peeked) !== -ERRNO.EINVAL) onLostRun();
      else {
        socket.setOption(SOL_PACKET, PACKET_VNET_HDR, 0);
        batch.receive(socket, 1);
        socket.setOption(SOL_PACKET, PACKET_VNET_HDR, 1);
        batch.data.copyWithin(VNET_BYTES, 0, batch.length(0)).fill(0, 0, VNET_BYTES);
        batch.data[Vnet.flags] = VNET_NEEDS_CHECKSUM;
        batch.data[Vnet.gsoType] = VNET_GSO_UDP;
        this.bytesRead += batch.length(0);
        onFrame(this.#interfaceOf(0), batch.data, 0, VNET_BYTES + batch.length(0));
      }
    }
    return most;
  }

  close(): void {
    this.#steering.next = undefined;
    for (const socket of [this.shared, ...this.added]) socket.close();
  }

  #setFilter(socket: Socket, ignored: number[]): void {
    if (this.#filter) socket.setOption(SOL_SOCKET, SO_ATTACH_BPF, this.#filter.descriptor);
    else socket.setOption(SOL_SOCKET, SO_ATTACH_FILTER, assemble(multicastFilter(ignored)));
  }

  #noteOverflows(socket: Socket, total: number): void {
    if (((total - (this.#overflows.get(socket) ?? 0)) | 0) <= 0) return;
    this.#overflows.set(socket, total >>> 0);
    this.#onOverflow(socket);
  }

  #interfaceOf(index: number): number {
    return this.#batch.names.readInt32LE(this.#batch.nameOffset(index) + 4);
  }

  #steerNext(): void {
    const { next } = this.#steering;
    this.#steering = { current: next };
    if (next) this.shared.setOptionAside(SOL_PACKET, PACKET_FANOUT_DATA, next, () => this.#steerNext());
  }
}
