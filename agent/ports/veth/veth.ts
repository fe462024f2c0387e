/** This folder holds the port of a pod's veth, which also serves hostNetwork pods: binding, IGMP and MLD, limits and losses. */

import { codeOf } from '../../../runtime/errors.ts';
import { ANY_SOURCE, type SourceFilter } from '../../forward/filter/sources.ts';
import { groupAt } from '../../forward/pipeline.ts';
import type { Output, Port, PortJoin } from '../../forward/ports.ts';
import { Order } from '../../forward/qos.ts';
import type { Interface, Interfaces } from '../../linux/interfaces.ts';
import { type Address, BROADCAST, isLinkLocalUnicast } from '../../wire/ip/address.ts';
import type { GroupCounterTable } from '../counters/group-counters.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import { PodCounters } from '../groups/pod-counters.ts';
import type { PodRights } from '../groups/rights.ts';
import { FlowTable } from '../io/flow-table.ts';
import type { TxSet } from '../io/injector.ts';
import { TxLink, type WritePath } from '../io/tx-link.ts';
import { guestAddresses } from './guests.ts';
import { JoinTable } from './joins.ts';
import { PodLimits } from './pod-limits.ts';

/** A packet's flag that never leaves the node: it has come through the client library. */
export const FROM_LIBRARY = 0x200;

/** A pod's deletion can overtake the packets that wait in the kernel by this much. */
const LAST_FRAMES_MS = 2_000;
const REINSPECT_MS = 250;
/** Programs that look for others may send only every few minutes. */
const SENT_FLOWS_MS = 3_600_000;

/** Without a carrier, a queue drops frames and reports success. The driver reports the failure. */
const pathInto = ({ hasQueue, isRunning }: Interface): WritePath => (hasQueue && isRunning ? 'shaped' : 'direct');

/** What all veths of a node share. */
export interface VethDriver {
  readonly interfaces: Pick<Interfaces, 'addresses' | 'routesInto'>;
  readonly groupCounters: GroupCounterTable;
  combine(group: GroupEntry, joins: [Port, PortJoin][]): Output[];
  /** The veth sends to a `Reliable` group for the first time, or for the first time from a socket. */
  onNewSender(group: GroupEntry, mayFollowLoss: boolean): void;
}

/** The host side of a veth that leads into another network namespace, or to the node's hostNetwork pods. */
export class Veth extends TxLink implements Port<GroupEntry> {
  link: Interface;
  /** Undefined while no pod is known to be behind it. */
  rights: PodRights | undefined;
  /** Those of the pod that was behind it until the config ceased to list it. */
  former: { rights: PodRights; untilMs: number } | undefined;
  readonly canHold = true;
  readonly combine: VethDriver['combine'];
  /** For the agent's own packets, which neither a filter nor a full queue may keep from the pod. */
  readonly control: TxLink;
  readonly seenAtMs: number;
  readonly joinTable = new JoinTable();
  readonly sent = new FlowTable((address) => this.groupAt(address), SENT_FLOWS_MS);
  override readonly written = new FlowTable((address) => this.groupAt(address));
  readonly limits = new PodLimits();
  readonly counters: PodCounters;
  /** The addresses that were last seen at its far end, or are known to be a guest's behind it. For the host's port, the node's. */
  addresses: Address[] = [];
  /** That of the subnet there, if it has one. */
  subnetBroadcast: number | undefined;
  /** At the last look its far end had no address but link-local ones, as when it is bridged to a virtual machine. */
  mayHaveGuest = false;
  /** The key of the pod that an earlier agent has found behind it. */
  earlierPod: string | undefined;
  /** It belongs to another network than the pods'. */
  isForeign = false;
  /** It has sent a run that this kernel cannot pass on. */
  sendsRuns = false;
  /** The interface has been removed. What it has sent may still be waiting. */
  isGone = false;
  /** The ids of the `Reliable` groups to which its pod has sent, each with whether a socket has. */
  readonly sentTo = new Map<number, boolean>();
  /** Frames of it may have been lost unread. Until then, a first packet to a group may not be the first that was sent. */
  doubtedUntilMs = 0;
  readonly #driver: VethDriver;
  /** The Ethernet source of its latest packet. */
  readonly #senderMac = Buffer.alloc(6);
  #inspectAtMs = 0;

  constructor(link: Interface, driver: VethDriver, nowMs: number) {
    super(link.index, pathInto(link));
    this.link = link;
    this.#driver = driver;
    this.combine = driver.combine;
    this.counters = new PodCounters(driver.groupCounters);
    this.control = new TxLink(link.index, 'direct');
    this.seenAtMs = nowMs;
  }

