/** This folder holds the ports of a LAN, and the LAN gateway that joins groups there once it is elected. */

import type { ExternalConfig, GroupConfig } from '../../../bus/config.ts';
import type { Output, Port, PortJoin, Rights } from '../../forward/ports.ts';
import { Order } from '../../forward/qos.ts';
import { type GroupEntry, listGroups } from '../groups/group-table.ts';

/** What a LAN's ports need of their gateway. */
export interface LanLink {
  readonly config: ExternalConfig;
  readonly isActive: boolean;
  send(packet: Buffer, start: number, length: number, flags: number): void;
}

const TRANSIT: PortJoin = { name: undefined, filters: undefined, order: Order.source, takesBursts: false };

/** One group's attachment to a LAN, like a subinterface. It has one for each, since several groups may have one address. */
export class LanPort implements Port<GroupEntry>, Output {
  readonly group: GroupEntry;
  /** The group's config for which it was made. */
  readonly config: GroupConfig;
  readonly rights: Rights | undefined;
  readonly order = Order.source;
  readonly #lan: LanLink;

  constructor(lan: LanLink, group: GroupEntry) {
    const { takesIn, sendsOut } = group.config.attachment ?? {};
    const name = `external:${lan.config.name}`;
    this.#lan = lan;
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

  write(packet: Buffer, start: number, length: number, flags: number): void {
    this.#lan.send(packet, start, length, flags);
  }

  close(): void {
    this.group.outputs.delete(this);
  }
}
