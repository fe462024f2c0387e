import { CONTROL_TRAFFIC, type Traffic } from '../../forward/datagram.ts';
import { Egress, meter } from '../../forward/egress.ts';
import { NeighborTable } from '../../forward/neighbors.ts';
import type { Way } from '../../forward/way.ts';
import { MAX_FRAME_BYTES, PEERING, RETRY_MS } from '../../util/constants.ts';
import { bytes, type Cursor, decoded } from '../../wire/codec.ts';
import type { Peer } from '../../wire/contact.ts';
import { groupOf, LAYER_OFFSET, OVERHEAD_BYTES, sequenceOf, TYPE_OFFSET } from '../../wire/frame.ts';
import { isAboutPath, type Message, readMessages, writeMessage } from '../../wire/messages.ts';
import { MtuKind, type MtuNote, mtuNote } from '../../wire/mtu.ts';
import { PeerType, type Stance, stance } from '../../wire/peering.ts';
import type { Base } from '../paths/context.ts';
import { type Link, Pace } from '../paths/link.ts';
import { Links } from '../paths/links.ts';
import type { MtuProbing } from '../paths/neighbors.ts';
import { Interface } from '../paths/neighbors.ts';
import { Conduit, type Heading, type SessionKeys } from './conduit.ts';
import type { Gateway } from './handshake.ts';
import { Window } from './window.ts';

export type Opinion = Omit<Stance, 'receivedBytes'>;

export interface SessionListener {
  /** The longest datagram that such a way carries whole. */
  datagramBytes(way: Way): number;
  /** It must be flushed at the end of this turn. */
  onPending(session: Session): void;
  onOpinion(session: Session): void;
  onMessage(session: Session, message: Message): void;
  /** Any other than `control`. It is valid until the cipher opens another. */
  onBody(session: Session, heading: Heading, body: Buffer): void;
}

const SILENT: Opinion = { hears: false, isFit: false, isBest: false, isClosing: false, leader: undefined, bulletin: 0 };
const CONTROL: Heading = { type: PeerType.control, group: 0, layer: 0 };
const MTU: Heading = { type: PeerType.mtu, group: 0, layer: 0 };
/** A change is said again on so many ticks, in case of loss. Every later probe repeats it too. */
const REPEATS = 2;
const PADDING = Buffer.alloc(PEERING.streamRecordBytes);
const noteScratch = Buffer.alloc(16);
const [prefaceScratch, messageScratch] = [Buffer.alloc(128), Buffer.alloc(MAX_FRAME_BYTES)];

const isSame = (a: Opinion, b: Opinion): boolean =>
  (Object.keys(SILENT) as (keyof Opinion)[]).every((field) => a[field] === b[field]);

/**
 * One way between a gateway of this cluster and one of another. It has an interface of its own, as a neighbour has, and so the
 * same probes, congestion control, queue and shedding.
 */
export class Session implements Peer, MtuProbing {
  readonly id: number;
  readonly endpoint: string;
  readonly far: Gateway;
  readonly link: Link;
  readonly clock: { readonly nowMs: number };
  readonly openedAtMs: number;
  /** The routes that need not be dialled while it works. */
  readonly routes = new Set<string>();
  way: Way;
  /** Until then, all that is known of the far end may be a recording. */
  isConfirmed = false;
  farOpinion = SILENT;
  readonly #base: Base;
  readonly #listener: SessionListener;
  readonly #conduit: Conduit;
  readonly #egress: Egress;
  readonly #links: Links;
  readonly #window: Window | undefined;
  #opinion = SILENT;
  #repeats = 0;
  #isOwing = false;
  #outbox: Message[] = [];
  #newest = { any: -1, control: -1 };
  #receiptedBytes = 0;

  constructor(shared: Base, keys: SessionKeys, way: Way, far: Gateway, listener: SessionListener) {
    this.id = keys.id;
    this.endpoint = `${far.cluster}/${keys.id}`;
    this.far = far;
    this.way = way;
    this.openedAtMs = shared.nowMs;
    this.#listener = listener;
    this.#conduit = new Conduit(shared.host, keys);
    const link = {
      send: (datagram: Buffer, start: number, length: number): void => this.way.send(datagram, start, length),
      hasRoom: (): boolean => this.#window?.hasRoom ?? true,
    };
    this.clock = this.#base = shared;
    this.#egress = new Egress(shared, { link });
    const neighbors = new NeighborTable(shared, (peer) => new Interface(shared, peer, this));
    // The far end learns nothing of this cluster's addresses and policies.
    const identity = { self: { ...shared.self, endpoint: '', location: [] }, standings: [] };
    this.#links = new Links(shared, this, neighbors, identity);
    this.link = this.#links.to(this);
    this.#window = way.kind === 'tcp' ? new Window(shared, this.link.neighbor.outbound) : undefined;
    this.link.neighbor.controller.isGoverned = way.kind === 'tcp';
  }

  /** By this end's own evidence. On a full link data arrives while probes do not. */
  get hears(): boolean {
    const { prober, neighbor } = this.link;
    const isFlowing = neighbor.controller.isCrowded || this.#base.nowMs - neighbor.inbound.dataAtMs < 3 * RETRY_MS;
    return prober.recentMs !== undefined && (!prober.isDown || isFlowing);
  }

  get opinion(): Opinion {
    return this.#opinion;
  }

  get ceilingBytes(): number {
    return this.way.sendWhole ? this.#listener.datagramBytes(this.way) : 0;
  }

