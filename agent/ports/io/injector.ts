import { randomInt } from 'node:crypto';
import type { MemberCounters } from '../../forward/ports.ts';
import { isIpv4Broadcast } from '../../wire/ip/broadcast.ts';
import {
  datagramsIn,
  fragment,
  headerLength,
  isIpv6,
  setDatagramLength,
  unfragmentedLength,
} from '../../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED, Field, IP_HEADER_BYTES, UDP_HEADER_BYTES, UdpField } from '../../wire/ip/ipv4.ts';
import { Field6, IPV6_HEADER_BYTES } from '../../wire/ip/ipv6.ts';
import { ETH_P_IP, ETH_P_IPV6, ETHERNET_BYTES } from './bpf.ts';
import { PREFIX_BYTES, VNET_BYTES, VNET_GSO_UDP, VNET_NEEDS_CHECKSUM, Vnet } from './packet-socket.ts';
import type { TxLink } from './tx-link.ts';
import type { Writer } from './writer.ts';

/** The interfaces that get the same frames. Replaced as a whole when it changes. */
export interface TxSet {
  readonly txLinks: readonly TxLink[];
  /** Where what each of them gets is counted. Absent for the agent's own packets. */
  readonly counters?: readonly (MemberCounters | undefined)[];
  /** The smallest MTU among them. */
  readonly mtu: number;
  /** Needed only where a switch will see the frame. */
  readonly sourceMac?: Buffer;
  /** Only for unicast. */
  readonly destinationMac?: Buffer;
}

const MAX_RUN_PACKETS = 64;
const MAX_RUN_BYTES = 65_000;
/** A locally administered address. Frames go straight into a veth, so nothing learns it. */
export const SOURCE_MAC = Buffer.from('0267726f7665', 'hex');

/**
 * Writes packets into pods' veths. Consecutive equal-sized datagrams of one flow become one frame, which the pod's kernel
 * takes apart again, and a frame is stored once for all pods that get it.
 */
export class Injector {
  readonly #clock: { readonly nowMs: number };
  readonly #writer: Writer;
  readonly #joinsRuns: boolean;
  #end = 0;
  /** The frame that is being built. */
  #targets: TxSet | undefined;
  #except: object | undefined;
  #frameStart = 0;
  #packets = 0;
  /** The length of each packet of the run, or 0 if no other may join. */
  #runPacketLength = 0;
  /** Of IP and UDP, in each of them. */
  #runHeaders = 0;

  constructor(clock: { readonly nowMs: number }, writer: Writer, joinsRuns: boolean) {
    this.#clock = clock;
    this.#writer = writer;
    this.#joinsRuns = joinsRuns;
  }

  inject(packet: Buffer, start: number, length: number, flags: number, targets: TxSet, except?: object): void {
    const { txLinks, mtu } = targets;
    if (txLinks.length === 0 || (txLinks.length === 1 && txLinks[0] === except)) return;
    if (length <= mtu) return this.#add(packet, start, length, flags, targets, except);
    for (const piece of fragment(packet.subarray(start, start + length), flags, mtu, randomInt(2 ** 32))) {
      this.#add(piece, 0, piece.length, 0, targets, except);
    }
  }

  flush(): void {
    this.#finishFrame();
    this.#writer.send();
    this.#end = 0;
  }

