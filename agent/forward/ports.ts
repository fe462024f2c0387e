import type { Address, Prefixes, Span } from '../wire/ip/address.ts';
import type { Classifier } from './classifier.ts';
import type { Counters, DropReason } from './counters.ts';
import type { SourceFilter } from './filter/sources.ts';
import type { OverlayTables } from './trees.ts';

/** A place on this node where packets enter and leave: a pod's veth, the host's port, a LAN or a library client. */
export interface Port<Group extends LocalGroup = LocalGroup> {
  /** Its entry in the ports table. Nothing is admitted without one. */
  readonly rights?: Rights | undefined;
  /** It keeps a packet for which the tree is not ready, and offers it again. Otherwise the packet goes as far as it can. */
  readonly canHold?: boolean;
  /** Absent if what it sends comes from no pod. */
  readonly counters?: PortCounters;
  /** What it has joined, and may receive. */
  joins(): ReadonlyMap<Group, PortJoin>;
  /** Makes the outputs of a group's ports that share this function. A port without it enters itself in `outputs`. */
  combine?(group: Group, joins: [Port, PortJoin][]): Output[];

  /** Upcall: it has no rights now. Returns those that it had when it read the packet. */
  formerRights?(readAtMs: number): Rights | undefined;
  /** Upcall: its rights do not list this source address. Returns whether it may use it all the same. */
  ownsSource?(source: Address, nowMs: number): boolean;
  /** Upcall: its packet to a `Reliable` group has passed the checks of its rights. */
  onReliablePacket?(group: Group, flags: number, readAtMs: number): void;
}

export interface PortCounters {
  sent(group: LocalGroup, rights: Rights): MemberCounters;
}

/** Counts one pod's traffic with one group, in one direction. */
export interface MemberCounters {
  add(packets: number, bytes: number): void;
  drop(reason: DropReason, count?: number): void;
}

/** What a port may send. */
export interface Rights {
  /** By destination address. The pods of a namespace share one index. */
  readonly groups: GroupIndex;
  /** The permitted source addresses. */
  readonly addresses: readonly Address[];
  readonly sends: ReadonlySet<LocalGroup>;
  /** The name under which reports list it among the group's senders. */
  senderName(group: LocalGroup): string;
}

export interface GroupIndex<Group extends LocalGroup = LocalGroup> {
  readonly single: ReadonlyMap<Address, Group>;
  /** Narrowest first. */
  readonly ranges: readonly Group[];
  /** Not even a catch-all group has link-local IPv4 addresses here. */
  readonly skipsLinkLocal?: boolean;
}

/** What one port takes of one group. */
export interface PortJoin {
  /** The name under which reports list it among the receivers. Undefined if it only passes packets on, as to a LAN. */
  readonly name: string | undefined;
  /** It has not joined, and gets the group because a switch would flood it. Reports do not list it. */
  readonly isAssumed?: boolean;
  /** The source filter of each address that it has joined. Undefined: it takes everything. */
  readonly filters: ReadonlyMap<Address, SourceFilter> | undefined;
  /** A bit of `Order`. */
  readonly order: number;
  /** It has a window that is far larger than a socket's buffer, so bursts need not be spread for it. */
  readonly takesBursts: boolean;
  /** When it last joined an address anew. */
  readonly joinedAtMs?: number;
  /** It takes only so many layers. Undefined: all. */
  readonly layers?: number | undefined;
}

/** An entry of a group's outgoing interface list: one port, or several of one kind. */
export interface Output {
  /** A bit of `Order`. */
  readonly order: number;
  /** `from` is undefined for a packet from another node. The buffer is reused on return. */
  write(packet: Buffer, start: number, length: number, flags: number, layer: number, from: Port | undefined): void;
  /** Packets are missing at this point. */
  writeGap?(layer: number, missed: number | undefined): void;
}

/** Knows the packets that have come from the other of two gateways that listen on a LAN. */
export interface LanMerger {
  /** Call once for each copy. */
  isFirstCopy(packet: Buffer, start: number, length: number, flags: number): boolean;
}

/** An entry of the local group table. It stays the same object for as long as the config lists its id. */
export interface LocalGroup {
  readonly id: number;
  span: Span;
  isReliable: boolean;
  /** Undefined if the group has neither ports nor layers. */
  classifier: Classifier | undefined;
  /** The UDP port to which only the node's agent may send. */
  noticePort: number | undefined;
  /** Source addresses that its senders may use beside their own. */
  foreignSources: Prefixes | undefined;
  /** Set if two gateways of each of its LANs listen. */
  lanMerger: LanMerger | undefined;

  /** The outgoing interface list. */
  readonly outputs: Set<Output>;
  /** The addresses that ports have joined one by one. */
  joined: ReadonlySet<Address>;
  /** By name, when each sender last sent. */
  readonly sentAtMs: Map<string, number>;
}

/** Events that the pipeline leaves to the code above it. */
export interface PortUpcalls {
  /** The group has a sender that it has not had lately. */
  onFirstPacket(group: LocalGroup): void;
  /** Called before a packet of a `Reliable` group goes on, so that earlier losses are reported in their place. */
  onReliablePacket(group: LocalGroup): void;
  onOverRate(group: LocalGroup, layer: number): void;
  onUnsplitRun(group: LocalGroup, sender: string): void;
}

/** The tables by which packets enter and leave this node. Without an overlay they still reach its own ports. */
export interface LocalTables {
  readonly groups: ReadonlyMap<number, LocalGroup>;
  readonly counters: Counters;
  readonly slot: { readonly overlay: { readonly tables: OverlayTables } | undefined };
  readonly upcalls: PortUpcalls;
}
