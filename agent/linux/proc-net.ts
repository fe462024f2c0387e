import { open, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { formatIp } from '../../crds/ip.ts';
import { formatAddress } from '../wire/ip/address.ts';
import { parseIgmp } from './memberships.ts';

/** What the kernel shows of one network namespace's IP stack. */
export interface StackState {
  /** UDP sockets. `peer` is the address to which one is connected, and `drops` what it has had no room for since it was opened. */
  sockets: { inode: number; address: string; port: number; peer: string | undefined; drops: number }[];
  joins: { index: number; name: string; address: string }[];
  /** The packets that `rp_filter` has dropped since the namespace was made. */
  reversePathDrops: number;
}

const MAX_FILE_BYTES = 2 ** 21;
/** How long a search of all processes serves. */
const SEARCH_MS = 2_000;

/** The kernel prints each 32 bits of these in the processor's byte order. */
const swapped = (hex: string): string => formatIp(Buffer.from(hex, 'hex').swap32());
const rowsOf = (table: string): string[][] => table.split('\n').map((line) => line.trim().split(/[\s]+/));

function parseSockets(table: string): StackState['sockets'] {
  return rowsOf(table).flatMap(([, local = '', remote = '', ...rest]) => {
    const [address = '', port] = local.split(':');
    const [peer = '', peerPort] = remote.split(':');
    if (port === undefined || rest.length < 10) return [];
    return {
      inode: Number(rest[6]),
      address: swapped(address),
      port: Number.parseInt(port, 16),
      peer: peerPort === '0000' ? undefined : swapped(peer),
      drops: Number(rest[9]),
    };
  });
}

function parseJoins(igmp: string, igmp6: string): StackState['joins'] {
  const joins = parseIgmp(igmp).map((join) => ({
    index: join.interfaceIndex,
    name: join.interfaceName,
    address: formatAddress(join.address),
  }));
  for (const [index, name = '', address] of rowsOf(igmp6))
    if (address?.length === 32)
      joins.push({ index: Number(index), name, address: formatIp(Buffer.from(address, 'hex')) });
  return joins;
}

function parseReversePathDrops(netstat: string): number {
  const [names = [], values = []] = rowsOf(netstat).filter(([first]) => first === 'TcpExt:');
  return Number(values[names.indexOf('IPReversePathFilter')] ?? 0);
}

/**
 * Reads pods' IP stacks in the node's /proc. Each process shows its network namespace under `net/` to every user, so this needs no
 * capability and no share in the node's process namespace.
 */
export class ProcNet {
  readonly #root: string;
  #search: { atMs: number; result: Promise<Map<string, string[]>> } | undefined;

  constructor(root: string) {
    this.#root = root;
  }

  /** A process of the only namespace that has the address. Throws if there is none, or several. */
  async processWith(address: string): Promise<string> {
    if (!this.#search || performance.now() - this.#search.atMs > SEARCH_MS)
      this.#search = { atMs: performance.now(), result: this.#findAddresses() };
    const [pid, rival] = (await this.#search.result).get(address) ?? [];
    if (pid === undefined) throw new Error(`no process in ${this.#root} has the address ${address}`);
    if (rival) throw new Error(`several network namespaces have the address ${address}`);
    return pid;
  }

  /** `self` is the node's own namespace. */
  async read(pid: string): Promise<StackState> {
    const [udp = '', udp6 = '', igmp = '', igmp6 = '', netstat = ''] = await Promise.all(
      ['udp', 'udp6', 'igmp', 'igmp6', 'netstat'].map((name) => this.#file(pid, name)),
    );
    if (udp === '') throw new Error(`cannot read ${join(this.#root, pid, 'net')}`);
    if (Math.max(udp.length, udp6.length, igmp.length, igmp6.length) >= MAX_FILE_BYTES)
      throw new Error('it has too many sockets or joins');
    return {
      sockets: [...parseSockets(udp), ...parseSockets(udp6)],
      joins: parseJoins(igmp, igmp6),
      reversePathDrops: parseReversePathDrops(netstat),
    };
  }

  /** Empty if the process has ended, or the kernel has no IPv6. */
  async #file(pid: string, name: string): Promise<string> {
    try {
      const file = await open(join(this.#root, pid, 'net', name));
      return await text(file.createReadStream({ end: MAX_FILE_BYTES - 1 }));
    } catch {
      return '';
    }
  }

  /** By local address, one process of each namespace that has it. A namespace's files have inode numbers of their own. */
  async #findAddresses(): Promise<Map<string, string[]>> {
    const [seen, found] = [new Set<number>(), new Map<string, string[]>()];
    for (const pid of (await readdir(this.#root)).filter((name) => /^\d+$/.test(name))) {
      const inode = (await stat(join(this.#root, pid, 'net', 'udp')).catch(() => undefined))?.ino;
      if (inode === undefined || seen.has(inode)) continue;
      const [routes, ipv6] = await Promise.all([this.#file(pid, 'fib_trie'), this.#file(pid, 'if_inet6')]);
      if (routes === '' && ipv6 === '') continue;
      seen.add(inode);
      const addresses = [
        ...routes.matchAll(/-- ([\d.]+)\n\s+\/32 host LOCAL/g).map(([, address = '']) => address),
        ...ipv6.matchAll(/^[0-9a-f]{32}/gm).map(([hex]) => formatIp(Buffer.from(hex, 'hex'))),
      ];
      for (const address of new Set(addresses)) found.set(address, [...(found.get(address) ?? []), pid]);
    }
    return found;
  }
}
