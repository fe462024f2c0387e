/** What the node's own IP stack shows of its programs' IPv4 joins and UDP sockets. */
import { readFileSync } from 'node:fs';
import { Family, Flag, message, Netlink, parseAttributes } from './netlink.ts';
import { AF_INET, AF_INET6 } from './socket-address.ts';

const SOCK_DIAG_BY_FAMILY = 20;
const IPPROTO_UDP = 17;
const INET_DIAG_SOCKOPT = 22;
const MULTICAST_ALL = 0x40;
const REQUEST_BYTES = 56;
/** Offsets in `struct inet_diag_msg`. */
const Reply = { port: 4, boundInterface: 40, attributes: 72 };

export interface KernelJoin {
  interfaceIndex: number;
  interfaceName: string;
  address: number;
  sockets: number;
}

/** Reads the text of /proc/net/igmp, which has addresses in the processor's byte order. */
export function parseIgmp(table: string): KernelJoin[] {
  const joins: KernelJoin[] = [];
  let link = { interfaceIndex: 0, interfaceName: '' };
  for (const line of table.split('\n')) {
    const [, index, interfaceName = ''] = /^(\d+)\t([^\s:]+)\s*:/.exec(line) ?? [];
    const [, address, sockets] = /^\t+([0-9A-F]{8}) +(\d+)/.exec(line) ?? [];
    if (index) link = { interfaceIndex: Number(index), interfaceName };
    else if (address)
      joins.push({ ...link, address: Buffer.from(address, 'hex').readInt32LE(), sockets: Number(sockets) });
  }
  return joins;
}

export const readJoins = (): KernelJoin[] => parseIgmp(readFileSync('/proc/self/net/igmp', 'latin1'));

/** The sources that joins name, each with how many sockets include it. With none, some exclude it. */
export function readNamedSources(): (Omit<KernelJoin, 'interfaceName'> & { source: number })[] {
  const rows = readFileSync('/proc/self/net/mcfilter', 'latin1').matchAll(/^ *(\d+) +\S+ (0x\w+) (0x\w+) +(\d+)/gm);
  return [...rows].map(([, index, address, source, sockets]) => ({
    interfaceIndex: Number(index),
    address: Number(address) | 0,
    source: Number(source) | 0,
    sockets: Number(sockets),
  }));
}

/**
 * The UDP ports on which a socket takes multicast only from its own interfaces: it is bound to one, or has turned IP_MULTICAST_ALL
 * off, as Java does. Any other takes what any program has joined anywhere. Undefined if the kernel cannot say.
 */
export function readStrictPorts(): Set<number> | undefined {
  let netlink: Netlink | undefined;
  try {
    netlink = new Netlink(Family.socketDiagnosis);
    const ports = new Set<number>();
    for (const family of [AF_INET, AF_INET6]) {
      const inAnyState = Buffer.alloc(REQUEST_BYTES).fill(0xff, 4, 8);
      inAnyState.set([family, IPPROTO_UDP]);
      for (const body of netlink.request('list UDP sockets', [message(SOCK_DIAG_BY_FAMILY, Flag.dump, [inAnyState])])) {
        const options = parseAttributes(body.subarray(Reply.attributes)).get(INET_DIAG_SOCKOPT)?.[0] ?? 0;
        if (!(options & MULTICAST_ALL) || body.readUInt32LE(Reply.boundInterface) !== 0)
          ports.add(body.readUInt16BE(Reply.port));
      }
    }
    return ports;
  } catch {
    return undefined;
  } finally {
    netlink?.close();
  }
}
