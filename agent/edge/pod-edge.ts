import type { EventBody } from '../../bus/events.ts';
import { PROOF } from '../../client/wire.ts';
import { parseIpv4 } from '../../crds/ipv4.ts';
import { MAX_PACKET_BYTES } from '../core/constants.ts';
import { Order } from '../core/delivery/terms.ts';
import type { Overlay } from '../core/overlay.ts';
import type { Counters, DropReason } from '../counters.ts';
import type { Interfaces } from '../linux/interfaces.ts';
import { Backlog } from './backlog.ts';
import { generalQuery, parseReport } from './igmp.ts';
import { Injector } from './injector.ts';
import {
  CHECKSUM_UNFINISHED,
  checkedLength,
  destinationOf,
  Field,
  hasUdpHeader,
  headerLength,
  isFragment,
  Protocol,
  sourceOf,
  splitRun,
  UDP_HEADER_BYTES,
} from './ipv4.ts';
import { LayerNews } from './layer-news.ts';
import { OVER_RATE, PORT_NOT_LISTED } from './layers.ts';
import { PacketSocket, PREFIX_BYTES, VNET_GSO_UDP, VNET_NEEDS_CHECKSUM, Vnet } from './packet-socket.ts';
import { Roster } from './roster.ts';
import type { Veth } from './veths.ts';

const PROOF_ADDRESS = parseIpv4(PROOF.address) | 0;

const flowOf = (veth: Veth, group: number): number => veth.link.index * 2 ** 28 + (group & 0x0fffffff);

export interface EdgeHost {
  readonly counters: Counters;
  readonly interfaces: Interfaces;
  readonly overlay: Overlay | undefined;
  /** The time at which the current turn began. */
  readonly nowMs: number;
  turn(work: () => void): void;
  announce(event: EventBody): void;
  onChange(): void;
  /** A pod has sent the nonce of a connection to the client socket. */
  handleProof(veth: Veth, nonce: string): void;
}

/** The multicast router on the host side of the pods' veths. Methods stand in the order in which a packet meets them. */
export class PodEdge {
  readonly roster: Roster;
  readonly news: LayerNews;
  readonly #host: EdgeHost;
  readonly #socket = new PacketSocket();
  readonly #injector: Injector;
  readonly #backlog = new Backlog<Veth>();
  readonly #scratch = Buffer.alloc(MAX_PACKET_BYTES);
  #releaseTimer: NodeJS.Timeout | undefined;

  constructor(host: EdgeHost, joinsRuns: boolean) {
    this.#host = host;
    this.news = new LayerNews(host);
    this.#injector = new Injector(this.#socket.socket, host.counters, joinsRuns);
    const query = generalQuery();
    this.roster = new Roster(host.interfaces, host.counters, {
      sendQuery: (veth) => this.#injector.inject(query, 0, query.length, 0, { outlets: [veth], mtu: query.length }),
      ignoreInterfaces: (indexes) => this.#socket.ignore(indexes),
      setReceiving: (group, receiving, orders) => host.overlay?.setReceiving(group, receiving, host.nowMs, orders),
      announce: (event) => host.announce(event),
      onChange: () => host.onChange(),
    });
    const receive = (): void => this.#socket.receive(this.#handleFrame);
    this.#socket.socket.onReadable(() => host.turn(receive));
  }

  readonly #handleFrame = (interfaceIndex: number, frame: Buffer, frameStart: number, frameLength: number): void => {
    const veth = this.roster.veths.get(interfaceIndex) ?? this.#findNewVeth(interfaceIndex);
    if (!veth) return;
    const start = frameStart + PREFIX_BYTES;
    const length = checkedLength(frame, start, frameLength - PREFIX_BYTES);
    if (length === 0) return void this.#drop('malformedPacket');
    if (frame[start + Field.protocol] === Protocol.igmp)
      return this.#handleIgmp(veth, frame.subarray(start, start + length));

