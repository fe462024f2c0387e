import type { EventBody } from '../../bus/events.ts';
import { DISCOVERY, PROOF } from '../../client/wire.ts';
import type { Overlay } from '../control/overlay.ts';
import { OVER_RATE, PORT_NOT_LISTED } from '../forward/classifier.ts';
import type { Counters, DropReason } from '../forward/counters.ts';
import { covers, EVERYTHING } from '../forward/filter/wish.ts';
import { Order } from '../forward/terms.ts';
import type { Interfaces } from '../linux/interfaces.ts';
import { MAX_PACKET_BYTES } from '../util/constants.ts';
import { type Address, isLinkLocalUnicast, parseAddress } from '../wire/ip/address.ts';
import { generalQuery, parseReport } from '../wire/ip/igmp.ts';
import {
  checkedLength,
  destinationOf,
  FROM_LAN,
  FROM_LIBRARY,
  headerLength,
  isDatagram,
  isFragment,
  isIpv6,
  protocolOf,
  rewriteSource,
  sourceOf,
  splitRun,
  UNSPLIT_RUN,
  udpPayloadOf,
} from '../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED, linkDatagram, Protocol } from '../wire/ip/ipv4.ts';
import { isAboutLink, listenerQuery, parseListenerReport } from '../wire/ip/mld.ts';
import { LayerNews } from './groups/layer-events.ts';
import type { EdgeGroup } from './groups/rights.ts';
import { SourceGaps } from './groups/source-gaps.ts';
import { Injector } from './io/injector.ts';
import { PREFIX_BYTES, VNET_BYTES, VNET_GSO_UDP, VNET_NEEDS_CHECKSUM, Vnet } from './io/packet-socket.ts';
import { Writer } from './io/writer.ts';
import type { Gateway } from './lan/gateway.ts';
import { Gateways } from './lan/gateways.ts';
import { Roster } from './roster.ts';
import { Backlog, type Releaser } from './veth/backlog.ts';
import { Capture, type CaptureListener, type OpenLane } from './veth/capture.ts';
import { flowOf, Losses } from './veth/losses.ts';
import { ReceiverGaps } from './veth/receiver-gaps.ts';
import { ReportQueue } from './veth/report-queue.ts';
import { mayBurst, senderOf, type Veth, Veths } from './veth/veths.ts';

const PROOF_ADDRESS = parseAddress(PROOF.address);
const ANSWER = { from: parseAddress(DISCOVERY.answerFrom) as number, to: parseAddress(DISCOVERY.answerTo) as number };
const MAX_CLIENT_DATAGRAM_BYTES = 256;
/** RFC 7600 sets it aside as a source for those who have no other. */
const DUMMY_ADDRESS = parseAddress('192.0.0.8');
const REINSPECT_MS = 250;

export interface EdgeHost {
  readonly node: string;
  readonly counters: Counters;
  readonly interfaces: Interfaces;
  readonly overlay: Overlay | undefined;
  /** The agent is taking over from another, and what pods send must wait. */
  readonly isResuming: boolean;
  /** The time at which the current turn began. */
  readonly nowMs: number;
  turn(work: () => void): void;
  announce(event: EventBody): void;
  onChange(): void;
  /** A pod has sent to a `Reliable` group for the first time. */
  onNewSender(): void;
  /** Veths may have other pods than before. */
  onBound(): void;
  /** The library has sent a connection's nonce, or asks where the agent listens. Returns the answer if there is one. */
  handleClientDatagram(veth: Veth, text: string): string | undefined;
}

/** The multicast router on the host side of the pods' veths. Methods stand in the order in which a packet meets them. */
export class PodEdge {
  readonly roster: Roster;
  readonly news: LayerNews;
  readonly losses: Losses;
  readonly sourceGaps: SourceGaps;
  readonly receiverGaps: ReceiverGaps;
  readonly #host: EdgeHost;
  readonly #capture: Capture;
  readonly #reports = new ReportQueue<Veth>((veth, packet) => this.#applyReport(veth, packet));
  readonly #injector: Injector;
  readonly #writer: Writer;
  readonly #backlog = new Backlog<Veth>();
  readonly #scratch = Buffer.alloc(MAX_PACKET_BYTES);
  readonly #inspectAtMs = new WeakMap<Veth, number>();
  #releaseTimer: NodeJS.Timeout | undefined;

