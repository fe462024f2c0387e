import { DISCOVERY, PROOF } from '../../client/wire.ts';
import type { DropReason } from '../forward/counters.ts';
import { MAX_PACKET_BYTES } from '../util/constants.ts';
import { parseAddress } from '../wire/ip/address.ts';
import { isDhcp, isIpv4Broadcast, toLimitedBroadcast } from '../wire/ip/broadcast.ts';
import {
  COPIED,
  checkedLength,
  destinationOf,
  isDatagram,
  isLinkControl,
  sourcePortOf,
  splitRun,
  UNSPLIT_RUN,
  udpDatagram,
  udpPayloadOf,
} from '../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../wire/ip/ipv4.ts';
import type { ClientServer } from './client/server.ts';
import type { HostPort } from './host/host-port.ts';
import type { PortHost } from './io/host.ts';
import type { Injector } from './io/injector.ts';
import { PREFIX_BYTES, VNET_BYTES, VNET_GSO_UDP, VNET_NEEDS_CHECKSUM, Vnet } from './io/packet-socket.ts';
import type { LanGateway } from './lan/gateway.ts';
import type { LanGateways } from './lan/gateways.ts';
import type { VethIngress } from './veth/ingress.ts';
import type { Querier } from './veth/querier.ts';
import { Veth } from './veth/veth.ts';

const PROOF_ADDRESS = parseAddress(PROOF.address);
const ANSWER = { from: parseAddress(DISCOVERY.answerFrom) as number, to: parseAddress(DISCOVERY.answerTo) as number };
const MAX_CLIENT_DATAGRAM_BYTES = 256;
/** The Ethernet destination by which the kernel path says that it has made the local copies. */
const COPIED_MAC = 0x0367726f7665;

/** Where frames can go. */
export interface FrameTargets {
  vethAt(interfaceIndex: number): Veth | undefined;
  readonly ingress: VethIngress;
  readonly querier: Querier;
  readonly gateways: LanGateways;
  readonly hostPort: HostPort;
  readonly clients: ClientServer;
  readonly injector: Injector;
}

/** Checks each frame from the packet sockets, cuts runs into datagrams, and hands them to the port of their interface. */
export class Demux {
  readonly #host: Pick<PortHost, 'loop' | 'counters'>;
  readonly #targets: FrameTargets;
  readonly #scratch = Buffer.alloc(MAX_PACKET_BYTES);

  constructor(host: Pick<PortHost, 'loop' | 'counters'>, targets: FrameTargets) {
    this.#host = host;
    this.#targets = targets;
  }

  handleFrame(interfaceIndex: number, frame: Buffer, frameStart: number, frameLength: number): void {
    const { gateways, querier } = this.#targets;
    const isFromLan = gateways.all.length > 0 && gateways.has(interfaceIndex);
    const veth = isFromLan ? undefined : this.#targets.vethAt(interfaceIndex);
    if (veth ? veth.isForeign : !isFromLan) return;
    const start = frameStart + PREFIX_BYTES;
    const length = checkedLength(frame, start, frameLength - PREFIX_BYTES);
    let flags = (frame[frameStart + Vnet.flags] as number) & VNET_NEEDS_CHECKSUM ? CHECKSUM_UNFINISHED : 0;
    if (length === 0 || length > MAX_PACKET_BYTES) return this.#refuse(veth, 'malformedPacket');
    const macAt = frameStart + VNET_BYTES + 6;
    const hostMac = veth && !veth.link.peer ? frame.subarray(macAt, macAt + 6) : undefined;
    if (isLinkControl(frame, start, length)) {
      if (hostMac && this.#targets.hostPort.takeReport(hostMac)) return;
      if (veth && !querier.handleReport(veth, frame.subarray(start, start + length)))
        this.#refuse(veth, 'reportOverflow');
      return;
    }
    if (flags && !isDatagram(frame, start, length)) return this.#refuse(veth, 'malformedPacket');
    const isRun = flags !== 0 && frame[frameStart + Vnet.gsoType] === VNET_GSO_UDP;
    const runPayloadBytes = isRun ? frame.readUInt16LE(frameStart + Vnet.gsoSize) : 0;
    if (isRun && runPayloadBytes === 0) {
      flags |= UNSPLIT_RUN;
      if (veth) veth.sendsRuns = true;
    }
    if (frame[frameStart + VNET_BYTES] === 0xff && isIpv4Broadcast(frame, start)) {
      // DHCP belongs to the link on which it was sent, and goes on there without the agent.
      if (isDhcp(frame, start, length)) return;
      flags = toLimitedBroadcast(frame.subarray(start, start + length), flags);
    }

    if (frame[frameStart + VNET_BYTES] === 0x03 && frame.readUIntBE(frameStart + VNET_BYTES, 6) === COPIED_MAC)
      flags |= COPIED;
    veth?.noteSender(frame, macAt);
    if (!veth) {
      const mac = frame.readUIntBE(macAt, 6);
      for (const gateway of gateways.all) {
        if (gateway.link?.index !== interfaceIndex || !gateway.admits(frame, start, length, mac)) continue;
        if (runPayloadBytes === 0) gateway.receive(frame, start, length, flags);
        else this.#split(frame.subarray(start, start + length), runPayloadBytes, flags, gateway);
      }
    } else if (runPayloadBytes > 0) {
      this.#split(frame.subarray(start, start + length), runPayloadBytes, flags, veth, hostMac);
    } else if (destinationOf(frame, start) === PROOF_ADDRESS && isDatagram(frame, start, length)) {
      this.#handleClientDatagram(veth, frame, start, length);
    } else this.#receive(veth, frame, start, length, flags, hostMac);
  }

  /** `hostMac` is the Ethernet source of a hostNetwork program's frame. */
  #receive(veth: Veth, packet: Buffer, start: number, length: number, flags: number, hostMac?: Buffer): void {
    if (hostMac) this.#targets.hostPort.handleSent(packet.subarray(start, start + length), flags, hostMac);
    this.#targets.ingress.receive(veth, packet, start, length, flags);
  }

  #split(run: Buffer, payloadBytes: number, flags: number, from: Veth | LanGateway, hostMac?: Buffer): void {
    splitRun(run, payloadBytes, this.#scratch, (length) => {
      if (from instanceof Veth) this.#receive(from, this.#scratch, 0, length, flags, hostMac);
      else from.receive(this.#scratch, 0, length, flags);
    });
  }

  /** The library sends a connection's nonce, or asks where the agent listens. */
  #handleClientDatagram(veth: Veth, packet: Buffer, start: number, length: number): void {
    // A pod needs only a few of these.
    veth.limits.refuse(this.#host.loop.nowMs);
    const payload = udpPayloadOf(packet, start, length);
    if (payload.length > MAX_CLIENT_DATAGRAM_BYTES) return;
    const text = this.#targets.clients.handleDatagram(veth, payload.toString('latin1'));
    if (text === undefined) return;
    const to = { address: ANSWER.to, port: sourcePortOf(packet, start) };
    const answer = udpDatagram({ address: ANSWER.from, port: PROOF.port }, to, Buffer.from(text));
    this.#targets.injector.inject(answer, 0, answer.length, CHECKSUM_UNFINISHED, {
      txLinks: [veth.control],
      mtu: answer.length,
    });
  }

  #refuse(veth: Veth | undefined, reason: DropReason): void {
    veth?.limits.refuse(this.#host.loop.nowMs);
    this.#host.counters.drops[reason]++;
  }
}
