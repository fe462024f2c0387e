import { REFRESH_MS } from './constants.ts';
import { type Contact, nodeId, type Peer, rankFor } from './contact.ts';
import type { Context } from './context.ts';
import { ControlChannel } from './control-channel.ts';
import { Group, type GroupMessage, type TreeState } from './group.ts';
import type { Endpoint, Host } from './host.ts';
import { Liveness } from './liveness.ts';
import { Reflector } from './reflection/reflector.ts';
import { dataFrameBytes, type OverlaySettings } from './settings.ts';
import { Survey } from './survey.ts';
import { Envelopes } from './transit/envelopes.ts';
import { Passages } from './transit/passages.ts';
import { DIRECT_ROUTES } from './transit/routes.ts';
import { PaintTable } from './tree/paint-table.ts';
import { FrameType, groupOf, OVERHEAD_BYTES, TYPE_OFFSET, WIRE_VERSION } from './wire/frame.ts';
import { type Message, Refusal } from './wire/messages.ts';

/** What cannot change during an overlay's life. */
export interface Identity extends Omit<Contact, 'id'> {
  controlSecret: Buffer;
}

/**
 * One node's share of the protocols. The host feeds it through the `handle…` methods and `send`, giving the time, and
 * calls `flush` at the end of each batch. Output goes to the `Host`.
 */
export class Overlay {
  readonly #context: Context;
  readonly #paintTable: PaintTable;
  readonly #passages: Passages;
  readonly #envelopes: Envelopes;
  readonly #reflector: Reflector;
  readonly #survey: Survey;
  readonly #groups = new Map<number, Group>();
  readonly #unflushed = new Set<Group>();
  #frameBytes = 512;
  #refreshAtMs = 0;