  #add(packet: Buffer, start: number, length: number, flags: number, targets: TxSet, except?: object): void {
    const { data } = this.#writer;
    if (this.#end + PREFIX_BYTES + length > data.length) this.flush();
    const unfinished = (flags & CHECKSUM_UNFINISHED) !== 0;
    if (
      unfinished &&
      targets === this.#targets &&
      except === this.#except &&
      this.#continuesRun(packet, start, length)
    ) {
      this.#end += packet.copy(data, this.#end, start + this.#runHeaders, start + length);
      this.#packets++;
      return;
    }
    this.#finishFrame();
    this.#targets = targets;
    this.#except = except;
    this.#frameStart = this.#end;
    this.#packets = 1;
    const plainHeader = isIpv6(packet, start) ? IPV6_HEADER_BYTES : IP_HEADER_BYTES;
    this.#runHeaders = plainHeader + UDP_HEADER_BYTES;
    const plain = headerLength(packet, start) === plainHeader && length > this.#runHeaders;
    this.#runPacketLength = unfinished && plain && this.#takesRuns(targets) ? length : 0;
    this.#writePrefix(packet, start, unfinished, targets.sourceMac ?? SOURCE_MAC);
    if (targets.destinationMac) data.set(targets.destinationMac, this.#frameStart + VNET_BYTES);
    this.#end += PREFIX_BYTES + packet.copy(data, this.#end + PREFIX_BYTES, start, start + length);
  }

  /** A rate limit may drop a part of a run, and tells nobody. */
  #takesRuns({ txLinks }: TxSet): boolean {
    if (!this.#joinsRuns) return false;
    for (const txLink of txLinks)
      if (txLink.path === 'shaped' || txLink.singlyUntilMs > this.#clock.nowMs) return false;
    return true;
  }

  /** The headers must agree in all but the identification and the checksums. */
  #continuesRun(packet: Buffer, start: number, length: number): boolean {
    if (length !== this.#runPacketLength || this.#packets === MAX_RUN_PACKETS) return false;
    if (this.#end - this.#frameStart + length > MAX_RUN_BYTES) return false;
    const { data } = this.#writer;
    const first = this.#frameStart + PREFIX_BYTES;
    const isIpv4 = !isIpv6(packet, start);
    for (let at = 0; at < this.#runHeaders - UDP_HEADER_BYTES + UdpField.checksum; at += 2) {
      if (isIpv4 && (at === Field.id || at === Field.checksum)) continue;
      if (packet[start + at] !== data[first + at] || packet[start + at + 1] !== data[first + at + 1]) return false;
    }
    return true;
  }

  #writePrefix(packet: Buffer, start: number, unfinished: boolean, sourceMac: Buffer): void {
    const { data } = this.#writer;
    const vnet = this.#frameStart;
    const ethernet = vnet + VNET_BYTES;
    for (let at = vnet; at < ethernet; at++) data[at] = 0;
    if (unfinished) {
      data[vnet + Vnet.flags] = VNET_NEEDS_CHECKSUM;
      data.writeUInt16LE(ETHERNET_BYTES + headerLength(packet, start), vnet + Vnet.checksumStart);
      data.writeUInt16LE(UdpField.checksum, vnet + Vnet.checksumOffset);
    }
    // 01:00:5e and the low 23 bits of the group (RFC 1112, 6.4), or 33:33 and its low 32 (RFC 2464, 7).
    const isIpv4 = !isIpv6(packet, start);
    const low = packet.readInt32BE(start + (isIpv4 ? Field.destination : Field6.destination + 12));
    data.writeUInt16BE(isIpv4 ? 0x0100 : 0x3333, ethernet);
    data.writeInt32BE(isIpv4 ? 0x5e000000 | (low & 0x7fffff) : low, ethernet + 2);
    if (isIpv4Broadcast(packet, start)) data.fill(0xff, ethernet, ethernet + 6);
    data.set(sourceMac, ethernet + 6);
    data.writeUInt16BE(isIpv4 ? ETH_P_IP : ETH_P_IPV6, ethernet + 12);
  }

  #finishFrame(): void {
    if (!this.#targets) return;
    const { data } = this.#writer;
    const frameLength = this.#end - this.#frameStart;
    const { txLinks, counters } = this.#targets;
    const first = this.#frameStart + PREFIX_BYTES;
    const datagrams = this.#packets * datagramsIn(data, first);
    const bytes =
      this.#packets > 1
        ? this.#packets * this.#runPacketLength
        : unfragmentedLength(data, first, frameLength - PREFIX_BYTES);
    if (this.#packets > 1) {
      data[this.#frameStart + Vnet.gsoType] = VNET_GSO_UDP;
      data.writeUInt16LE(ETHERNET_BYTES + this.#runHeaders, this.#frameStart + Vnet.headerLength);
      data.writeUInt16LE(this.#runPacketLength - this.#runHeaders, this.#frameStart + Vnet.gsoSize);
      setDatagramLength(data, first, frameLength - PREFIX_BYTES);
    }
    for (let index = 0; index < txLinks.length && !this.#writer.isClosed; index++) {
      const txLink = txLinks[index] as TxLink;
      if (txLink === this.#except) continue;
      const member = counters?.[index];
      member?.add(datagrams, bytes);
      this.#writer.add(txLink, this.#frameStart, frameLength, this.#packets, member);
    }
    this.#targets = undefined;
  }
}
