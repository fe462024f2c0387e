import {
  formatIp,
  isBroadcast,
  isCatchAll,
  LIMITED_BROADCAST,
  parseGroupAddress,
  parseIp,
  RESERVED_PREFIXES,
} from '../../../crds/ip.ts';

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

const FIRST_ROUTABLE = parseAddress('224.0.1.0') as number;

/** In 224.0.0.0/24. */
export const isLinkLocalIpv4Group = (address: Address): boolean =>
  typeof address === 'number' && address < FIRST_ROUTABLE;

/** In 224.0.0.0/24, or of IPv6's link-local scope. */
const isLinkLocalGroup = (address: Address): boolean =>
  typeof address === 'number' ? isLinkLocalIpv4Group(address) : (address.charCodeAt(1) & 0xf) === 2;

export const BROADCAST = parseAddress(LIMITED_BROADCAST) as number;

const BROADCASTS = [LIMITED_BROADCAST, '224.0.0.1', 'ff02::1'].map(parseAddress);

/** Whether a broadcast group may have it. */
export const isBroadcastAddress = (address: Address): boolean => BROADCASTS.includes(address);

function rangeOf(prefix: string): { first: Address; last: Address } {
  const { first, hostBits } = parseGroupAddress(prefix);
  const hostBitsIn = (index: number): number => Math.min(Math.max(hostBits - 8 * (first.length - 1 - index), 0), 8);
  const last = Buffer.from(first.map((byte, index) => byte | (2 ** hostBitsIn(index) - 1)));
  return { first: addressIn(first), last: addressIn(last) };
}

export const RESERVED_RANGES: readonly { first: Address; last: Address }[] = RESERVED_PREFIXES.map(rangeOf);

/** RFC 7600 sets it aside as a source for those who have no other. Pods know the agent's own datagrams by it. */
export const DUMMY_ADDRESS = parseAddress('192.0.0.8');

const unsigned = (address: Address): Address => (typeof address === 'number' ? address >>> 0 : address);

/** The source addresses that some CIDRs have. The agent's own is never among them. */
export class Prefixes {
  readonly #ranges: { first: Address; last: Address }[];

  constructor(cidrs: string[]) {
    this.#ranges = cidrs.map(rangeOf).map(({ first, last }) => ({ first: unsigned(first), last: unsigned(last) }));
  }

  has(source: Address): boolean {
    const address = unsigned(source);
    for (const { first, last } of this.#ranges)
      if (typeof first === typeof address && address >= first && address <= last) return source !== DUMMY_ADDRESS;
    return false;
  }
}

/** A multicast address that no catch-all group has: one of `RESERVED_RANGES`, or of a scope below link-local. */
export function isReserved(address: Address): boolean {
  if (typeof address === 'number' && address >= FIRST_ROUTABLE) return false;
  if (typeof address === 'string' && (address.charCodeAt(1) & 0xf) < 2) return true;
  for (const { first, last } of RESERVED_RANGES)
    if (typeof first === typeof address && address >= first && address <= last) return true;
  return false;
}

/**
 * Folds an IPv6 address into a channel: its last 32 bits plus the FNV-1a hash of the rest, so that neighbours stay neighbours. Addresses
 * that share a channel only travel together between nodes. Outputs go by the whole address.
 */
function foldedChannelOf(address: string): number {
  let hash = 0x811c9dc5;
  for (let index = 0; index < 12; index++) hash = Math.imul(hash ^ address.charCodeAt(index), 0x01000193);
  return (hash + lowBitsOf(address)) >>> 0;
}

/** A group's address, or its range. */
export class Span {
  readonly first: Address;
  readonly last: Address;
  /** How many addresses its prefix has. */
  readonly size: number;
  /** It has all addresses of its version that are not reserved. */
  readonly isCatchAll: boolean;
  /** It is one address, which a switch sends to every port whether or not a host there has joined: link-local or broadcast. */
  readonly isFlooded: boolean;
  /** Set for a broadcast group, which has only UDP to these ports. The rest stays with the pods' own network. */
  readonly broadcastPorts: readonly number[] | undefined;
  /** That of channel zero, which may lie before `first`: any other range leaves out 224.0.0.0/24. */
  readonly #base: Buffer;
  readonly #baseBits: number;

  constructor(text: string, ports: readonly number[] = []) {
    const { first, hostBits } = parseGroupAddress(text);
    const lowest = addressIn(first);
    this.#base = first;
    this.#baseBits = lowBitsOf(lowest);
    this.size = 2 ** hostBits;
    this.isCatchAll = isCatchAll(text);
    this.broadcastPorts = isBroadcast(text) ? ports : undefined;
    this.isFlooded = isBroadcast(text) || (hostBits === 0 && isLinkLocalGroup(lowest));
    this.first = hostBits > 0 && !this.isCatchAll && isLinkLocalIpv4Group(lowest) ? FIRST_ROUTABLE : lowest;
    this.last = this.#isFolded ? '\xff'.repeat(16) : this.addressOf(this.size - 1);
  }

  get isIpv6(): boolean {
    return typeof this.first === 'string';
  }

  has(address: Address): boolean {
    const isWithin = typeof address === typeof this.first && address >= this.first && address <= this.last;
    return isWithin && !(this.isCatchAll && isReserved(address));
  }

  /** The IPv4 prefixes that make it up, without a range's link-local addresses. */
  prefixes(): { first: Buffer; prefixLength: number }[] {
    if (this.isIpv6) return [];
    const prefixes = [];
    const start = this.channelOf(this.isCatchAll ? FIRST_ROUTABLE : this.first);
    for (let channel = start; channel < this.size; channel += channel & -channel || this.size) {
      const hostBits = Math.log2(channel & -channel || this.size);
      prefixes.push({ first: bytesOf(this.addressOf(channel)), prefixLength: 8 * this.#base.length - hostBits });
    }
    return prefixes;
  }

  channelOf(address: Address): number {
    if (this.#isFolded) return foldedChannelOf(address as string);
    return this.size === 1 ? 0 : lowBitsOf(address) - this.#baseBits;
  }

  /** Not for ff00::/8, where a channel stands for many addresses. */
  addressOf(channel: number): Address {
    const bytes = Buffer.from(this.#base);
    bytes.writeUInt32BE(this.#baseBits + channel, bytes.length - 4);
    return addressIn(bytes);
  }

  get #isFolded(): boolean {
    return this.size > 2 ** 32;
  }
}
