/** Aligned ranges of IPv4 addresses. Two of them are apart, or one lies in the other. */
import { type AddressRange, formatIpv4 } from '../../../crds/ip.ts';

export const prefixOf = ({ first, size }: AddressRange): string => `${formatIpv4(first)}/${32 - Math.log2(size)}`;

export const has = ({ first, size }: AddressRange, address: number): boolean =>
  address >= first && address < first + size;

export const contains = (outer: AddressRange, inner: AddressRange): boolean =>
  outer.size >= inner.size && has(outer, inner.first);

export const overlaps = (a: AddressRange, b: AddressRange): boolean => has(a, b.first) || has(b, a.first);

export const around = (address: number, size: number): AddressRange => ({ first: address - (address % size), size });

export const halvesOf = ({ first, size }: AddressRange): [AddressRange, AddressRange] => [
  { first, size: size / 2 },
  { first: first + size / 2, size: size / 2 },
];

/** The block with which it makes up one of twice the size. */
export const buddyOf = ({ first, size }: AddressRange): AddressRange => ({
  first: first % (2 * size) === 0 ? first + size : first - size,
  size,
});

/** The fewest blocks that make up what `taken` leave of `block`. */
export function without(block: AddressRange, taken: AddressRange[]): AddressRange[] {
  const inWay = taken.filter((other) => overlaps(block, other));
  if (inWay.length === 0) return [block];
  return inWay.some((other) => contains(other, block)) ? [] : halvesOf(block).flatMap((half) => without(half, inWay));
}
