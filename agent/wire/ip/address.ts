import { formatIp, parseGroupAddress, parseIp } from '../../../crds/ip.ts';

/** IPv4 as a signed number, which is a small integer to the JavaScript engine, and IPv6 as 16 characters. Both sort as their bytes do. */
export type Address = number | string;

export const addressAt = (bytes: Buffer, start: number, length: number): Address =>
  length === 4 ? bytes.readInt32BE(start) : bytes.toString('latin1', start, start + length);

export const addressIn = (bytes: Buffer): Address => addressAt(bytes, 0, bytes.length);
export const parseAddress = (text: string): Address => addressIn(parseIp(text));

export function bytesOf(address: Address): Buffer {
  if (typeof address === 'string') return Buffer.from(address, 'latin1');
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(address);
  return bytes;
}

export const formatAddress = (address: Address): string => formatIp(bytesOf(address));

export function lowBitsOf(address: Address): number {
  if (typeof address === 'number') return address >>> 0;
  return (
    ((address.charCodeAt(12) << 24) |
      (address.charCodeAt(13) << 16) |
      (address.charCodeAt(14) << 8) |
      address.charCodeAt(15)) >>>
    0
  );
}

/** In fe80::/10. */
export const isLinkLocalUnicast = (address: Address): boolean =>
  typeof address === 'string' && address >= '\xfe\x80' && address < '\xfe\xc0';

/** In 232.0.0.0/8 or ff3x::/32. */
export const isSourceSpecific = (address: Address): boolean =>
  typeof address === 'number'
    ? address >>> 24 === 232
    : address.charCodeAt(1) >> 4 === 3 && address.startsWith('\0\0', 2);

const STACK_ADDRESSES = new Set(
  '224.0.0.1 224.0.0.2 224.0.0.22 224.0.0.106 224.0.0.254 ff02::1 ff02::2 ff02::16 ff02::6a ff05::2'
    .split(' ')
    .map(parseAddress),
);
const SOLICITED_NODE = (parseAddress('ff02::1:ff00:0') as string).slice(0, 13);

/** Used by a pod's kernel or by the client library, whatever its programs do. */
export const isJoinedByStack = (address: Address): boolean =>
  STACK_ADDRESSES.has(address) ||
  (typeof address === 'string' && ((address.charCodeAt(1) & 0x0f) < 2 || address.startsWith(SOLICITED_NODE)));

const FIRST_ROUTABLE = parseAddress('224.0.1.0') as number;

/** A group's address, or its range. */
export class Span {
  readonly first: Address;
  readonly last: Address;
  readonly size: number;
  /** That of channel zero, which may lie before `first`: a range leaves out 224.0.0.0/24. */
  readonly #base: Buffer;
  readonly #baseBits: number;

  constructor(text: string) {
    const { first, hostBits } = parseGroupAddress(text);
    const lowest = addressIn(first);
    this.#base = first;
    this.#baseBits = lowBitsOf(lowest);
    this.size = 2 ** hostBits;
    this.first = typeof lowest === 'number' && hostBits > 0 ? Math.max(lowest, FIRST_ROUTABLE) : lowest;
    this.last = this.addressOf(this.size - 1);
  }

  get isIpv6(): boolean {
    return typeof this.first === 'string';
  }

  has(address: Address): boolean {
    return typeof address === typeof this.first && address >= this.first && address <= this.last;
  }

  /** The prefixes that make it up. */
  prefixes(): { first: Buffer; prefixLength: number }[] {
    const prefixes = [];
    for (let channel = this.channelOf(this.first); channel < this.size; channel += channel & -channel || this.size) {
      const hostBits = Math.log2(channel & -channel || this.size);
      prefixes.push({ first: bytesOf(this.addressOf(channel)), prefixLength: 8 * this.#base.length - hostBits });
    }
    return prefixes;
  }

  channelOf(address: Address): number {
    return this.size === 1 ? 0 : lowBitsOf(address) - this.#baseBits;
  }

  addressOf(channel: number): Address {
    const bytes = Buffer.from(this.#base);
    bytes.writeUInt32BE(this.#baseBits + channel, bytes.length - 4);
    return addressIn(bytes);
  }
}