  /** Whether it may send to a `Reliable` group, which must lose nothing of a burst. */
  get mayBurst(): boolean {
    return this.rights?.maySendReliably ?? true;
  }

  setLink(link: Interface): void {
    if (pathInto(link) !== pathInto(this.link)) this.path = pathInto(link);
    this.link = link;
  }

  noteSender(frame: Buffer, macAt: number): void {
    for (let index = 0; index < 6; index++) this.#senderMac[index] = frame[macAt + index] as number;
  }

  /** For a unicast packet to whatever sends through it, which may be a guest behind a bridge in the pod. */
  unicastTarget(): TxSet {
    return { txLinks: [this.control], mtu: this.link.mtu, destinationMac: this.#senderMac };
  }

  /** The group that has this address in its pod's namespace. */
  groupAt(address: Address): GroupEntry | undefined {
    return this.rights && groupAt(this.rights.groups, address === this.subnetBroadcast ? BROADCAST : address);
  }

  /** Every host is a member of a broadcast address, and sends no report of that. */
  hasJoined(address: Address): boolean {
    return this.joinTable.has(address) || this.groupAt(address)?.span.broadcastPorts !== undefined;
  }

  joins(): Map<GroupEntry, PortJoin> {
    const joins = new Map<GroupEntry, PortJoin & { filters: Map<Address, SourceFilter>; joinedAtMs: number }>();
    const { rights } = this;
    if (!rights || this.isGone) return joins;
    const add = (group: GroupEntry | undefined, address: Address, filter: SourceFilter): void => {
      if (!group || !rights.receives.has(group)) return;
      let join = joins.get(group);
      if (!join) {
        const [name, isAssumed] = [rights.receiverName(group), !this.hasJoined(address)];
        join = { name, isAssumed, filters: new Map(), joinedAtMs: 0, order: Order.source, takesBursts: false };
        joins.set(group, join);
      }
      join.filters.set(address, filter);
      join.joinedAtMs = Math.max(join.joinedAtMs, this.joinTable.sinceMs(address) ?? 0);
    };
    for (const [address, filter] of this.joinTable.all()) add(groupAt(rights.groups, address), address, filter);
    for (const group of rights.groups.flooded) add(group, group.span.first, ANY_SOURCE);
    return joins;
  }

  /** The rights with which a packet was sent that the agent read at that time. */
  rightsAt(readAtMs: number): PodRights | undefined {
    return this.rights ?? this.formerRights(readAtMs);
  }

  formerRights(readAtMs: number): PodRights | undefined {
    const { former, isGone } = this;
    return former && readAtMs < former.untilMs + (isGone ? LAST_FRAMES_MS : 0) ? former.rights : undefined;
  }

  /** Kubernetes does not know link-local addresses, and a pod may get its own some time after it has started. A guest's cannot be seen. */
  ownsSource(source: Address, nowMs: number): boolean {
    if (!this.link.peer) return this.addresses.includes(source);
    if (!isLinkLocalUnicast(source)) return false;
    if (!this.addresses.includes(source) && nowMs >= this.#inspectAtMs) {
      this.#inspectAtMs = nowMs + REINSPECT_MS;
      this.inspect();
    }
    return this.mayHaveGuest || this.addresses.includes(source);
  }

  onReliablePacket(group: GroupEntry, flags: number, readAtMs: number): void {
    const bySocket = !(flags & FROM_LIBRARY);
    const hadBySocket = this.sentTo.get(group.id);
    if (hadBySocket || hadBySocket === bySocket) return;
    this.sentTo.set(group.id, bySocket);
    this.#driver.onNewSender(group, bySocket && readAtMs < this.doubtedUntilMs);
  }

  /** Reads the addresses at the far end. Given all veths into that namespace, it also looks for those of a guest. */
  inspect(siblings?: Interface[]): void {
    const { interfaces } = this.#driver;
    const { peer } = this.link;
    try {
      const entries = interfaces.addresses(peer?.namespace).filter(({ index }) => index === peer?.index);
      const found = entries.map(({ address }) => address);
      this.mayHaveGuest = found.every(isLinkLocalUnicast);
      if (this.mayHaveGuest && siblings) found.push(...guestAddresses(interfaces, this.link, siblings));
      if (!found.every(isLinkLocalUnicast)) this.addresses = found;
      this.subnetBroadcast = entries.find(({ broadcast }) => broadcast !== undefined)?.broadcast;
    } catch (error) {
      // The veth or the namespace has just gone, or it is not ours to look into, like the one behind a nested node's uplink.
      if (!['EINVAL', 'EACCES', 'ENODEV'].includes(codeOf(error) ?? '')) throw error;
    }
  }
}