  say(opinion: Opinion): void {
    if (isSame(opinion, this.#opinion)) return;
    this.#opinion = opinion;
    this.#repeats = REPEATS;
    this.#owe();
  }

  send(_to: Peer, message: Message): void {
    this.#outbox.push(message);
    this.#owe();
  }

  sendFirst(_to: Peer, message: Message): void {
    this.#outbox.unshift(message);
    this.#owe();
  }

  sendNote(_to: Peer, note: MtuNote): void {
    const cursor: Cursor = { buffer: noteScratch, offset: 0 };
    mtuNote.write(cursor, note);
    const isProbe = note.kind === MtuKind.probe;
    const padding = PADDING.subarray(0, isProbe ? note.bytes - OVERHEAD_BYTES - cursor.offset : 0);
    this.#conduit.seal(MTU, noteScratch.subarray(0, cursor.offset), padding, MAX_FRAME_BYTES, (datagram, length) =>
      isProbe ? this.way.sendWhole?.(datagram, length) : this.way.send(datagram, 0, length),
    );
  }

  transmit(heading: Heading, head: Buffer, rest: Buffer, traffic: Traffic): void {
    const { neighbor } = this.link;
    this.#conduit.seal(heading, head, rest, this.#datagramBytes, (frame, length, isSequel) =>
      this.#egress.send(neighbor, { frame, start: 0, length, ...traffic, isSequel }),
    );
    if (neighbor.queue.bytes > 0) this.#listener.onPending(this);
  }

  handleDatagram(way: Way, frame: Buffer, start: number, length: number): void {
    if (way.kind !== this.way.kind) return this.#base.host.countDrop('notEntitled');
    const payload = this.#conduit.open(frame, start, length);
    if (!payload) return;
    const [type, sequence] = [frame[start + TYPE_OFFSET] as number, sequenceOf(frame, start)];
    // A NAT may have given the far end another port.
    if (way.kind === 'udp' && sequence > this.#newest.any) this.way = way;
    this.#newest.any = Math.max(this.#newest.any, sequence);
    if (!this.isConfirmed) this.confirm();
    const { neighbor } = this.link;
    if (type === PeerType.mtu) return this.#handleNote(payload, length);
    meter(neighbor.inbound, length, type === PeerType.data, this.#base.nowMs);
    if (this.#window && neighbor.inbound.bytes - this.#receiptedBytes >= PEERING.window.receiptBytes) this.#owe();
    const body = this.#conduit.join(frame, start, payload);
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
    this.way.trust?.();
    this.handleTick(false, true);
  }

  handleTick(refresh: boolean, isBrisk: boolean): void {
    const { prober, neighbor } = this.link;
    this.link.keepAt(isBrisk ? Pace.brisk : Pace.steady);
    this.#links.handleTick(refresh);
    if (refresh) this.#conduit.expire(this.#base.nowMs);
    if (this.#window?.handleTick(prober.recentMs, neighbor.queue.bytes > 0)) neighbor.controller.handleBlockage();
    if (this.#repeats > 0) {
      this.#repeats--;
      this.#owe();
    }
    this.#listener.onPending(this);
  }

  flush(): void {
    this.#egress.flush();
    this.#links.flush();
    if (this.#isOwing) this.#sendControl();
  }

  close(): void {
    this.#opinion = { ...SILENT, isClosing: true };
    this.#outbox = [];
    if (this.isConfirmed) this.#sendControl();
    this.way.close?.();
  }

  get #datagramBytes(): number {
    return Math.min(this.#listener.datagramBytes(this.way), this.link.neighbor.mtuBytes);
  }

  #handleNote(body: Buffer, length: number): void {
    const note = decoded(() => mtuNote.read({ buffer: body, offset: 0 }));
    if (note) this.link.neighbor.mtu.handleNote(note, length);
    else this.#base.host.countDrop('malformedFrame');
  }

  #owe(): void {
    this.#isOwing = true;
    this.#listener.onPending(this);
  }

  #sendControl(): void {
    const messages = this.#outbox;
    this.#outbox = [];
    this.#isOwing = false;
    this.#receiptedBytes = this.link.neighbor.inbound.bytes;
    const preface: Cursor = { buffer: prefaceScratch, offset: 2 };
    stance.write(preface, { ...this.#opinion, receivedBytes: this.#receiptedBytes >>> 0 });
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
      said: stance.read({ buffer: bytes.read(cursor), offset: 0 }),
      messages: readMessages(cursor),
    }));
    if (!content) return this.#base.host.countDrop('malformedFrame');
    const isNewest = sequence > this.#newest.control;
    if (isNewest) {
      const isNews = !isSame(content.said, this.farOpinion);
      this.#newest.control = sequence;
      this.farOpinion = content.said;
      this.#window?.handleReceipt(content.said.receivedBytes);
      if (isNews) this.#listener.onOpinion(this);
    }
    if (this.#opinion.isClosing) return;
    this.#listener.onPending(this);
    for (const message of content.messages) {
      const { type } = message;
      if (type === 'tally') this.link.handleTally(message);
      else if (type === 'busy') this.link.handleLag(message.lag);
      else if (type === 'ping' || type === 'pong' || type === 'ack' || type === 'card')
        this.#links.handleProbe(this, message);
      else if (isNewest && !isAboutPath(message)) this.#listener.onMessage(this, message);
    }
  }
}
