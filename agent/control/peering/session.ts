import { Egress, meter } from '../../forward/egress.ts';
import { NeighborTable } from '../../forward/neighbors.ts';
import type { PeeringTransport } from '../../forward/peering-transport.ts';
import { CONTROL_TRAFFIC, type Traffic } from '../../forward/traffic.ts';
import { MAX_FRAME_BYTES, PEERING, RETRY_MS } from '../../util/constants.ts';
import { bytes, type Cursor, decoded } from '../../wire/codec.ts';
import type { Peer } from '../../wire/contact.ts';
import { groupOf, LAYER_OFFSET, OVERHEAD_BYTES, sequenceOf, TYPE_OFFSET } from '../../wire/frame.ts';
import { type ControlMessage, isAboutPath, readMessages, writeMessage } from '../../wire/messages.ts';
import { MtuKind, type MtuNote, mtuNote } from '../../wire/mtu.ts';
import { PeerType, type SessionStatus, sessionStatus } from '../../wire/peering.ts';
import type { ControlContext } from '../paths/context.ts';
import { type Link, ProbeRate } from '../paths/link.ts';
import { Links } from '../paths/links.ts';
import { type MtuProbing, Neighbor } from '../paths/neighbor.ts';
import type { PeeringGateway } from './handshake.ts';
import { type DatagramHeader, SecureChannel, type SessionKeys } from './secure-channel.ts';
import { SendWindow } from './send-window.ts';

export type SessionState = Omit<SessionStatus, 'receivedBytes'>;

export interface SessionListener {
  /** The longest datagram that such a transport carries whole. */
  datagramBytes(transport: PeeringTransport): number;
  /** It must be flushed at the end of this batch. */
  onPending(session: PeeringSession): void;
  onFarState(session: PeeringSession): void;
  onMessage(session: PeeringSession, message: ControlMessage): void;
  /** Any other than `control`. It is valid until the cipher decrypts another. */
  onBody(session: PeeringSession, header: DatagramHeader, body: Buffer): void;
}

const SILENT: SessionState = {
  hears: false,
  isFit: false,
  isBest: false,
  isClosing: false,
  leader: undefined,
  advertisement: 0,
};
const CONTROL: DatagramHeader = { type: PeerType.control, group: 0, layer: 0 };
const MTU: DatagramHeader = { type: PeerType.mtu, group: 0, layer: 0 };
/** A change is said again on so many ticks, in case of loss. Every later probe repeats it too. */
const REPEATS = 2;
const PADDING = Buffer.alloc(PEERING.streamRecordBytes);
const noteScratch = Buffer.alloc(16);
const [prefaceScratch, messageScratch] = [Buffer.alloc(128), Buffer.alloc(MAX_FRAME_BYTES)];

const isSame = (a: SessionState, b: SessionState): boolean =>
  (Object.keys(SILENT) as (keyof SessionState)[]).every((field) => a[field] === b[field]);

/**
 * One transport between a gateway of this cluster and one of another. It has a row of its own in a neighbour table, and so the
 * same probes, congestion control, queue and shedding.
 */
export class PeeringSession implements Peer, MtuProbing {
  readonly id: number;
  readonly endpoint: string;
  readonly far: PeeringGateway;
  readonly link: Link;
  readonly clock: { readonly nowMs: number };
  readonly openedAtMs: number;
  /** The routes that need not be dialled while it works. */
  readonly routes = new Set<string>();
  transport: PeeringTransport;
  /** Until then, all that is known of the far end may be a replay. */
  isConfirmed = false;
  farState = SILENT;
  readonly #context: ControlContext;
  readonly #listener: SessionListener;
  readonly #channel: SecureChannel;
  readonly #egress: Egress;
  readonly #links: Links;
  readonly #window: SendWindow | undefined;
  #state = SILENT;
  #repeats = 0;
  #isControlDue = false;
  #outbox: ControlMessage[] = [];
  #newest = { any: -1, control: -1 };
  #receiptedBytes = 0;

