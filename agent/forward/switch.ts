import { keepNewest } from '../util/collections.ts';
import { HANDOVER_MS, HOP_LIMIT, MAX_FRAME_BYTES, MAX_PARTIAL_ROUTED, MAX_SEARCHED_PARTS } from '../util/constants.ts';
import { decoded } from '../wire/codec.ts';
import { type Contact, domainsOf, type Endpoint, type Peer } from '../wire/contact.ts';
import type { Keyring } from '../wire/encryption.ts';
import { FrameType, ID_BYTES, TAG_BYTES } from '../wire/frame.ts';
import type { ForwardContext } from './context.ts';
import type { Egress } from './egress.ts';
import { ADDRESS_BYTES, AddressedStream, CONTENT_OFFSET, HopChannel } from './hop-channel.ts';
import type { NeighborEntry, NeighborTable } from './neighbors.ts';
import { carriesData, type PacketHeader, packetHeader, type RoutedPacket, trafficIn } from './packet-header.ts';
import { Pieces } from './pieces.ts';
import type { Traffic } from './traffic.ts';

/** How a packet is to reach a node: through one relay, which may be that node itself, or along the routing tables. */
export interface SwitchRoute {
  to: Contact;
  through: Peer | 'mesh';
  policy: number;
}

export interface SwitchPortHandler {
  /** `hop` is the neighbour that the packet came from. */
  deliver(packet: RoutedPacket, hop: Peer): void;
  /** Sees packets for this port on other nodes as they pass, and may replace their payload. */
  inspect?(packet: RoutedPacket, hop: Peer, isStuck: boolean): void;
}

export interface RouteLookup {
  /** May add to the parts that the route lists as searched. */
  nextHop(destination: number, route: NonNullable<PacketHeader['route']>, policy: number): NeighborEntry | undefined;
}

const PIECE_BYTES = 4;

/** The cipher reuses its buffer when a frame in the payload is decrypted, so the payload is moved here first. */
const contents = Buffer.alloc(MAX_FRAME_BYTES);

/** Terracast's switching core: hands each packet to the port that it names, or to the neighbour toward its node. */
export class Switch {
  frameBytes = 512;
  readonly channel: HopChannel;
  readonly pieces: Pieces;
  readonly #context: ForwardContext;
  readonly #neighbors: NeighborTable;
  readonly #egress: Egress;
  readonly #tables: RouteLookup;
  readonly #ports = new Map<string, SwitchPortHandler>();
  /** By source, what the first piece of its last split packet has shown. */
  readonly #passing = new Map<number, { serial: number; traffic: Traffic }>();
  #serial = 0;
  #relayedAtMs = Number.NEGATIVE_INFINITY;
  #closedAtMs: number | undefined;

  constructor(
    context: ForwardContext,
    keyring: Keyring,
    neighbors: NeighborTable,
    egress: Egress,
    tables: RouteLookup,
  ) {
    this.#context = context;
    this.#neighbors = neighbors;
    this.#egress = egress;
    this.#tables = tables;
    this.channel = new HopChannel(context, keyring, FrameType.packet, AddressedStream);
    this.pieces = new Pieces(context.host);
  }

  /** After `close`, whether others are still sending data through this node. */
  get isDraining(): boolean {
    const { nowMs } = this.#context;
    return nowMs - this.#relayedAtMs < HANDOVER_MS / 2 && nowMs - (this.#closedAtMs ?? nowMs) < HANDOVER_MS;
  }

  close(): void {
    this.#closedAtMs ??= this.#context.nowMs;
  }