  constructor(host: EdgeHost, joinsRuns: boolean, inherited: OpenLane[]) {
    this.#host = host;
    this.news = new LayerNews(host);
    const veths = new Veths(host.interfaces);
    veths.rescan(host.nowMs);
    const listener: CaptureListener = {
      vethAt: (index) => veths.get(index),
      veths: () => veths.all(),
      onFrame: this.#handleFrame,
      onOverflow: (senders, reason) => {
        for (const veth of senders) this.losses.dropUnread(veth, reason);
      },
      onLostRun: (sender) => this.#handleUnreadRun(sender),
    };
    this.#capture = new Capture(host, listener, inherited);
    this.#writer = new Writer(host, this.#capture.sockets.shared, (outlet, address, count) =>
      this.receiverGaps.handleLostWrite(outlet, address, count, host.nowMs),
    );
    this.#injector = new Injector(host, this.#writer, joinsRuns);
    const [igmp, mld] = [generalQuery(), listenerQuery()];
    this.roster = new Roster(veths, host.interfaces, host.counters, new Gateways(host, this.#injector), {
      sendQuery: (veth) => {
        for (const query of new Set(veth.pod?.groups.entries.map(({ span }) => (span.isIpv6 ? mld : igmp))))
          this.#injector.inject(query, 0, query.length, 0, { outlets: [veth.control], mtu: query.length });
      },
      ignoreInterfaces: (indexes) => this.#capture.sockets.ignore(indexes),
      setReceiving: (group, receiving, orders, wish) => host.overlay?.setReceiving(group, receiving, orders, wish),
      announce: (event) => host.announce(event),
      onOldJoin: (veth, address) => this.receiverGaps.handleOldJoin(veth, address),
      onLapse: (veth) => this.receiverGaps.handleLapse(veth),
      onBound: () => {
        this.#capture.expectBursts(veths.all().some(mayBurst));
        this.losses.handleBindings();
        host.onBound();
      },
      onChange: () => host.onChange(),
    });
    this.sourceGaps = new SourceGaps(host, this.news);
    this.receiverGaps = new ReceiverGaps(this.roster, this.news);
    this.losses = new Losses(host, this.roster, this.#backlog, this.sourceGaps);
  }

  get lanes(): OpenLane[] {
    return this.#capture.open;
  }

  /** Whether packets are waiting that will soon be sent. */
  get isCatchingUp(): boolean {
    return this.#backlog.sources.some(({ pod }) => pod);
  }