  constructor(
    shared: ControlContext,
    keys: SessionKeys,
    transport: PeeringTransport,
    far: PeeringGateway,
    listener: SessionListener,
  ) {
    this.id = keys.id;
    this.endpoint = `${far.cluster}/${keys.id}`;
    this.far = far;
    this.transport = transport;
    this.openedAtMs = shared.nowMs;
    this.#listener = listener;
    this.#channel = new SecureChannel(shared.host, keys);
    const link = {
      send: (datagram: Buffer, start: number, length: number): void => this.transport.send(datagram, start, length),
      hasRoom: (): boolean => this.#window?.hasRoom ?? true,
    };
    this.clock = this.#context = shared;
    this.#egress = new Egress(shared, { link });
    const neighbors = new NeighborTable(shared, (peer) => new Neighbor(shared, peer, this));
    // The far end learns nothing of this cluster's addresses and policies.
    const identity = { self: { ...shared.self, endpoint: '', location: [] }, policyAttributes: [] };
    this.#links = new Links(shared, this, neighbors, identity);
    this.link = this.#links.to(this);
    this.#window = transport.kind === 'tcp' ? new SendWindow(shared, this.link.neighbor.outbound) : undefined;
    this.link.neighbor.controller.hasOwnControl = transport.kind === 'tcp';
  }

  /** By this end's own evidence. On a full link data arrives while probes do not. */
  get hears(): boolean {
    const { prober, neighbor } = this.link;
    const isFlowing = neighbor.controller.isSaturated || this.#context.nowMs - neighbor.inbound.dataAtMs < 3 * RETRY_MS;
    return prober.recentMs !== undefined && (!prober.isDown || isFlowing);
  }

  get state(): SessionState {
    return this.#state;
  }

  get ceilingBytes(): number {
    return this.transport.sendWhole ? this.#listener.datagramBytes(this.transport) : 0;
  }

  say(state: SessionState): void {
    if (isSame(state, this.#state)) return;
    this.#state = state;
    this.#repeats = REPEATS;
    this.#scheduleControl();
  }

  send(_to: Peer, message: ControlMessage): void {
    this.#outbox.push(message);
    this.#scheduleControl();
  }

  sendFirst(_to: Peer, message: ControlMessage): void {
    this.#outbox.unshift(message);
    this.#scheduleControl();
  }

  sendNote(_to: Peer, note: MtuNote): void {
    const cursor: Cursor = { buffer: noteScratch, offset: 0 };
    mtuNote.write(cursor, note);
    const isProbe = note.kind === MtuKind.probe;
    const padding = PADDING.subarray(0, isProbe ? note.bytes - OVERHEAD_BYTES - cursor.offset : 0);
    this.#channel.encrypt(MTU, noteScratch.subarray(0, cursor.offset), padding, MAX_FRAME_BYTES, (datagram, length) =>
      isProbe ? this.transport.sendWhole?.(datagram, length) : this.transport.send(datagram, 0, length),
    );
  }

  transmit(header: DatagramHeader, head: Buffer, rest: Buffer, traffic: Traffic): void {
    const { neighbor } = this.link;
    this.#channel.encrypt(header, head, rest, this.#datagramBytes, (frame, length, isContinuation) =>
      this.#egress.send(neighbor, { frame, start: 0, length, ...traffic, isContinuation }),
    );
    if (neighbor.queue.bytes > 0) this.#listener.onPending(this);
  }

