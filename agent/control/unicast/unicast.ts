/** This folder carries the client library's datagrams and connections from one node to another. */
import { sendToHop } from '../../forward/pipeline.ts';
import { type DataStream, dataStreams, type OverlayTables, type TreeEntry } from '../../forward/trees.ts';
import { CONNECTION, MAX_PACKET_BYTES, STREAM_IDLE_MS } from '../../util/constants.ts';
import { decoded } from '../../wire/codec.ts';
import type { Contact } from '../../wire/contact.ts';
import { OutboundStream } from '../../wire/encryption.ts';
import { FrameType, LayerBits, streamIdOf } from '../../wire/frame.ts';
import { Packer } from '../../wire/packer.ts';
import type { InboundStreams } from '../../wire/replay.ts';
import { RESETS, readUnicast, type UnicastMessage, writeUnicast } from '../../wire/unicast.ts';
import { Unpacker } from '../../wire/unpacker.ts';
import type { Preference, SelectedPath } from '../paths/selected-path.ts';
import type { RouterContext } from '../router/context.ts';
import { Connection, type ConnectionTransport, otherEnd } from './connection.ts';

export interface UnicastAddress {
  node: Contact;
  port: string;
}

/** What listens on a port takes datagrams or connections. */
export interface PortHolder {
  /** The payload is reused on return. */
  onDatagram?(from: UnicastAddress, payload: Buffer): void;
  /** Returns false to refuse it. */
  onConnection?(from: UnicastAddress, connection: Connection): boolean;
}

export interface UnicastSettings {
  frameBytes: number;
  preference: Preference;
}

/** Leaves room for the frame, the segment's fields and a detour's header. */
const SEGMENT_OVERHEAD_BYTES = 150;
const NO_PAYLOAD = Buffer.alloc(0);
const scratch = Buffer.alloc(MAX_PACKET_BYTES);

/** Datagrams and connections between the ports of one group. They take the paths that its data would, but not its tree. */
export class Unicast {
  settings: UnicastSettings;
  readonly #context: RouterContext & OverlayTables;
  readonly #entry: TreeEntry;
  readonly #streams: InboundStreams<DataStream>;
  readonly #ports = new Map<string, PortHolder>();
  readonly #connections = new Map<number, Connection>();
  /** Those that have been closed and moved out of the way of new ones, oldest first. */
  readonly #closed = new Map<number, Connection>();
  readonly #peers = new Map<number, { packer: Packer; path: SelectedPath | undefined; usedAtMs: number }>();
  readonly #flushBy: (atMs: number) => void;
  #looped: Buffer[] = [];

  constructor(context: RouterContext & OverlayTables, entry: TreeEntry, settings: UnicastSettings) {
    this.#context = context;
    this.#entry = entry;
    this.settings = settings;
    this.#streams = dataStreams(context, entry.keyring);
    this.#flushBy = context.timers.alarm(() => this.#flush());
  }

  /** Returns false if the port is taken. */
  bind(port: string, holder: PortHolder): boolean {
    return !this.#ports.has(port) && this.#ports.set(port, holder).has(port);
  }

  unbind(port: string): void {
    this.#ports.delete(port);
  }

  sendDatagram(sourcePort: string, { node, port }: UnicastAddress, payload: Buffer): void {
    this.#send(node, { kind: 'datagram', from: this.#context.self, sourcePort, port }, payload);
  }

  connect(sourcePort: string, { node, port }: UnicastAddress): Connection {
    const bits = Buffer.alloc(6);
    this.#context.host.fillRandom(bits);
    const id = bits.readUIntBE(0, bits.length);
    return this.#open(id, node, { from: this.#context.self, sourcePort, port });
  }

  handleFrame(frame: Buffer, start: number, length: number): void {
    const body = this.#streams.decrypt(frame, start, length);
    const stream = this.#streams.byId.get(streamIdOf(frame, start));
    if (!body || !stream) return;
    stream.unpacker ??= new Unpacker(this.#context.host, (packet, at, bytes) =>
      this.#handleMessage(packet.subarray(at, at + bytes)),
    );
    stream.unpacker.unpack(body);
  }

