import { type Address, addressIn, bytesOf } from '../wire/ip/address.ts';
import { SystemError } from './libc.ts';
import { attribute, Family, Flag, int32, int32In, message, Netlink, parseAttributes } from './netlink.ts';
import { AF_INET, AF_INET6 } from './socket-address.ts';

const [RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK] = [16, 17, 18];
const RTM_GETADDR = 22;
const RTM_GETROUTE = 26;
const RTM_GETNEIGH = 30;
const NDMSG_BYTES = 12;
const NeighborAttribute = { destination: 1, mac: 2 };
const [RTM_NEWQDISC, RTM_DELQDISC, RTM_GETQDISC] = [36, 37, 38];
const RTMGRP_LINK = 1;
const RTMGRP_TC = 8;
const AF_UNSPEC = 0;
const TC_H_ROOT = -1;
const ARPHRD_ETHER = 1;
const IFF_RUNNING = 0x40;
const IFINFOMSG_BYTES = 16;
const IFADDRMSG_BYTES = 8;
const TCMSG_BYTES = 20;
export const RTMSG_BYTES = 12;
export const RT_TABLE_MAIN = 254;
/** Offsets in `struct tcmsg`, and the attribute that holds a `struct tc_stats`. */
const Queue = { interfaceIndex: 4, parent: 12, statistics: 3, dropsInStatistics: 12 };
const LinkAttribute = { address: 1, name: 3, mtu: 4, peer: 5, queue: 6, master: 10, info: 18, peerNamespace: 37 };
const InfoAttribute = { kind: 1, masterKind: 4 };
const AddressAttribute = { address: 1, local: 2, broadcast: 4, targetNamespace: 10 };
export const RouteAttribute = {
  destination: 1,
  source: 2,
  outputInterface: 4,
  gateway: 5,
  preferredSource: 7,
  via: 18,
  encapsulation: 22,
};

export interface Interface {
  index: number;
  name: string;
  /** Undefined unless it is Ethernet. */
  mac: Buffer | undefined;
  isRunning: boolean;
  mtu: number;
  isVeth: boolean;
  /** It has a queueing discipline. On a veth that is someone's choice, as a rule for a rate limit. */
  hasQueue: boolean;
  /** The index of the Linux bridge or the Open vSwitch datapath whose port it is. */
  bridge: number | undefined;
  isOvsPort: boolean;
  /** The other end, if this is a veth that leads into another network namespace. */
  peer: { index: number; namespace: number } | undefined;
}

export interface InterfaceAddress {
  index: number;
  address: Address;
  /** That of its subnet. IPv6 has none, nor has a /31 or a /32. */
  broadcast?: number | undefined;
}

export interface Route {
  first: Address;
  prefixLength: number;
  hasGateway: boolean;
  /** The source that it gives a packet which has none. */
  source: Address | undefined;
}

function parseRoute(body: Buffer): Route {
  const attributes = parseAttributes(body.subarray(RTMSG_BYTES));
  const source = attributes.get(RouteAttribute.preferredSource);
  return {
    first: addressIn(attributes.get(RouteAttribute.destination) ?? Buffer.alloc(body[0] === AF_INET ? 4 : 16)),
    prefixLength: body.readUInt8(1),
    hasGateway: attributes.has(RouteAttribute.gateway) || attributes.has(RouteAttribute.via),
    source: source && addressIn(source),
  };
}

