import { attribute, Family, Flag, int32, message, Netlink } from './netlink.ts';
import { familyOf } from './socket-address.ts';

const [RTM_NEWADDR, RTM_DELADDR] = [20, 21];
const Attribute = { local: 2, lifetimes: 6, flags: 8 };
const [IFA_F_NODAD, IFA_F_NOPREFIXROUTE] = [0x2, 0x200];

function request(action: string, type: number, flags: number, index: number, address: Buffer, ...more: Buffer[]): void {
  const header = Buffer.concat([Buffer.of(familyOf(address), 8 * address.length, 0, 0), int32(index)]);
  const netlink = new Netlink(Family.route);
  try {
    netlink.request(action, [message(type, flags, [header, attribute(Attribute.local, address), ...more])]);
  } finally {
    netlink.close();
  }
}

/**
 * Gives an interface a host address, which the kernel removes unless this is repeated within `seconds`. It is deprecated from the start,
 * so that the node's programs do not send from it.
 */
export function leaseAddress(interfaceIndex: number, address: Buffer, seconds: number): void {
  const lifetimes = attribute(Attribute.lifetimes, Buffer.concat([0, seconds, 0, 0].map((value) => int32(value))));
  const flags = attribute(Attribute.flags, int32(IFA_F_NODAD | IFA_F_NOPREFIXROUTE));
  request('add the address', RTM_NEWADDR, Flag.create | Flag.replace, interfaceIndex, address, lifetimes, flags);
}

export function releaseAddress(interfaceIndex: number, address: Buffer): void {
  request('remove the address', RTM_DELADDR, 0, interfaceIndex, address);
}