    if (destinationOf(frame, start) === PROOF_ADDRESS && isDatagram(frame, start, length)) {
      return this.#host.handleProof(
        veth,
        frame.toString('latin1', start + headerLength(frame, start) + UDP_HEADER_BYTES, start + length),
      );
    }

    const unfinished = ((frame[frameStart + Vnet.flags] as number) & VNET_NEEDS_CHECKSUM) !== 0;
    if (unfinished && !isDatagram(frame, start, length)) return void this.#drop('malformedPacket');
    const runPayloadBytes = frame.readUInt16LE(frameStart + Vnet.gsoSize);
    if (unfinished && frame[frameStart + Vnet.gsoType] === VNET_GSO_UDP && runPayloadBytes > 0) {
      return this.#handleRun(veth, frame.subarray(start, start + length), runPayloadBytes);
    }
    this.#handlePacket(veth, frame, start, length, unfinished ? CHECKSUM_UNFINISHED : 0);
  };

  /** A pod's first packet can overtake the news of its veth. */
  #findNewVeth(interfaceIndex: number): Veth | undefined {
    if (!this.#host.interfaces.takeChanges()) return undefined;
    this.roster.handleLinkChange();
    this.roster.settle(this.#host.nowMs);
    return this.roster.veths.get(interfaceIndex);
  }

  #handleIgmp(veth: Veth, packet: Buffer): void {
    const records = isFragment(packet, 0) ? undefined : parseReport(packet.subarray(headerLength(packet, 0)));
    if (!records) return void this.#drop('malformedPacket');
    this.roster.handleReport(veth, records, this.#host.nowMs);
  }

  #handleRun(veth: Veth, run: Buffer, payloadBytes: number): void {
    const scratch = this.#scratch;
    splitRun(run, payloadBytes, scratch, (length) => this.#handlePacket(veth, scratch, 0, length, CHECKSUM_UNFINISHED));
  }

  /** Takes a datagram from the client library as if the pod had sent it. */
  publish(veth: Veth, packet: Buffer, length: number): void {
    this.#handlePacket(veth, packet, 0, length, CHECKSUM_UNFINISHED);
  }

  /** Whether packets from the pod to that address are waiting. */
  isHolding(veth: Veth, group: number): boolean {
    return this.#backlog.has(flowOf(veth, group));
  }

  #handlePacket(veth: Veth, packet: Buffer, start: number, length: number, flags: number): void {
    this.#host.counters.packets.captured++;
    const flow = flowOf(veth, destinationOf(packet, start));
    const isWaiting = !this.#backlog.isEmpty && this.#backlog.has(flow);
    if (!isWaiting && this.#route(veth, packet, start, length, flags)) return;
    // The pod may have ended, and its veth gone, by the time its address is reported.
    if (!veth.pod && !this.#backlog.holdsFor(veth)) this.roster.veths.inspect(veth);
    const held = this.#backlog.hold(flow, veth, packet.subarray(start, start + length), flags, this.#host.nowMs);
    if (!held) this.#drop('holdOverflow');
  }

  /** Sends a pod's packet on its way, or drops it. Returns false if it is too early to do either. */
  #route(veth: Veth, packet: Buffer, start: number, length: number, flags: number): boolean {
    const { overlay, nowMs } = this.#host;
    const { pod } = veth;
    if (!pod) return false;
    if (!pod.addresses.includes(sourceOf(packet, start))) return this.#drop('forgedSource');
    const group = pod.groups.get(destinationOf(packet, start));
    if (!group) return this.#drop('undeclaredGroup');
    const { id, name } = group.config;
    if (!pod.sends.has(name)) return this.#drop('notASource');
    if (overlay?.prepareToSend(id, nowMs) === false) return false;

    const layer = group.layers.admit(packet, start, length, nowMs);
    if (layer === PORT_NOT_LISTED) return this.#drop('portNotListed');
    if (layer === OVER_RATE) {
      this.news.announceShed(group, group.layers.lastOverRate, 'maxRate');
      return this.#drop('overRate');
    }
    if (!group.sentAtMs.has(pod.config.name)) this.#host.onChange();
    group.sentAtMs.set(pod.config.name, nowMs);
    overlay?.send(id, layer, packet, start, length, flags);
    // The sender's own kernel has already looped the packet back, if its socket asked for that.
    this.#injector.inject(packet, start, length, flags, group.audience, veth);
    for (const subscriber of group.subscribers) subscriber.take(packet, start, length, layer);
    return true;
  }

  /** Hands a packet from another node to those who take one of these orders. Sockets take the source's. */
  deliver(
    groupId: number,
    packet: Buffer,
    start: number,
    length: number,
    flags: number,
    layer: number,
    orders: number,
  ): void {
    const group = this.roster.policy?.groups.get(groupId);
    if (!group) return void this.#drop('undeclaredGroup');
    const wellFormed = checkedLength(packet, start, length) === length && length > 0;
    if (!wellFormed || (flags & CHECKSUM_UNFINISHED && !isDatagram(packet, start, length))) {
      return void this.#drop('malformedPacket');
    }
    if (destinationOf(packet, start) !== group.address) return void this.#drop('undeclaredGroup');
    if (orders & Order.source) this.#injector.inject(packet, start, length, flags, group.audience);
    for (const subscriber of group.subscribers)
      if (orders & subscriber.order) subscriber.take(packet, start, length, layer);
  }

  deliverGap(groupId: number, layer: number, missed: number | undefined, orders: number): void {
    for (const subscriber of this.roster.policy?.groups.get(groupId)?.subscribers ?? []) {
      if (orders & subscriber.order) subscriber.takeGap(layer, missed);
    }
  }

  handleTick(): void {
    this.roster.handleTick(this.#host.nowMs);
    this.#host.counters.drops.captureOverflow += this.#socket.socket.takeOverflows();
  }

  /** Ends a turn's input: applies joins and leaves, then releases packets that were waiting. */
  settle(): void {
    this.roster.settle(this.#host.nowMs);
    if (!this.#backlog.isEmpty) this.#release();
  }

  flush(): void {
    this.#injector.flush();
  }

  close(): void {
    clearTimeout(this.#releaseTimer);
    this.#socket.socket.close();
  }

  #release(): void {
    const moving = this.#backlog.release(
      this.#host.nowMs,
      (veth, packet, flags) => this.#route(veth, packet, 0, packet.length, flags),
      () => this.#drop('unknownPod'),
    );
    if (!moving) return;
    this.#releaseTimer ??= setTimeout(() => this.#host.turn(() => (this.#releaseTimer = undefined)), 1);
  }

  #drop(reason: DropReason): true {
    this.#host.counters.drops[reason]++;
    return true;
  }
}

function isDatagram(packet: Buffer, start: number, length: number): boolean {
  return hasUdpHeader(packet, start, length) && !isFragment(packet, start);
}