  constructor(host: Host, { controlSecret, ...identity }: Identity) {
    const self = { ...identity, id: nodeId(identity.name) };
    const control = new ControlChannel(host, self.id, controlSecret);
    const liveness = new Liveness(control, {
      onDown: (peer) => {
        host.notify({ type: 'linkDown', peer: peer.name });
        this.#passages.handlePeerChange(peer.id);
        this.#reflector.reconsider();
        for (const { tree } of this.#groups.values()) tree?.handlePeerDown(peer.id);
      },
      onReturn: (peerId) => {
        this.#passages.handlePeerChange(peerId);
        for (const { tree } of this.#groups.values()) tree?.handlePeerReturn(peerId);
      },
    });
    const bits = Buffer.alloc(4);
    const random = (): number => {
      host.fillRandom(bits);
      return bits.readUInt32BE() / 2 ** 32;
    };
    this.#context = { self, host, control, liveness, random, nowMs: 0 };
    this.#paintTable = new PaintTable(this.#context);
    this.#passages = new Passages(this.#context);
    this.#envelopes = new Envelopes(host, self.id, controlSecret);
    this.#reflector = new Reflector(this.#context, this.#passages, this.#envelopes);
    this.#survey = new Survey(this.#context);
  }

  get self(): Contact {
    return this.#context.self;
  }

  /** Groups that are no longer listed are left gracefully. */
  configure(settings: OverlaySettings, nowMs: number): void {
    const { gateways, transit, survey, groups } = settings;
    this.#context.nowMs = nowMs;
    this.#frameBytes = settings.frameBytes;
    this.#passages.routes = transit?.routes ?? DIRECT_ROUTES;
    this.#reflector.maxCopies = transit?.maxCopies ?? 0;
    this.#survey.configure(survey);
    const listed = new Set(groups.map(({ id }) => id));
    for (const group of this.#groups.values()) if (!listed.has(group.id)) group.retire();

    for (const { id, rendezvous, ...rest } of groups) {
      const levels = [...gateways, { depth: 0, routers: rendezvous }].map(({ depth, routers }) => ({
        depth,
        routers: rankFor(id, routers),
      }));
      const ofGroup = { ...rest, levels, frameBytes: dataFrameBytes(settings) };
      const group = this.#groups.get(id);
      if (group) group.configure(ofGroup);
      else
        this.#groups.set(
          id,
          new Group(this.#context, { passages: this.#passages, envelopes: this.#envelopes }, id, ofGroup),
        );
    }
  }

  /** Hands over all that this node does for others. It is done when `isCarrying` is false. */
  leaveAll(nowMs: number): void {
    this.#context.nowMs = nowMs;
    this.#passages.close();
    for (const group of this.#groups.values()) group.retire();
  }

  /** Undefined unless the node is on the group's tree. */
  treeState(group: number): TreeState | undefined {
    return this.#groups.get(group)?.state;
  }

  get isCarrying(): boolean {
    return this.#passages.isDraining || this.#groups.values().some(({ tree }) => tree !== undefined);
  }

  get roundTripsMs(): Record<string, number> {
    return this.#survey.roundTripsMs;
  }

  /** How many entries all tables hold together. */
  get stateEntries(): number {
    const { control, liveness } = this.#context;
    const tables = [
      control,
      liveness,
      this.#paintTable,
      this.#passages,
      this.#envelopes,
      this.#reflector,
      this.#survey,
    ];
    return [...tables, ...this.#groups.values()].reduce((sum, { size }) => sum + size, 0);
  }

  setReceiving(group: number, receiving: boolean, nowMs: number): void {
    this.#context.nowMs = nowMs;
    this.#groups.get(group)?.setReceiving(receiving);
  }

  /** Call before `send`, and keep the packet for a later try while this returns false. */
  prepareToSend(group: number, nowMs: number): boolean {
    this.#context.nowMs = nowMs;
    return this.#groups.get(group)?.prepareToSend() ?? true;
  }

  /** `flags` may use the lower seven bits. */
  send(groupId: number, layer: number, packet: Buffer, start: number, length: number, flags: number): void {
    const group = this.#groups.get(groupId);
    if (!group) return;
    group.send(layer, packet, start, length, flags);
    this.#unflushed.add(group);
  }

  handleFrame(frame: Buffer, start: number, length: number, from: Endpoint, nowMs: number): void {
    const { host, control, liveness } = this.#context;
    this.#context.nowMs = nowMs;
    if (length > 0 && frame[start] !== WIRE_VERSION) return host.countDrop('unknownVersion');
    if (length < OVERHEAD_BYTES) return host.countDrop('malformedFrame');
    const type = frame[start + TYPE_OFFSET];
    if (type === FrameType.data) {
      const group = this.#groups.get(groupOf(frame, start));
      return group ? group.handleFrame(frame, start, length, from) : host.countDrop('notOnTree');
    }
    if (type === FrameType.envelope) return this.#handleEnvelope(frame, start, length, from);
    if (type !== FrameType.control) return host.countDrop('malformedFrame');
    const parcel = control.open(frame, start, length, from, nowMs);
    if (!parcel) return;
    liveness.handleHeard(parcel.from.id, parcel.incarnation, nowMs);
    for (const message of parcel.messages) this.#handleMessage(parcel.from, message);
  }

  /** All groups refresh in the same tick, so that their messages to a peer share frames. */
  handleTick(nowMs: number): void {
    const { control, liveness } = this.#context;
    this.#context.nowMs = nowMs;
    const refresh = nowMs >= this.#refreshAtMs;
    if (refresh) {
      this.#refreshAtMs = nowMs + REFRESH_MS;
      this.#paintTable.expire();
      control.expire(nowMs);
      liveness.expire(nowMs);
      this.#envelopes.expire(nowMs);
      this.#passages.refresh();
      this.#survey.refresh();
    }
    for (const group of this.#groups.values()) {
      group.handleTick(refresh);
      if (group.retired && !group.tree) this.#groups.delete(group.id);
    }
    this.#reflector.handleTick(refresh);
    liveness.handleTick(nowMs);
  }

  /** Hands the link everything that is waiting. No frame ever waits for a timer. */
  flush(): void {
    const { control, self } = this.#context;
    for (const group of this.#unflushed) group.flush();
    if (this.#unflushed.size > 0) this.#unflushed.clear();
    for (let own = control.takeOwn(); own; own = control.takeOwn()) {
      for (const message of own) this.#handleMessage(self, message);
    }
    control.flush(this.#frameBytes);
  }

  #handleEnvelope(frame: Buffer, start: number, length: number, from: Endpoint): void {
    const { host, self, nowMs } = this.#context;
    const envelope = this.#envelopes.open(frame, start, length, from, nowMs);
    if (!envelope) return;
    if (envelope.destination !== self.id) return this.#reflector.handleEnvelope(envelope);
    const group = this.#groups.get(envelope.group);
    if (group) group.handleEnvelope(envelope);
    else host.countDrop('notOnTree');
  }

  #handleMessage(from: Peer, message: Message): void {
    const { control, liveness, self, nowMs } = this.#context;
    switch (message.type) {
      case 'ping':
        return control.send(from, { type: 'pong', serial: message.serial });
      case 'pong':
        this.#survey.handlePong(from.id, message.serial);
        return liveness.handlePong(from.id, message.serial, nowMs);
      case 'paint':
        return this.#paintTable.handlePaint(message);
      case 'concede':
        return this.#paintTable.handleConcede(from, message);
      case 'introduce':
        return this.#passages.handleIntroduce(from, message);
      case 'introduced':
        return this.#passages.handleIntroduced(from, message);
      case 'ask':
        return this.#reflector.handleAsk(from, message);
      case 'demand':
        return this.#reflector.handleDemand(from, message);
      default:
        if (message.type === 'offer' && message.destination !== self.id) this.#reflector.handleOffer(from, message);
        else this.#handleAsMember(from, message);
    }
  }

  #handleAsMember(from: Peer, message: GroupMessage): void {
    const { control } = this.#context;
    const { group } = message;
    const member = this.#groups.get(group);
    if (member?.tree && !member.tree.finished) return member.handleMessage(from, message);
    if (message.type === 'branch') control.send(from, { type: 'leave', group });
    if (message.type === 'join' || message.type === 'stay') {
      const reason = message.type === 'join' ? Refusal.notMember : Refusal.notChild;
      control.send(from, { type: 'refuse', group, reason, redirect: undefined });
    }
  }
}
