import { type Assignment, networksOf } from '../../../bus/config.ts';
import type { Output, Port } from '../../forward/ports.ts';
import { LAN_REPLIES } from '../../util/constants.ts';
import type { Contact } from '../../wire/contact.ts';
import type { Address } from '../../wire/ip/address.ts';
import { hasUdpHeader, sourceOf, sourcePortOf, udpDatagram } from '../../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../../wire/ip/ipv4.ts';
import { decodeReply, encodeAnnouncement, ReplyPort } from '../../wire/lan-replies.ts';
import type { NodeDirectory } from '../client/channel.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { PortHost } from '../io/host.ts';
import type { Injector } from '../io/injector.ts';
import { FROM_LIBRARY, Veth } from '../veth/veth.ts';

export interface AskerHost extends Pick<PortHost, 'loop' | 'counters' | 'slot'> {
  readonly injector: Pick<Injector, 'inject'>;
  readonly directory: Pick<NodeDirectory, 'contactOf'>;
}

/** One address of a pod that has lately sent to the group. */
interface Asker {
  readonly veth: Veth;
  /** When it last sent from each. */
  readonly ports: Map<number, number>;
  sentAtMs: number;
  announcedAtMs: number;
}

/** Watches what this node's pods send to one group, announces them to its gateways, and writes replies to the ports that have asked. */
class GroupAskers implements Output {
  /** It takes nothing from other nodes. */
  readonly order = 0;
  gateways: Contact[] = [];
  readonly #host: AskerHost;
  readonly #group: GroupEntry;
  readonly #askers = new Map<Address, Asker>();

  constructor(host: AskerHost, group: GroupEntry) {
    this.#host = host;
    this.#group = group;
    group.outputs.add(this);
  }

  write(packet: Buffer, start: number, length: number, flags: number, _layer: number, from: Port | undefined): void {
    if (!(from instanceof Veth) || flags & FROM_LIBRARY || !hasUdpHeader(packet, start, length)) return;
    const { nowMs } = this.#host.loop;
    const source = sourceOf(packet, start);
    const known = this.#askers.get(source);
    const asker = known?.veth === from ? known : this.#add(source, from);
    if (!asker) return;
    const port = sourcePortOf(packet, start);
    if (asker.ports.size < LAN_REPLIES.mappings.perPod || asker.ports.has(port)) asker.ports.set(port, nowMs);
    asker.sentAtMs = nowMs;
    if (nowMs - asker.announcedAtMs > LAN_REPLIES.announcedMs) this.#announce(source, asker);
  }

  /** An announcement is repeated, since it may be lost, and a gateway may have just started. */
  review(): void {
    const { nowMs } = this.#host.loop;
    for (const [address, asker] of this.#askers) {
      for (const [port, atMs] of asker.ports) if (nowMs - atMs > LAN_REPLIES.mappingMs) asker.ports.delete(port);
      if (asker.ports.size === 0) this.#askers.delete(address);
      else if (nowMs - asker.sentAtMs < LAN_REPLIES.announcedMs) this.#announce(address, asker);
    }
  }

  close(): void {
    this.#group.outputs.delete(this);
    this.#host.slot.overlay?.unicast(this.#group.id)?.unbind(ReplyPort.node);
  }

  /** Replies to one of the group's foreign addresses are not the pod's to have. */
  #add(source: Address, veth: Veth): Asker | undefined {
    const isOwn = veth.rights?.addresses.includes(source) || veth.ownsSource(source, this.#host.loop.nowMs);
    if (!isOwn || this.#askers.size >= LAN_REPLIES.mappings.perGroup) return undefined;
    const asker = { veth, ports: new Map(), sentAtMs: 0, announcedAtMs: Number.NEGATIVE_INFINITY };
    this.#askers.set(source, asker);
    return asker;
  }

  #announce(address: Address, asker: Asker): void {
    const { slot, loop } = this.#host;
    const unicast = slot.overlay?.unicast(this.#group.id);
    asker.announcedAtMs = loop.nowMs;
    unicast?.bind(ReplyPort.node, { onDatagram: (_from, message) => this.#handleReply(message) });
    for (const node of this.gateways)
      unicast?.sendDatagram(ReplyPort.node, { node, port: ReplyPort.gateway }, encodeAnnouncement(address));
  }

  #handleReply(message: Buffer): void {
    const { counters, injector } = this.#host;
    const reply = decodeReply(message);
    if (!reply) return void counters.drops.malformedFrame++;
    const { from, to, payload, ttl } = reply;
    const asker = this.#askers.get(to.address);
    if (!asker?.ports.has(to.port) || asker.veth.isGone || !asker.veth.rights?.sends.has(this.#group))
      return void counters.drops.replyNotAsked++;
    const packet = udpDatagram(from, to, payload, ttl);
    injector.inject(packet, 0, packet.length, CHECKSUM_UNFINISHED, asker.veth.unicastTarget());
  }
}

/** This node's end of the replies from LANs, for each group whose gateways rewrite its source. Other groups cost nothing here. */
export class Askers {
  readonly #host: AskerHost;
  #byGroup = new Map<GroupEntry, GroupAskers>();

  constructor(host: AskerHost) {
    this.#host = host;
  }

  configure({ rewritingGateways }: Partial<Assignment>, groups: GroupEntry[]): void {
    const old = this.#byGroup;
    const byNetwork = new Map(rewritingGateways?.map(({ network, routers }) => [network, routers]));
    this.#byGroup = new Map();
    for (const group of byNetwork.size > 0 ? groups : []) {
      if (!group.config.attachment?.sendsOut) continue;
      const routers = networksOf(group.config).flatMap((network) => byNetwork.get(network) ?? []);
      if (routers.length === 0) continue;
      const askers = old.get(group) ?? new GroupAskers(this.#host, group);
      askers.gateways = [...new Map(routers.map((router) => [router.name, router])).values()].map((router) =>
        this.#host.directory.contactOf(router),
      );
      this.#byGroup.set(group, askers);
    }
    for (const [group, askers] of old) if (!this.#byGroup.has(group)) askers.close();
  }

  /** Call once a second. */
  review(): void {
    for (const askers of this.#byGroup.values()) askers.review();
  }
}
