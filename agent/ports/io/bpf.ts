/** The classic BPF programs of the packet sockets. */
import { addressOf, writePointer } from '../../linux/libc.ts';
import { Field, Protocol } from '../../wire/ip/ipv4.ts';

export const ETH_P_IP = 0x0800;
export const ETH_P_IPV6 = 0x86dd;
export const ETHERNET_BYTES = 14;
const PACKET_OUTGOING = 4;
const MAX_LISTED_ADDRESSES = 256;
const MAX_STEERED_INTERFACES = 256;

type Instruction = [code: number, jumpIfTrue: number, jumpIfFalse: number, operand: number];

const [loadWord, loadHalf, loadByte, and, jump, jumpIfEqual, finish] = [0x20, 0x28, 0x30, 0x54, 0x05, 0x15, 0x06];
const [packetType, interfaceIndex, hasVlanTag] = [0xfffff004, 0xfffff008, 0xfffff030];
const accept: Instruction = [finish, 0, 0, 0x20000];
export const reject: Instruction = [finish, 0, 0, 0];

/** Classic BPF that passes untagged IP multicast and UDP broadcast, so that pods' other traffic costs the agent nothing. */
export function multicastFilter(ignoredInterfaces: number[]): Instruction[] {
  const rejectUnless = (value: number): Instruction[] => [[jumpIfEqual, 1, 0, value], reject];
  const isIpv6Multicast: Instruction[] = [[loadByte, 0, 0, ETHERNET_BYTES + 24], ...rejectUnless(0xff)];
  // Only its Ethernet address shows that a packet goes to a subnet's broadcast address.
  const isUdpBroadcast: Instruction[] = [
    [loadWord, 0, 0, 0],
    ...rejectUnless(0xffffffff),
    [loadHalf, 0, 0, 4],
    ...rejectUnless(0xffff),
    [loadByte, 0, 0, ETHERNET_BYTES + Field.protocol],
    ...rejectUnless(Protocol.udp),
  ];
  const isIpv4ToMany: Instruction[] = [
    ...rejectUnless(ETH_P_IP),
    [loadByte, 0, 0, ETHERNET_BYTES + Field.destination],
    [and, 0, 0, 0xf0],
    [jumpIfEqual, isUdpBroadcast.length, 0, 0xe0],
    ...isUdpBroadcast,
  ];
  return [
    [loadHalf, 0, 0, 12],
    [jumpIfEqual, 0, isIpv6Multicast.length + 1, ETH_P_IPV6],
    ...isIpv6Multicast,
    [jump, 0, 0, isIpv4ToMany.length],
    ...isIpv4ToMany,
    [loadWord, 0, 0, hasVlanTag],
    ...rejectUnless(0),
    [loadWord, 0, 0, packetType],
    [jumpIfEqual, 0, 1, PACKET_OUTGOING],
    reject,
    [loadWord, 0, 0, interfaceIndex],
    ...ignoredInterfaces.flatMap((index): Instruction[] => [[jumpIfEqual, 0, 1, index], reject]),
    accept,
  ];
}

/** For a socket that reads from the IP header on. With many addresses it passes all IPv4 multicast. */
export function destinationFilter(addresses: number[]): Instruction[] {
  const isExact = addresses.length <= MAX_LISTED_ADDRESSES;
  return [
    [loadWord, 0, 0, Field.destination],
    [and, 0, 0, isExact ? 0xffffffff : 0xf0000000],
    ...(isExact ? addresses : [0xe0000000]).flatMap((address): Instruction[] => [
      [jumpIfEqual, 0, 1, address >>> 0],
      accept,
    ]),
    reject,
  ];
}

/** Gives the number of the socket that takes an interface's frames. */
export function steering(sockets: ReadonlyMap<number, number>): Instruction[] {
  return [
    [loadWord, 0, 0, interfaceIndex],
    ...[...sockets].slice(0, MAX_STEERED_INTERFACES).flatMap(([index, socket]): Instruction[] => [
      [jumpIfEqual, 0, 1, index],
      [finish, 0, 0, socket],
    ]),
    [finish, 0, 0, 0],
  ];
}

/** A `struct sock_fprog`, with the instructions behind it in the same memory. */
export function assemble(instructions: Instruction[]): Buffer {
  const program = Buffer.alloc(16 + instructions.length * 8);
  program.writeUInt16LE(instructions.length, 0);
  writePointer(program, 8, addressOf(program) + 16);
  for (const [index, [code, ifTrue, ifFalse, operand]] of instructions.entries()) {
    const at = 16 + index * 8;
    program.set([code, 0, ifTrue, ifFalse], at);
    program.writeUInt32LE(operand, at + 4);
  }
  return program.subarray(0, 16);
}