  handleDatagram(transport: PeeringTransport, frame: Buffer, start: number, length: number): void {
    if (transport.kind !== this.transport.kind) return this.#context.host.countDrop('notEntitled');
    const payload = this.#channel.decrypt(frame, start, length);
    if (!payload) return;
    const [type, sequence] = [frame[start + TYPE_OFFSET] as number, sequenceOf(frame, start)];
    // A NAT may have given the far end another port.
    if (transport.kind === 'udp' && sequence > this.#newest.any) this.transport = transport;
    this.#newest.any = Math.max(this.#newest.any, sequence);
    if (!this.isConfirmed) this.confirm();
    const { neighbor } = this.link;
    if (type === PeerType.mtu) return this.#handleNote(payload, length);
    meter(neighbor.inbound, length, type === PeerType.data, this.#context.nowMs);
    if (this.#window && neighbor.inbound.bytes - this.#receiptedBytes >= PEERING.window.receiptBytes)
      this.#scheduleControl();
    const body = this.#channel.join(frame, start, payload);
    if (!body) return;
    if (type === PeerType.control) return this.#handleControl(Buffer.from(body), sequence);
    this.#listener.onBody(
      this,
      { type, group: groupOf(frame, start), layer: frame[start + LAYER_OFFSET] as number },
      body,
    );
  }

  confirm(): void {
    this.isConfirmed = true;
    this.transport.trust?.();
    this.handleTick(false, true);
  }

  handleTick(refresh: boolean, isFast: boolean): void {
    const { prober, neighbor } = this.link;
    this.link.keepAt(isFast ? ProbeRate.fast : ProbeRate.normal);
    this.#links.handleTick(refresh);
    if (refresh) this.#channel.expire(this.#context.nowMs);
    if (this.#window?.handleTick(prober.recentMs, neighbor.queue.bytes > 0)) neighbor.controller.handleBlockage();
    if (this.#repeats > 0) {
      this.#repeats--;
      this.#scheduleControl();
    }
    this.#listener.onPending(this);
  }

  flush(): void {
    this.#egress.flush();
    this.#links.flush();
    if (this.#isControlDue) this.#sendControl();
  }

  close(): void {
    this.#state = { ...SILENT, isClosing: true };
    this.#outbox = [];
    if (this.isConfirmed) this.#sendControl();
    this.transport.close?.();
  }

  get #datagramBytes(): number {
    return Math.min(this.#listener.datagramBytes(this.transport), this.link.neighbor.mtuBytes);
  }

  #handleNote(body: Buffer, length: number): void {
    const note = decoded(() => mtuNote.read({ buffer: body, offset: 0 }));
    if (note) this.link.neighbor.mtu.handleNote(note, length);
    else this.#context.host.countDrop('malformedFrame');
  }

  #scheduleControl(): void {
    this.#isControlDue = true;
    this.#listener.onPending(this);
  }

  #sendControl(): void {
    const messages = this.#outbox;
    this.#outbox = [];
    this.#isControlDue = false;
    this.#receiptedBytes = this.link.neighbor.inbound.bytes;
    const preface: Cursor = { buffer: prefaceScratch, offset: 2 };
    sessionStatus.write(preface, { ...this.#state, receivedBytes: this.#receiptedBytes >>> 0 });
    prefaceScratch.writeUInt16BE(preface.offset - 2);
    const head = prefaceScratch.subarray(0, preface.offset);
    const room = this.#datagramBytes - OVERHEAD_BYTES - head.length;
    const cursor: Cursor = { buffer: messageScratch, offset: 0 };
    for (const message of messages) {
      const end = cursor.offset;
      writeMessage(cursor, message);
      if (cursor.offset <= room || end === 0) continue;
      this.transmit(CONTROL, head, messageScratch.subarray(0, end), CONTROL_TRAFFIC);
      cursor.offset = messageScratch.copy(messageScratch, 0, end, cursor.offset);
    }
    this.transmit(CONTROL, head, messageScratch.subarray(0, cursor.offset), CONTROL_TRAFFIC);
  }

  /** Of what comes behind something newer, only the probes count. */
  #handleControl(body: Buffer, sequence: number): void {
    const cursor = { buffer: body, offset: 0 };
    const content = decoded(() => ({
      said: sessionStatus.read({ buffer: bytes.read(cursor), offset: 0 }),
      messages: readMessages(cursor),
    }));
    if (!content) return this.#context.host.countDrop('malformedFrame');
    const isNewest = sequence > this.#newest.control;
    if (isNewest) {
      const isNews = !isSame(content.said, this.farState);
      this.#newest.control = sequence;
      this.farState = content.said;
      this.#window?.handleReceipt(content.said.receivedBytes);
      if (isNews) this.#listener.onFarState(this);
    }
    if (this.#state.isClosing) return;
    this.#listener.onPending(this);
    for (const message of content.messages) {
      const { type } = message;
      if (type === 'receiverReport') this.link.handleReceiverReport(message);
      else if (type === 'busy') this.link.handleLag(message.lag);
      else if (type === 'ping' || type === 'pong' || type === 'ack' || type === 'hello')
        this.#links.handleProbe(this, message);
      else if (isNewest && !isAboutPath(message)) this.#listener.onMessage(this, message);
    }
  }
}