  readonly #handleFrame = (interfaceIndex: number, frame: Buffer, frameStart: number, frameLength: number): void => {
    const { veths, gateways } = this.roster;
    const isFromLan = gateways.all.length > 0 && gateways.has(interfaceIndex);
    const veth = isFromLan ? undefined : (veths.get(interfaceIndex) ?? this.#findNewVeth(interfaceIndex));
    if (!veth && !isFromLan) return;
    const start = frameStart + PREFIX_BYTES;
    const length = checkedLength(frame, start, frameLength - PREFIX_BYTES);
    let flags = (frame[frameStart + Vnet.flags] as number) & VNET_NEEDS_CHECKSUM ? CHECKSUM_UNFINISHED : 0;
    if (length === 0 || length > MAX_PACKET_BYTES) return void this.#refuse(veth, 'malformedPacket');
    if (isLinkControl(frame, start, length))
      return veth && this.#handleReport(veth, frame.subarray(start, start + length));
    if (flags && !isDatagram(frame, start, length)) return void this.#refuse(veth, 'malformedPacket');
    const isRun = flags !== 0 && frame[frameStart + Vnet.gsoType] === VNET_GSO_UDP;
    const runPayloadBytes = isRun ? frame.readUInt16LE(frameStart + Vnet.gsoSize) : 0;
    if (isRun && runPayloadBytes === 0) {
      flags |= UNSPLIT_RUN;
      if (veth) veth.sendsRuns = true;
    }

    if (!veth) {
      const mac = frame.readUIntBE(frameStart + VNET_BYTES + 6, 6);
      for (const gateway of gateways.all) {
        if (gateway.link?.index !== interfaceIndex || !gateway.admits(frame, start, length, mac)) continue;
        if (runPayloadBytes === 0) this.#handleFromLan(gateway, frame, start, length, flags);
        else
          this.#split(frame.subarray(start, start + length), runPayloadBytes, (packet) =>
            this.#handleFromLan(gateway, packet, 0, packet.length, flags),
          );
      }
    } else if (runPayloadBytes > 0) {
      this.#split(frame.subarray(start, start + length), runPayloadBytes, (packet) =>
        this.#handlePacket(veth, packet, 0, packet.length, flags),
      );
    } else if (destinationOf(frame, start) === PROOF_ADDRESS && isDatagram(frame, start, length)) {
      this.#handleClientDatagram(veth, frame, start, length);
    } else this.#handlePacket(veth, frame, start, length, flags);
  };

  #handleClientDatagram(veth: Veth, packet: Buffer, start: number, length: number): void {
    // A pod needs only a few of these.
    veth.allowance.refuse(this.#host.nowMs);
    const payload = udpPayloadOf(packet, start, length);
    if (payload.length > MAX_CLIENT_DATAGRAM_BYTES) return;
    const text = this.#host.handleClientDatagram(veth, payload.toString('latin1'));
    if (text === undefined) return;
    const to = { address: ANSWER.to, port: packet.readUInt16BE(start + headerLength(packet, start)) };
    const answer = linkDatagram({ address: ANSWER.from, port: PROOF.port }, to, Buffer.from(text));
    this.#injector.inject(answer, 0, answer.length, CHECKSUM_UNFINISHED, {
      outlets: [veth.control],
      mtu: answer.length,
    });
  }

  /** A pod's first packet can overtake the news of its veth, and the news of its end its last. */
  #findNewVeth(interfaceIndex: number): Veth | undefined {
    if (this.#host.interfaces.takeChanges()) {
      this.roster.handleLinkChange();
      this.roster.settle(this.#host.nowMs);
    }
    return this.roster.veths.sourceAt(interfaceIndex);
  }

  #handleReport(veth: Veth, packet: Buffer): void {
    if (!this.#reports.offer(veth, packet, this.#host.nowMs)) this.#refuse(veth, 'reportOverflow');
  }

  #applyReport(veth: Veth, packet: Buffer): number {
    const startedAtMs = performance.now();
    const records = isIpv6(packet, 0)
      ? parseListenerReport(packet)
      : isFragment(packet, 0)
        ? undefined
        : parseReport(packet.subarray(headerLength(packet, 0)));
    if (records) this.roster.handleReport(veth, records, this.#host.nowMs);
    else this.#drop('malformedPacket');
    return 1_000 * (performance.now() - startedAtMs);
  }

  #split(run: Buffer, payloadBytes: number, take: (datagram: Buffer) => void): void {
    splitRun(run, payloadBytes, this.#scratch, (length) => take(this.#scratch.subarray(0, length)));
  }

  #handleFromLan(gateway: Gateway, packet: Buffer, start: number, length: number, flags: number): void {
    for (const group of gateway.groupsFor(destinationOf(packet, start))) {
      this.#host.counters.external.received++;
      this.#host.overlay?.prepareToSend(group.config.id);
      this.#distribute(group, gateway.member, undefined, packet, start, length, flags | FROM_LAN);
    }
  }

  /** Takes a datagram from the client library as if the pod had sent it. */
  publish(veth: Veth, packet: Buffer, length: number): void {
    this.#handlePacket(veth, packet, 0, length, CHECKSUM_UNFINISHED | FROM_LIBRARY);
  }

  /** Whether packets from the pod to that address are waiting. */
  isHolding(veth: Veth, group: Address): boolean {
    return this.#backlog.has(flowOf(veth, group));
  }

  #handlePacket(veth: Veth, packet: Buffer, start: number, length: number, flags: number): void {
    const { counters, nowMs } = this.#host;
    const address = destinationOf(packet, start);
    counters.packets.captured++;
    if (!veth.allowance.packets.take(nowMs)) return this.#lose(veth, address, flags, 'podOverRate');
    const flow = flowOf(veth, address);
    const isWaiting = !this.#backlog.isEmpty && this.#backlog.has(flow);
    if (!isWaiting && this.#route(veth, packet, start, length, flags, nowMs)) return;
    // The pod may have ended, and its veth gone, by the time its address is reported.
    if (!veth.pod && !this.#backlog.holdsFor(veth)) this.roster.veths.inspect(veth);
    if (!this.#backlog.hold(flow, veth, address, packet.subarray(start, start + length), flags, nowMs))
      this.#lose(veth, address, flags, 'holdOverflow');
  }

  #lose(veth: Veth, address: Address, flags: number, reason: DropReason): void {
    this.losses.drop(veth, { address, missed: flags & UNSPLIT_RUN ? undefined : 1 }, reason);
    this.#refuse(veth, reason);
  }

  readonly #releaser: Releaser<Veth> = {
    route: (veth, { item, flags, heldAtMs }) => {
      if (!('missed' in item)) return this.#route(veth, item, 0, item.length, flags, heldAtMs);
      if (!senderOf(veth, heldAtMs)) return false;
      this.losses.dropFirst(veth, item, heldAtMs);
      return true;
    },
    expire: (veth, { item, heldAtMs }) => {
      if ('missed' in item) return this.losses.dropFirst(veth, item, heldAtMs);
      this.losses.dropFirst(veth, { address: destinationOf(item, 0), missed: 1 }, heldAtMs);
      this.#drop('unknownPod');
    },
  };

  /** Sends a pod's packet on its way, or drops it. Returns false if it is too early to do either. */
  #route(veth: Veth, packet: Buffer, start: number, length: number, flags: number, readAtMs: number): boolean {
    const { overlay } = this.#host;
    const pod = senderOf(veth, readAtMs);
    if (!pod || this.#host.isResuming) return false;
    const named = pod.groups.get(destinationOf(packet, start));
    if (!named) return this.#refuse(veth, 'undeclaredGroup');
    const source = sourceOf(packet, start);
    if (!pod.addresses.includes(source) && !this.#isOwnLinkLocal(veth, source))
      return this.#refuse(veth, 'forgedSource');
    const member = pod.sends.get(named);
    if (member === undefined) return this.#refuse(veth, 'notASource');
    const group = this.roster.latest(named);
    if (overlay?.prepareToSend(group.config.id) === false) return false;
    if (group.config.delivery === 'Reliable') this.losses.noteSending(veth, group, !(flags & FROM_LIBRARY), readAtMs);
    return this.#distribute(group, member, veth, packet, start, length, flags);
  }

  /** Kubernetes does not know these addresses, and a pod may get its own some time after it has started. */
  #isOwnLinkLocal(veth: Veth, source: Address): boolean {
    if (!isLinkLocalUnicast(source)) return false;
    const { nowMs } = this.#host;
    if (!veth.addresses.includes(source) && nowMs >= (this.#inspectAtMs.get(veth) ?? 0)) {
      this.#inspectAtMs.set(veth, nowMs + REINSPECT_MS);
      this.roster.veths.inspect(veth);
    }
    return veth.addresses.includes(source);
  }

  #distribute(
    group: EdgeGroup,
    member: string,
    from: Veth | undefined,
    packet: Buffer,
    start: number,
    length: number,
    flags: number,
  ): true {
    const { overlay, nowMs } = this.#host;
    if (flags & UNSPLIT_RUN) {
      this.#noteLostRun(group, member);
      this.sourceGaps.add(group, undefined);
      return this.#refuse(from, 'segmentationUnsupported');
    }
    const layer = group.layers.admit(packet, start, length, nowMs);
    if (layer === PORT_NOT_LISTED) return this.#drop('portNotListed');
    if (layer === OVER_RATE) {
      this.losses.dropIn(group, 'overRate', 1, group.layers.lastOverRate);
      this.news.announceShed(group, group.layers.lastOverRate, 'maxRate');
      return this.#drop('overRate');
    }
    if (!group.sentAtMs.has(member)) this.#host.onChange();
    group.sentAtMs.set(member, nowMs);
    if (!this.sourceGaps.isEmpty) this.sourceGaps.tell(group.config.id);
    if (!overlay) this.sourceGaps.owe(group);
    const address = destinationOf(packet, start);
    const [wish, channel] = [overlay?.worthSending(group.config.id) ?? EVERYTHING, group.span.channelOf(address)];
    if (wish === EVERYTHING || covers(wish, sourceOf(packet, start), channel))
      overlay?.send(group.config.id, layer, packet, start, length, flags & ~FROM_LIBRARY, channel);
    else this.#host.counters.packets.unwanted++;
    // The sender's own kernel has already looped the packet back, if its socket asked for that.
    this.#handToSockets(group, address, from, packet, start, length, flags);
    for (const subscriber of group.subscribers) subscriber.take(packet, start, length, layer);
    return true;
  }

  /** Where it was going is unknown, so the groups that its sender is busy with are taken for that. */
  #handleUnreadRun(sender: Veth | undefined): void {
    for (const [group, member] of sender?.pod?.sends ?? [])
      if (group.sentAtMs.has(member)) this.#noteLostRun(group, member);
    for (const veth of sender ? [sender] : this.roster.veths.all().filter(({ sendsRuns }) => sendsRuns))
      this.losses.dropUnread(veth, 'segmentationUnsupported');
    this.#drop('segmentationUnsupported');
  }

  #noteLostRun({ lostRunAtMs }: EdgeGroup, member: string): void {
    if (!lostRunAtMs.has(member)) this.#host.onChange();
    lostRunAtMs.set(member, this.#host.nowMs);
  }

  #handToSockets(
    group: EdgeGroup,
    address: Address,
    except: Veth | undefined,
    packet: Buffer,
    start: number,
    length: number,
    flags: number,
  ): void {
    const audience = group.audiences.get(address);
    if (audience) this.#injector.inject(packet, start, length, flags, audience, except);
    if (group.config.attachment) this.roster.gateways.outletOf(group)?.send(packet, start, length, flags);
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
    const wellFormed =
      checkedLength(packet, start, length) === length && length > 0 && !isLinkControl(packet, start, length);
    if (!wellFormed || (flags & CHECKSUM_UNFINISHED && !isDatagram(packet, start, length))) {
      return void this.#drop('malformedPacket');
    }
    const address = destinationOf(packet, start);
    if (!group.span.has(address)) return void this.#drop('undeclaredGroup');
    if (group.span.size > 1 && orders & Order.source && !group.audiences.has(address))
      this.#host.counters.packets.leaked++;
    if (orders & Order.source) {
      const namesake = group.audiences.get(address)?.bySource?.get(sourceOf(packet, start));
      this.#handToSockets(group, address, namesake, packet, start, length, flags);
      if (namesake) this.#handToNamesake(namesake, packet.subarray(start, start + length), flags);
    }
    for (const subscriber of group.subscribers)
      if (orders & subscriber.order) subscriber.take(packet, start, length, layer);
  }

  /** A pod of another cluster may have the address of one here, whose kernel would refuse a packet from its own. */
  #handToNamesake(veth: Veth, packet: Buffer, flags: number): void {
    const copy = this.#scratch.subarray(0, packet.copy(this.#scratch));
    rewriteSource(copy, flags, DUMMY_ADDRESS);
    this.#injector.inject(copy, 0, copy.length, flags, { outlets: [veth], mtu: veth.link.mtu });
  }

  deliverGap(groupId: number, layer: number, missed: number | undefined, orders: number): void {
    for (const subscriber of this.roster.policy?.groups.get(groupId)?.subscribers ?? []) {
      if (orders & subscriber.order) subscriber.takeGap(layer, missed);
    }
  }

  handleTick(): void {
    this.roster.handleTick(this.#host.nowMs);
    this.#capture.handleTick();
    this.#writer.handleTick();
    this.receiverGaps.handleTick(this.#host.nowMs);
    if (this.#host.isResuming) return;
    this.losses.handleTick();
    this.sourceGaps.tellAll();
  }

  /** Ends a turn's input: applies joins and leaves, then releases packets that were waiting. */
  settle(): void {
    if (!this.#reports.isEmpty) {
      this.#reports.release(this.#host.nowMs);
      this.#settleSoon();
    }
    this.roster.settle(this.#host.nowMs);
    if (!this.#backlog.isEmpty && this.#backlog.release(this.#host.nowMs, this.#releaser)) this.#settleSoon();
  }

  flush(): void {
    this.#injector.flush();
  }

  close(): void {
    clearTimeout(this.#releaseTimer);
    this.roster.gateways.close();
    this.#capture.close();
    this.#writer.close();
  }

  #settleSoon(): void {
    this.#releaseTimer ??= setTimeout(() => this.#host.turn(() => (this.#releaseTimer = undefined)), 1);
  }

  /** Drops a packet that its pod should not have sent. */
  #refuse(veth: Veth | undefined, reason: DropReason): true {
    veth?.allowance.refuse(this.#host.nowMs);
    return this.#drop(reason);
  }

  #drop(reason: DropReason): true {
    this.#host.counters.drops[reason]++;
    return true;
  }
}

/** IGMP, MLD and neighbour discovery. */
function isLinkControl(packet: Buffer, start: number, length: number): boolean {
  return isIpv6(packet, start) ? isAboutLink(packet, start, length) : protocolOf(packet, start) === Protocol.igmp;
}
