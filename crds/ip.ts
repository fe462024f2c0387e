export const OCTET = '(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])';
export const WORD = '[0-9a-fA-F]{1,4}';

/** Matches an address in 224.0.0.0/4. Not anchored. */
export const MULTICAST_PATTERN = `2(2[4-9]|3[0-9])([.]${OCTET}){3}`;

/** Matches 224.0.0.0/4 and ff00::/8. Not anchored. */
export const CATCH_ALL_PATTERN = '(224[.]0[.]0[.]0/4|[fF]{2}00::/8)';
const CATCH_ALL = new RegExp(`^${CATCH_ALL_PATTERN}$`);

export const LIMITED_BROADCAST = '255.255.255.255';
/** Matches that, 224.0.0.1 and ff02::1, which reach every host of a link without a join. Not anchored. */
export const BROADCAST_PATTERN = '(255[.]255[.]255[.]255|224[.]0[.]0[.]1|[fF]{2}02(:0*)*:0*1)';
const BROADCAST = new RegExp(`^${BROADCAST_PATTERN}$`);
/** Of DHCP and DHCPv6. */
export const DHCP_PORTS = [67, 68, 546, 547];

export interface AddressRange {
  first: number;
  size: number;
}

/** The text must be a valid dotted quad. */
export function parseIpv4(text: string): number {
  return text.split('.').reduce((address, octet) => address * 256 + Number(octet), 0);
}

export function formatIpv4(address: number): string {
  return [24, 16, 8, 0].map((shift) => (address >>> shift) & 0xff).join('.');
}

/** Host bits in the address are ignored. */
export function parseCidr(text: string): AddressRange {
  const [address = '', prefixLength] = text.split('/');
  const size = 2 ** (32 - Number(prefixLength));
  return { first: Math.floor(parseIpv4(address) / size) * size, size };
}

export const isIpv6 = (text: string): boolean => text.includes(':');

/** The 4 or 16 bytes of a valid address. */
export function parseIp(text: string): Buffer {
  if (!isIpv6(text)) return Buffer.from(text.split('.').map(Number));
  const bytesOf = (word: string): number[] =>
    word.includes('.') ? [...parseIp(word)] : [...Buffer.from(word.padStart(4, '0'), 'hex')];
  const [head = [], tail = []] = text.split('::').map((half) => (half ? half.split(':').flatMap(bytesOf) : []));
  return Buffer.from([...head, ...Array(16 - head.length - tail.length).fill(0), ...tail]);
}

/** IPv6 addresses come in the one form of RFC 5952. */
export function formatIp(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join('.');
  const words = Array.from({ length: 8 }, (_, index) => bytes.readUInt16BE(2 * index).toString(16));
  return new URL(`http://[${words.join(':')}]`).hostname.slice(1, -1);
}

/** Whether a group's address is that of a catch-all group: all multicast addresses of one IP version. */
export const isCatchAll = (text: string | undefined): boolean => text !== undefined && CATCH_ALL.test(text);

/** Whether a group's address is that of a broadcast group. */
export const isBroadcast = (text: string | undefined): boolean => text !== undefined && BROADCAST.test(text);

/** A group's address or range. `hostBits` is zero for one address, and at most 32 except in ff00::/8. */
export function parseGroupAddress(text: string): { first: Buffer; hostBits: number } {
  const [address = '', prefixLength] = text.split('/');
  const first = parseIp(address);
  const hostBits = prefixLength === undefined ? 0 : 8 * first.length - Number(prefixLength);
  for (let index = first.length - 1, bits = hostBits; bits > 0; index--, bits -= 8)
    first[index] = first.readUInt8(index) & (0xff << Math.min(bits, 8));
  return { first, hostBits };
}

/** Whether all addresses of the one group's address or range are the other's too. */
export function liesIn(inner: string, outer: string): boolean {
  const [{ first, hostBits }, wider] = [parseGroupAddress(inner), parseGroupAddress(outer)];
  if (first.length !== wider.first.length || hostBits > wider.hostBits) return false;
  return parseGroupAddress(`${formatIp(first)}/${8 * first.length - wider.hostBits}`).first.equals(wider.first);
}

/** Two texts name the same addresses exactly if this is the same. */
export function canonicalGroupAddress(text: string): string {
  const { first, hostBits } = parseGroupAddress(text);
  return hostBits === 0 ? formatIp(first) : `${formatIp(first)}/${8 * first.length - hostBits}`;
}

/** What kernels join by themselves, what IGMP, MLD, neighbour discovery and router discovery use, and Grovecast's own address. */
export const RESERVED_PREFIXES = [
  ...['224.0.0.0/31', '224.0.0.2', '224.0.0.22', '224.0.0.106', '224.0.0.254'],
  ...['ff02::/127', 'ff02::2', 'ff02::16', 'ff02::6a', 'ff02::1:ff00:0/104', 'ff05::2'],
];

/** Whether no catch-all group has the address, which must be in its canonical form. */
export const isReservedAddress = (address: string): boolean =>
  /^ff.[01]:/.test(address) || RESERVED_PREFIXES.some((prefix) => liesIn(address, prefix));

/** Whether a group with that address or range has the one address, which must be in its canonical form. */
export function carries(declared: string, address: string): boolean {
  if (!liesIn(address, declared)) return false;
  if (!isCatchAll(declared)) return !declared.includes('/') || !address.startsWith('224.0.0.');
  return !isReservedAddress(address);
}

/** Whether a group's canonical address is a single link-local or broadcast one, which pods get without a join. */
export const isFlooded = (address: string): boolean =>
  isBroadcast(address) || /^(224[.]0[.]0[.]\d+|ff.2:[^/]*)$/.test(address);
