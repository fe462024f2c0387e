import { hash } from 'node:crypto';
import { ERRNO, SOL_SOCKET, Socket } from '../../linux/libc.ts';
import { int32 } from '../../linux/netlink.ts';
import { AF_INET, socketAddress } from '../../linux/socket-address.ts';
import { MAX_PACKET_BYTES } from '../../util/constants.ts';
import { RecentPackets } from '../../util/recent-packets.ts';
import type { Address } from '../../wire/ip/address.ts';
import { checkedLength, fragment, hasUdpHeader, headerLength, isFragment, sourceOf } from '../../wire/ip/ip.ts';
import { Field, IP_HEADER_BYTES, UDP_HEADER_BYTES, UdpField } from '../../wire/ip/ipv4.ts';
import { openTap, Priority, SO_PRIORITY, tapOnly } from '../io/packet-socket.ts';
import type { InterfaceJoin } from './joins.ts';
import type { NodeInterface } from './rules.ts';

const [SOCK_RAW, IPPROTO_RAW, SOL_IP, IP_MULTICAST_IF] = [3, 255, 0, 32];
/** A repair in the overlay may come as late as a history is long. */
const HEARD = { count: 16_384, ms: 30_000 };
const MAX_READS = 4_096;

/** The same for a packet on the LAN and its copy in the overlay, whose checksum may be unfinished and whose id a run may have changed. */
function digestOf(packet: Buffer): number {
  const header = headerLength(packet, 0);
  const skipped = hasUdpHeader(packet, 0, packet.length)
    ? [header + UdpField.checksum, header + UDP_HEADER_BYTES]
    : [header, header];
  const parts = [
    packet.subarray(Field.source, IP_HEADER_BYTES),
    packet.subarray(header, skipped[0]),
    packet.subarray(skipped[1]),
  ];
  return hash('sha1', Buffer.concat(parts), 'buffer').readUIntBE(0, 6);
}

/**
 * Delivers to the programs that have joined on one of the node's own interfaces. It sends each packet there with multicast loopback,
 * and a rule drops the copy that would reach the wire. It also watches the wire, which may carry another node's packets as well.
 */
export class InterfacePort {
  link: NodeInterface;
  /** What programs have joined on it. */
  joined: ReadonlyMap<Address, InterfaceJoin> = new Map();
  readonly #raw = new Socket('raw', AF_INET, SOCK_RAW, IPPROTO_RAW);
  readonly #tap: Socket;
  readonly #buffer = Buffer.alloc(MAX_PACKET_BYTES);
  /** How many packets with each digest the LAN has brought, and the overlay has not. */
  readonly #heard = new RecentPackets<number>(HEARD);
  /** That of the last packet that was written. */
  #source: Address | undefined;

  constructor(link: NodeInterface) {
    this.link = link;
    this.#raw.setOption(SOL_SOCKET, SO_PRIORITY, Priority.loopback);
    this.#tap = openTap(link.index);
    this.#tap.onReadable(this.#readTap);
  }

  /** `alsoOnLan` are the addresses whose packets the LAN may bring to the programs too. */
  setJoins(joins: InterfaceJoin[], alsoOnLan: number[]): void {
    this.joined = new Map(joins.map((join) => [join.address, join]));
    tapOnly(this.#tap, alsoOnLan);
  }

  /** Whether the LAN has brought this packet already. Its way is shorter, so its copy comes first. */
  takeHeard(packet: Buffer): boolean {
    this.#readTap();
    const { old, young } = this.#heard;
    if (old.size + young.size === 0) return false;
    const digest = digestOf(packet);
    for (const heard of [old, young]) {
      const count = heard.get(digest);
      if (count === 1) heard.delete(digest);
      else if (count) heard.set(digest, count - 1);
      if (count) return true;
    }
    return false;
  }

  /** Returns the error's number, or 0. */
  write(packet: Buffer, flags: number): number {
    const pieces = fragment(packet, flags, Math.min(this.link.mtu, packet.length + 8), 0);
    const to = socketAddress(packet.subarray(Field.destination, IP_HEADER_BYTES), 0);
    let errno = this.#routeFromSourceOf(packet);
    for (const piece of pieces) {
      // The kernel joins fragments whatever their interface, so each interface's copy needs an id of its own. It would replace a zero.
      if (isFragment(piece, 0))
        piece.writeUInt16BE((piece.readUInt16BE(Field.id) + 257 * this.link.index) & 0xffff || 1, Field.id);
      errno ||= Math.max(-this.#raw.send(piece, to), 0);
    }
    return errno;
  }

  close(): void {
    this.#raw.close();
    this.#tap.close();
  }

  /** The kernel loops a packet back only if the joins' filters pass the source of its route, which it does not take from the header. */
  #routeFromSourceOf(packet: Buffer): number {
    if (sourceOf(packet, 0) === this.#source) return 0;
    const request = [Buffer.alloc(4), packet.subarray(Field.source, Field.destination), int32(this.link.index)];
    const isSet = this.#raw.tryOption(SOL_IP, IP_MULTICAST_IF, Buffer.concat(request));
    this.#source = isSet ? sourceOf(packet, 0) : undefined;
    return isSet ? 0 : ERRNO.EIO;
  }

  readonly #readTap = (): void => {
    const nowMs = performance.now();
    for (let reads = 0; reads < MAX_READS; reads++) {
      this.#heard.age(nowMs);
      const available = this.#tap.receive(this.#buffer);
      if (available < 0) return;
      const length = checkedLength(this.#buffer, 0, available);
      if (length === 0) continue;
      const digest = digestOf(this.#buffer.subarray(0, length));
      this.#heard.young.set(digest, (this.#heard.young.get(digest) ?? 0) + 1);
    }
  };
}
