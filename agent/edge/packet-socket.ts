import { ReceiveBatch } from '../linux/batches.ts';
import { addressOf, Socket, writePointer } from '../linux/libc.ts';

const AF_PACKET = 17;
const SOCK_RAW = 3;
const SOL_SOCKET = 1;
const SO_ATTACH_FILTER = 26;
const SOL_PACKET = 263;
const PACKET_VNET_HDR = 15;
const PACKET_IGNORE_OUTGOING = 23;
/** A socket for IP alone never sees a frame on a veth that is a bridge's port. */
const ETH_P_ALL = 0x0003;
export const ETH_P_IP = 0x0800;
export const ETH_P_IPV6 = 0x86dd;

/** `struct virtio_net_hdr`, which stands before every frame in both directions and describes its offloads. */
export const Vnet = { flags: 0, gsoType: 1, headerLength: 2, gsoSize: 4, checksumStart: 6, checksumOffset: 8 };
export const VNET_BYTES = 10;
export const VNET_NEEDS_CHECKSUM = 1;
export const VNET_GSO_UDP = 5;
export const ETHERNET_BYTES = 14;
/** What stands before the IP header. */
export const PREFIX_BYTES = VNET_BYTES + ETHERNET_BYTES;

const BUFFER_BYTES = 16 * 2 ** 20;
const MAX_IGNORED_INTERFACES = 64;

/** With no protocol, the kernel takes that of the frame. */
export function linkAddress(interfaceIndex: number, protocol = 0): Buffer {
  const address = Buffer.alloc(20);
  address.writeUInt16LE(AF_PACKET, 0);
  address.writeUInt16BE(protocol, 2);
  address.writeInt32LE(interfaceIndex, 4);
  return address;
}

type Instruction = [code: number, jumpIfTrue: number, jumpIfFalse: number, operand: number];

/** Classic BPF that passes untagged IP multicast, so that pods' other traffic costs the agent nothing. */
function multicastFilter(ignoredInterfaces: number[]): Instruction[] {
  const [loadWord, loadHalf, loadByte, and, jump, jumpIfEqual, finish] = [0x20, 0x28, 0x30, 0x54, 0x05, 0x15, 0x06];
  const [interfaceIndex, hasVlanTag] = [0xfffff008, 0xfffff030];
  const reject: Instruction = [finish, 0, 0, 0];
  const rejectUnless = (value: number): Instruction[] => [[jumpIfEqual, 1, 0, value], reject];
  const isIpv6Multicast: Instruction[] = [[loadByte, 0, 0, ETHERNET_BYTES + 24], ...rejectUnless(0xff)];
  const isIpv4Multicast: Instruction[] = [
    ...rejectUnless(ETH_P_IP),
    [loadByte, 0, 0, ETHERNET_BYTES + 16],
    [and, 0, 0, 0xf0],
    ...rejectUnless(0xe0),
  ];
  return [
    [loadHalf, 0, 0, 12],
    [jumpIfEqual, 0, isIpv6Multicast.length + 1, ETH_P_IPV6],
    ...isIpv6Multicast,
    [jump, 0, 0, isIpv4Multicast.length],
    ...isIpv4Multicast,
    [loadWord, 0, 0, hasVlanTag],
    ...rejectUnless(0),
    [loadWord, 0, 0, interfaceIndex],
    ...ignoredInterfaces.flatMap((index): Instruction[] => [[jumpIfEqual, 0, 1, index], reject]),
    [finish, 0, 0, 0x20000],
  ];
}

/** The one socket that reads multicast from, and writes it into, the host side of every pod's veth. */
export class PacketSocket {
  readonly socket = new Socket('packet', AF_PACKET, SOCK_RAW, 0);
  readonly #batch = new ReceiveBatch(64, 65_536 + 64);

  constructor() {
    this.socket.setOption(SOL_PACKET, PACKET_VNET_HDR, 1);
    this.socket.setOption(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
    this.socket.growBuffers(BUFFER_BYTES);
    this.ignore([]);
    this.socket.bind(linkAddress(0, ETH_P_ALL));
  }

  /** Spares the agent a second copy of each packet from the bridge itself, and the multicast of other LANs. */
  ignore(interfaces: number[]): void {
    const instructions = multicastFilter(interfaces.slice(0, MAX_IGNORED_INTERFACES));
    const program = Buffer.alloc(16 + instructions.length * 8);
    program.writeUInt16LE(instructions.length, 0);
    writePointer(program, 8, addressOf(program) + 16);
    for (const [index, [code, ifTrue, ifFalse, operand]] of instructions.entries()) {
      const at = 16 + index * 8;
      program.set([code, 0, ifTrue, ifFalse], at);
      program.writeUInt32LE(operand, at + 4);
    }
    this.socket.setOption(SOL_SOCKET, SO_ATTACH_FILTER, program.subarray(0, 16));
  }

  /** Reads one batch. Each frame begins with its vnet header. */
  receive(onFrame: (interfaceIndex: number, frame: Buffer, start: number, length: number) => void): void {
    const batch = this.#batch;
    const count = batch.receive(this.socket);
    for (let index = 0; index < count; index++) {
      onFrame(
        batch.names.readInt32LE(batch.nameOffset(index) + 4),
        batch.data,
        batch.start(index),
        batch.length(index),
      );
    }
  }
}
