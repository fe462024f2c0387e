/** This folder holds the ports of a LAN, and the LAN gateway that joins groups there once it is elected. */

import { type ExternalConfig, type GroupConfig, networksOf } from '../../../bus/config.ts';
import type { Output, Port, PortJoin, Rights } from '../../forward/ports.ts';
import { Order } from '../../forward/qos.ts';
import { FROM_LAN } from '../../wire/ip/ip.ts';
import { flagsFromLan, lanOf, NO_LAN } from '../../wire/ip/lan-flags.ts';
import { type GroupEntry, listGroups } from '../groups/group-table.ts';
import { LoopGuard } from './loop-guard.ts';

/** What a LAN's ports need of their gateway. */
export interface LanLink {
  readonly config: ExternalConfig;
  readonly isActive: boolean;
  send(port: LanPort, packet: Buffer, start: number, length: number, flags: number): void;
}

const TRANSIT: PortJoin = { name: undefined, filters: undefined, order: Order.source, takesBursts: false };

/** One group's attachment to a LAN, like a subinterface. It has one for each, since several groups may have one address. */
export class LanPort implements Port<GroupEntry>, Output {
  readonly group: GroupEntry;
  /** The group's config for which it was made. */
  readonly config: GroupConfig;
  readonly rights: Rights | undefined;
  readonly order = Order.source;
  /** The group passes what it hears on one of its LANs on to the others. */
  readonly bridges: boolean;
  readonly loopGuard: LoopGuard | undefined;
  readonly #lan: LanLink;
  /** This LAN's place among the group's. */
  readonly #index: number;

  constructor(lan: LanLink, group: GroupEntry) {
    const { takesIn, sendsOut } = group.config.attachment ?? {};
    const name = `external:${lan.config.name}`;
    const networks = networksOf(group.config);
    this.#lan = lan;
    this.#index = networks.indexOf(lan.config.name);
    this.bridges = Boolean(takesIn && sendsOut) && networks.length > 1;
    this.loopGuard = this.bridges ? new LoopGuard() : undefined;
    this.group = group;
    this.config = group.config;
    this.rights = takesIn
      ? { groups: listGroups([group]), addresses: [], sends: new Set([group]), senderName: () => name }
      : undefined;
    if (sendsOut) group.outputs.add(this);
  }

  joins(): Map<GroupEntry, PortJoin> {
    return new Map(this.#lan.isActive && this.group.outputs.has(this) ? [[this.group, TRANSIT]] : []);
  }

  /** Any host of the LAN may send. */
  ownsSource(): boolean {
    return true;
  }

  /** The flags of a packet that has been heard here. What another gateway has put on this LAN goes to no further one. */
  flagsOfHeard(isFromGateway: boolean, listener: number): number {
    return flagsFromLan(isFromGateway && this.bridges ? NO_LAN : this.#index, listener);
  }

  write(packet: Buffer, start: number, length: number, flags: number): void {
    if (flags & FROM_LAN && (!this.bridges || lanOf(flags) === this.#index || lanOf(flags) === NO_LAN)) return;
    this.#lan.send(this, packet, start, length, flags);
  }

  close(): void {
    this.group.outputs.delete(this);
  }
}
