import { parseIp } from '../../../crds/ip.ts';
import { sum } from './ipv4.ts';
import { Field6, IPV6_HEADER_BYTES, NextHeader, pseudoSum } from './ipv6.ts';

const ADVERTISEMENT = { type: 136, override: 0x20, targetLinkAddress: 2 };

/** An ARP request for the sender's own address (RFC 5227, 2.3). */
function arpAnnouncement(address: Buffer, mac: Buffer): Buffer {
  const [arp, ethernet, ipv4, request] = [0x0806, 1, 0x0800, 1];
  const fields = [arp, ethernet, ipv4, (mac.length << 8) | address.length, request].flatMap((word) => [
    word >> 8,
    word,
  ]);
  return Buffer.concat([Buffer.alloc(6, 0xff), mac, Buffer.from(fields), mac, address, Buffer.alloc(6), address]);
}

/** An unsolicited neighbour advertisement to all nodes (RFC 4861, 7.2.6). */
function neighborAdvertisement(address: Buffer, mac: Buffer): Buffer {
  const { type, override, targetLinkAddress } = ADVERTISEMENT;
  const icmp = Buffer.from([type, 0, 0, 0, override, 0, 0, 0, ...address, targetLinkAddress, 1, ...mac]);
  const header = Buffer.alloc(IPV6_HEADER_BYTES);
  header[0] = 0x60;
  header.set([0, icmp.length, NextHeader.icmp, 255, ...address, ...parseIp('ff02::1')], Field6.payloadLength);
  icmp.writeUInt16BE(0xffff - sum(icmp, 0, icmp.length, pseudoSum(header, 0, NextHeader.icmp, icmp.length)), 2);
  return Buffer.concat([Buffer.of(0x33, 0x33, 0, 0, 0, 1), mac, Buffer.of(0x86, 0xdd), header, icmp]);
}

/** The Ethernet frame which tells a link's hosts that an address is at `mac` now. */
export const addressAnnouncement = (address: Buffer, mac: Buffer): Buffer =>
  (address.length === 4 ? arpAnnouncement : neighborAdvertisement)(address, mac);