/** Undefined if it is cut short. */
export function parseInterface(body: Buffer): Interface | undefined {
  if (body.length < IFINFOMSG_BYTES) return undefined;
  const attributes = parseAttributes(body.subarray(IFINFOMSG_BYTES));
  const info = parseAttributes(attributes.get(LinkAttribute.info) ?? Buffer.alloc(0));
  const index = int32In(attributes.get(LinkAttribute.peer));
  const namespace = int32In(attributes.get(LinkAttribute.peerNamespace));
  const isVeth = info.get(InfoAttribute.kind)?.toString() === 'veth\0';
  const masterKind = info.get(InfoAttribute.masterKind)?.toString();
  const isOvsPort = masterKind === 'openvswitch\0';
  return {
    index: body.readInt32LE(4),
    name: String(attributes.get(LinkAttribute.name)?.subarray(0, -1) ?? ''),
    mac: body.readUInt16LE(2) === ARPHRD_ETHER ? attributes.get(LinkAttribute.address) : undefined,
    isRunning: (body.readUInt32LE(8) & IFF_RUNNING) !== 0,
    mtu: int32In(attributes.get(LinkAttribute.mtu)) ?? 0,
    isVeth,
    hasQueue: !['noqueue\0', 'noop\0'].includes(String(attributes.get(LinkAttribute.queue) ?? 'noop\0')),
    bridge: isOvsPort || masterKind === 'bridge\0' ? int32In(attributes.get(LinkAttribute.master)) : undefined,
    isOvsPort,
    peer: isVeth && index !== undefined && namespace !== undefined ? { index, namespace } : undefined,
  };
}

export function parseInterfaceAddress(body: Buffer): InterfaceAddress[] {
  const attributes = parseAttributes(body.subarray(IFADDRMSG_BYTES));
  const local = attributes.get(AddressAttribute.local) ?? attributes.get(AddressAttribute.address);
  if (local?.length !== 4 && local?.length !== 16) return [];
  const [address, prefixLength] = [addressIn(local), body.readUInt8(1)];
  const entry = { index: body.readUInt32LE(4), address };
  if (typeof address === 'string' || prefixLength > 30) return [entry];
  // Linux takes the subnet's last address for broadcast even if none is configured.
  const configured = attributes.get(AddressAttribute.broadcast);
  return [
    { ...entry, broadcast: configured?.length === 4 ? configured.readInt32BE() : address | (-1 >>> prefixLength) },
  ];
}

const isRootQueue = (body: Buffer): boolean => int32In(body.subarray(Queue.parent)) === TC_H_ROOT;

/**
 * Reads the node's network interfaces, and changes nothing. It follows their changes from the kernel's notifications where those say
 * enough: a dump takes milliseconds, and waits for the lock that a link's deletion holds for tens of them.
 */
export class Interfaces {
  readonly #requests = new Netlink(Family.route);
  readonly #notifications = new Netlink(Family.route, RTMGRP_LINK | RTMGRP_TC);
  /** By index. Undefined if a dump is needed. */
  #known: Map<number, Interface> | undefined;
  #hasChanged = false;
  #listener: (() => void) | undefined;

  /** An interface of which there is no news is the same object as before. */
  list(): Interface[] {
    if (this.#readNotifications()) setImmediate(this.#notify);
    this.#known ??= new Map(
      this.#dump('list network interfaces', RTM_GETLINK, Buffer.alloc(IFINFOMSG_BYTES))
        .flatMap((body) => parseInterface(body) ?? [])
        .map((link) => [link.index, link]),
    );
    return [...this.#known.values()];
  }

  /** The IP addresses of this node or, with NET_ADMIN, of the namespace behind one of its veths. */
  addresses(namespace?: number): InterfaceAddress[] {
    const target = namespace === undefined ? [] : [attribute(AddressAttribute.targetNamespace, int32(namespace))];
    return this.#dump('read addresses', RTM_GETADDR, Buffer.alloc(IFADDRMSG_BYTES), ...target).flatMap(
      parseInterfaceAddress,
    );
  }

  /** The IP routes of the main table that lead out of an interface. */
  routesInto(index: number): Route[] {
    const header = Buffer.alloc(RTMSG_BYTES).fill(RT_TABLE_MAIN, 4, 5);
    return this.#dump('read routes', RTM_GETROUTE, header, attribute(RouteAttribute.outputInterface, int32(index)))
      .filter(([family]) => family === AF_INET || family === AF_INET6)
      .map(parseRoute);
  }

