import { type Address, addressAt } from '../wire/ip/address.ts';

export const AF_INET = 2;
export const AF_INET6 = 10;

export const familyOf = (address: Buffer): number => (address.length === 4 ? AF_INET : AF_INET6);

/** A `sockaddr_in` or `sockaddr_in6`. */
export function socketAddress(address: Buffer, port: number): Buffer {
  const encoded = Buffer.alloc(address.length === 4 ? 16 : 28);
  encoded.writeUInt16LE(familyOf(address), 0);
  encoded.writeUInt16BE(port, 2);
  encoded.set(address, address.length === 4 ? 4 : 8);
  return encoded;
}

/** The address in either of those. */
export const addressInName = (name: Buffer): Address =>
  name.readUInt16LE(0) === AF_INET ? addressAt(name, 4, 4) : addressAt(name, 8, 16);