  expire(): void {
    const { nowMs } = this.#context;
    this.#streams.expire();
    for (const [id, { usedAtMs }] of this.#peers) if (nowMs - usedAtMs > STREAM_IDLE_MS / 2) this.#peers.delete(id);
    for (const [id, connection] of this.#connections) {
      if (connection.closedAtMs !== undefined && this.#connections.delete(id)) this.#closed.set(id, connection);
    }
    for (const [id, { closedAtMs = nowMs }] of this.#closed) {
      if (nowMs - closedAtMs > CONNECTION.silenceMs || this.#closed.size > 4 * CONNECTION.maxPerGroup)
        this.#closed.delete(id);
    }
  }

  close(): void {
    this.#ports.clear();
    for (const connection of this.#connections.values()) connection.reset();
  }

  #open(id: number, peer: Contact, opening: ConstructorParameters<typeof Connection>[3]): Connection {
    const wire: ConnectionTransport = {
      segmentBytes: this.settings.frameBytes - SEGMENT_OVERHEAD_BYTES,
      send: (message, payload) => this.#send(peer, message, payload),
    };
    const connection = new Connection(this.#context, wire, id, opening);
    this.#connections.set(id, connection);
    return connection;
  }

  #handleMessage(packet: Buffer): void {
    const { host } = this.#context;
    const cursor = { buffer: packet, offset: 0 };
    const message = decoded(() => readUnicast(cursor));
    if (!message) return host.countDrop('malformedFrame');
    const payload = packet.subarray(cursor.offset);
    const known =
      message.kind === 'datagram'
        ? undefined
        : (this.#connections.get(message.connection) ?? this.#closed.get(message.connection));
    if (known && message.kind !== 'datagram') return known.handleMessage(message, payload);
    if (message.kind !== 'datagram' && message.kind !== 'open') return;
    const [holder, from] = [this.#ports.get(message.port), { node: message.from, port: message.sourcePort }];
    if (message.kind === 'datagram')
      return holder?.onDatagram ? holder.onDatagram(from, payload) : host.countDrop('portNotBound');
    const hasRoom = holder?.onConnection && this.#connections.size < CONNECTION.maxPerGroup;
    const connection = hasRoom ? this.#open(message.connection, from.node, undefined) : undefined;
    if (connection && holder?.onConnection?.(from, connection)) return;
    this.#send(from.node, {
      kind: 'reset',
      connection: otherEnd(message.connection),
      cause: RESETS.indexOf('refused'),
    });
    connection?.reset();
  }

  #send(to: Contact, message: UnicastMessage, payload: Buffer = NO_PAYLOAD): void {
    const { self, host, paths, nowMs } = this.#context;
    const cursor = { buffer: scratch, offset: 0 };
    writeUnicast(cursor, message);
    if (cursor.offset + payload.length > scratch.length) return host.countDrop('overLimit');
    const length = cursor.offset + payload.copy(scratch, cursor.offset);
    this.#flushBy(nowMs);
    if (to.id === self.id) return void this.#looped.push(Buffer.from(scratch.subarray(0, length)));
    const peer = this.#peers.get(to.id) ?? {
      packer: this.#packerFor(to.id),
      path: undefined,
      usedAtMs: Number.NEGATIVE_INFINITY,
    };
    if (peer.usedAtMs !== nowMs) {
      paths.watch(to, false);
      this.#peers.set(
        to.id,
        Object.assign(peer, { path: paths.select(to, this.settings.preference), usedAtMs: nowMs }),
      );
    }
    peer.packer.add(scratch, 0, length, 0);
  }

  #packerFor(peerId: number): Packer {
    const { id: group, keyring } = this.#entry;
    const name = { type: FrameType.unicast, group, layer: LayerBits.unicast };
    return new Packer(
      new OutboundStream(this.#context.host, keyring, name, this.settings.frameBytes),
      (frame, length) => {
        const path = this.#peers.get(peerId)?.path;
        if (path)
          sendToHop(this.#context, this.#entry, { id: peerId, path, transit: undefined }, frame.subarray(0, length));
      },
    );
  }

  #flush(): void {
    const looped = this.#looped;
    this.#looped = [];
    for (const packet of looped) this.#handleMessage(packet);
    for (const { packer } of this.#peers.values()) packer.flush();
  }
}