  bind(port: string, handler: SwitchPortHandler): void {
    if (this.#ports.has(port)) throw new Error(`the port ${port} is bound already`);
    this.#ports.set(port, handler);
  }

  unbind(port: string): void {
    this.#ports.delete(port);
  }

  send({ to, through, policy }: SwitchRoute, port: string, payload: Buffer, sourcePort = ''): void {
    const isRouted = through === 'mesh';
    const packet: RoutedPacket = {
      source: this.#context.self.id,
      sourcePort,
      destination: to.id,
      port,
      hopLimit: isRouted ? HOP_LIMIT : 1,
      policy,
      route: isRouted ? { domains: domainsOf(to), searched: [] } : undefined,
      endpoint: undefined,
      piece: undefined,
      payload,
    };
    // Data follows only where probes have gone before, and has no bytes to spare.
    if (!isRouted && !carriesData(packet)) packet.endpoint = to.endpoint;
    const hop = isRouted ? this.#nextHop(packet) : this.#neighbors.to(through);
    if (!hop) return this.#drop(packet);
    if (carriesData(packet)) this.#context.host.count('detoured');
    const room =
      this.frameBytes - TAG_BYTES - this.#writeHeader(packet) - (isRouted ? MAX_SEARCHED_PARTS * ID_BYTES : 0);
    if (payload.length <= room) return this.#transmit(hop, packet);
    const size = room - PIECE_BYTES;
    const count = Math.ceil(payload.length / size);
    if (size <= 0 || count > 0xff) return this.#context.host.countDrop('overLimit');
    this.#serial = (this.#serial + 1) & 0xffff;
    for (let index = 0; index < count; index++) {
      const piece = { serial: this.#serial, index, count };
      this.#transmit(
        hop,
        { ...packet, piece, payload: payload.subarray(index * size, (index + 1) * size) },
        { ...trafficIn(packet), isContinuation: index > 0 },
      );
    }
  }

  /** The result is valid until the next call. */
  decrypt(
    frame: Buffer,
    start: number,
    length: number,
    from: Endpoint,
  ): { hop: Peer; packet: RoutedPacket } | undefined {
    const decrypted = this.channel.decrypt(frame, start, length, from);
    if (!decrypted) return undefined;
    const cursor = { buffer: decrypted.body, offset: ADDRESS_BYTES };
    const fields = decoded(() => packetHeader.read(cursor));
    if (!fields) return void this.#context.host.countDrop('malformedFrame');
    const payload = contents.subarray(0, decrypted.body.copy(contents, 0, cursor.offset));
    return { hop: decrypted.from, packet: Object.assign(fields, { payload }) };
  }

  handlePacket(packet: RoutedPacket, hop: Peer): void {
    const handler = this.#ports.get(packet.port);
    if (packet.destination === this.#context.self.id) {
      const payload = packet.piece ? this.pieces.add(packet.source, packet.piece, packet.payload) : packet.payload;
      if (!payload) return;
      return handler ? handler.deliver(Object.assign(packet, { piece: undefined, payload }), hop) : this.#drop(packet);
    }
    // Without their probes, those who send through a node that is stopping move elsewhere, and their data passes till then.
    if (this.#closedAtMs !== undefined && !carriesData(packet)) return;
    const next = packet.hopLimit-- > 0 ? this.#nextHop(packet) : undefined;
    if (!packet.piece) handler?.inspect?.(packet, hop, next === undefined);
    if (!next) return this.#drop(packet);
    if (carriesData(packet)) {
      this.#context.host.count('relayed');
      this.#relayedAtMs = this.#context.nowMs;
    }
    this.#transmit(next, packet, this.#trafficInPassing(packet));
  }

  #nextHop({ destination, route, endpoint, policy }: PacketHeader): NeighborEntry | undefined {
    if (route) return this.#tables.nextHop(destination, route, policy);
    return endpoint ? this.#neighbors.to({ id: destination, endpoint }) : this.#neighbors.get(destination);
  }

  /** All pieces of a packet wait in the queue of its group, and are shed with its layer. */
  #trafficInPassing(packet: RoutedPacket): Traffic {
    const { source, piece } = packet;
    const traffic = trafficIn(packet);
    if (!piece || !traffic.isData) return traffic;
    if (piece.index === 0) {
      this.#passing.set(source, { serial: piece.serial, traffic });
      keepNewest(this.#passing, MAX_PARTIAL_ROUTED);
    }
    const first = this.#passing.get(source);
    return first?.serial === piece.serial
      ? { ...first.traffic, policy: traffic.policy, isContinuation: piece.index > 0 }
      : traffic;
  }

  /** Returns where the payload begins. */
  #writeHeader(packet: RoutedPacket): number {
    const cursor = { buffer: this.channel.frame, offset: CONTENT_OFFSET };
    packetHeader.write(cursor, packet);
    return cursor.offset;
  }

  #transmit(hop: NeighborEntry, packet: RoutedPacket, traffic = trafficIn(packet)): void {
    const start = this.#writeHeader(packet);
    if (start + packet.payload.length + TAG_BYTES > MAX_FRAME_BYTES) return this.#context.host.countDrop('overLimit');
    this.channel.transmit(this.#egress, hop, start + packet.payload.copy(this.channel.frame, start), traffic);
  }

  /** Probes are meant to find out where there is no way, so only data counts. */
  #drop(packet: RoutedPacket): void {
    if (carriesData(packet)) this.#context.host.countDrop('noRoute');
  }
}