  /** Where the kernel would send an IPv4 packet. Undefined if that is not out of this interface, or the neighbour is unresolved. */
  nextHopMac(source: number, destination: number, index: number): Buffer | undefined {
    const ask = (type: number, header: Buffer, ...parts: Buffer[]): Map<number, Buffer> => {
      const [reply] = this.#requests.request('find a next hop', [message(type, 0, [header, ...parts])]);
      return parseAttributes(reply?.subarray(header.length) ?? Buffer.alloc(0));
    };
    try {
      const route = ask(
        RTM_GETROUTE,
        Buffer.concat([Buffer.of(AF_INET, 32, 32)], RTMSG_BYTES),
        attribute(RouteAttribute.destination, bytesOf(destination)),
        attribute(RouteAttribute.source, bytesOf(source)),
      );
      const isPlain = !route.has(RouteAttribute.via) && !route.has(RouteAttribute.encapsulation);
      if (!isPlain || int32In(route.get(RouteAttribute.outputInterface)) !== index) return undefined;
      return ask(
        RTM_GETNEIGH,
        Buffer.concat([int32(AF_INET), int32(index)], NDMSG_BYTES),
        attribute(NeighborAttribute.destination, route.get(RouteAttribute.gateway) ?? bytesOf(destination)),
      ).get(NeighborAttribute.mac);
    } catch (error) {
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  }

  /** The MTU of the interface that has this address. */
  mtuAt(address: Address): number | undefined {
    const holder = this.addresses().find((entry) => entry.address === address);
    return this.list().find(({ index }) => index === holder?.index)?.mtu;
  }

  /** How many frames an interface's queue has dropped. */
  queueDrops(index: number): number | undefined {
    const queue = this.#dump('list queues', RTM_GETQDISC, Buffer.alloc(TCMSG_BYTES)).find(
      (body) => int32In(body.subarray(Queue.interfaceIndex)) === index && isRootQueue(body),
    );
    const statistics = queue && parseAttributes(queue.subarray(TCMSG_BYTES)).get(Queue.statistics);
    return int32In(statistics?.subarray(Queue.dropsInStatistics));
  }

  onChange(listener: () => void): void {
    this.#listener = listener;
    this.#notifications.onNotification(this.#notify);
  }

  /** Whether there are changes of which the listener has not been told. It then will not be. */
  takeChanges(): boolean {
    const hasChanged = this.#readNotifications();
    this.#hasChanged = false;
    return hasChanged;
  }

  close(): void {
    this.#listener = undefined;
    this.#requests.close();
    this.#notifications.close();
  }

  readonly #notify = (): void => {
    if (this.#listener && this.takeChanges()) this.#listener();
  };

  #dump(action: string, type: number, ...parts: Buffer[]): Buffer[] {
    return this.#requests.request(action, [message(type, Flag.dump, parts)]);
  }

  #readNotifications(): boolean {
    const { bodies, types, errno } = this.#notifications.receive();
    if (errno) this.#known = undefined;
    for (const [place, body] of bodies.entries()) this.#handleNotification(types[place], body);
    this.#hasChanged ||= errno !== 0 || bodies.length > 0;
    return this.#hasChanged;
  }

  #handleNotification(type: number | undefined, body: Buffer): void {
    if ((type === RTM_NEWQDISC || type === RTM_DELQDISC) && isRootQueue(body)) this.#known = undefined;
    // A bridge also sends these types about its ports, under a family of its own.
    const link = (type === RTM_NEWLINK || type === RTM_DELLINK) && body[0] === AF_UNSPEC && parseInterface(body);
    if (!link) return;
    if (type === RTM_NEWLINK) return void this.#known?.set(link.index, link);
    // A veth that goes and still names its other end has been moved into a pod. Nothing is said of the end that stays.
    const isMoved = link.isVeth && int32In(parseAttributes(body.subarray(IFINFOMSG_BYTES)).get(LinkAttribute.peer));
    if (isMoved) this.#known = undefined;
    else this.#known?.delete(link.index);
  }
}
