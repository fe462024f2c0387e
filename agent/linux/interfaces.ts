import { type Address, addressIn } from '../wire/ip/address.ts';
import { attribute, Family, Flag, int32In, message, Netlink, parseAttributes } from './netlink.ts';

const RTM_GETLINK = 18;
const RTM_GETADDR = 22;
const RTM_GETQDISC = 38;
const RTMGRP_LINK = 1;
const RTMGRP_TC = 8;
const TC_H_ROOT = -1;
const ARPHRD_ETHER = 1;
const IFF_RUNNING = 0x40;
const IFINFOMSG_BYTES = 16;
const IFADDRMSG_BYTES = 8;
const TCMSG_BYTES = 20;
/** Offsets in `struct tcmsg`, and the attribute that holds a `struct tc_stats`. */
const Queue = { interfaceIndex: 4, parent: 12, statistics: 3, dropsInStatistics: 12 };
const LinkAttribute = { address: 1, name: 3, mtu: 4, peer: 5, queue: 6, master: 10, info: 18, peerNamespace: 37 };
const InfoAttribute = { kind: 1, masterKind: 4 };
const AddressAttribute = { address: 1, local: 2, targetNamespace: 10 };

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
  return local?.length === 4 || local?.length === 16
    ? [{ index: body.readUInt32LE(4), address: addressIn(local) }]
    : [];
}

/** Reads the node's network interfaces. It changes nothing. */
export class Interfaces {
  readonly #requests = new Netlink(Family.route);
  readonly #notifications = new Netlink(Family.route, RTMGRP_LINK | RTMGRP_TC);

  list(): Interface[] {
    const request = message(RTM_GETLINK, Flag.dump, [Buffer.alloc(IFINFOMSG_BYTES)]);
    return this.#requests.request('list network interfaces', [request]).flatMap((body) => parseInterface(body) ?? []);
  }

  /** The IP addresses of this node or, with NET_ADMIN, of the namespace behind one of its veths. */
  addresses(namespace?: number): InterfaceAddress[] {
    const parts: Buffer[] = [Buffer.alloc(IFADDRMSG_BYTES)];
    if (namespace !== undefined) {
      parts.push(attribute(AddressAttribute.targetNamespace, Buffer.from(Int32Array.of(namespace).buffer)));
    }
    return this.#requests
      .request('read addresses', [message(RTM_GETADDR, Flag.dump, parts)])
      .flatMap(parseInterfaceAddress);
  }

  /** The MTU of the interface that has this address. */
  mtuAt(address: Address): number | undefined {
    const holder = this.addresses().find((entry) => entry.address === address);
    return this.list().find(({ index }) => index === holder?.index)?.mtu;
  }

  /** How many frames an interface's queue has dropped. */
  queueDrops(index: number): number | undefined {
    const queue = this.#requests
      .request('list queues', [message(RTM_GETQDISC, Flag.dump, [Buffer.alloc(TCMSG_BYTES)])])
      .find(
        (body) =>
          int32In(body.subarray(Queue.interfaceIndex)) === index && int32In(body.subarray(Queue.parent)) === TC_H_ROOT,
      );
    const statistics = queue && parseAttributes(queue.subarray(TCMSG_BYTES)).get(Queue.statistics);
    return int32In(statistics?.subarray(Queue.dropsInStatistics));
  }

  onChange(listener: () => void): void {
    this.#notifications.onNotification(() => {
      this.takeChanges();
      listener();
    });
  }

  /** Whether there are changes of which the listener has not been told. It then will not be. */
  takeChanges(): boolean {
    return this.#notifications.takeNotifications();
  }

  close(): void {
    this.#requests.close();
    this.#notifications.close();
  }
}
