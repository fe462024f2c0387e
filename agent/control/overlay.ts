import type { Bookmark } from '../delivery/bookmark.ts';
import { Lag } from '../delivery/congestion/lag.ts';
import { OwnFeeds } from '../delivery/own-feeds.ts';
import { shareAmong } from '../delivery/shares.ts';
import type { Envelope } from '../forward/envelopes.ts';
import { EVERYTHING, NOTHING, type Wish } from '../forward/filter/wish.ts';
import type { Endpoint, Host } from '../forward/host.ts';
import { Tenants } from '../forward/tenants.ts';
import { forEachApart, runApart } from '../util/apart.ts';
import { RunMap } from '../util/collections.ts';
import { MAX_NODE_HISTORY_BYTES, REFRESH_MS, SENDER_LINGER_MS } from '../util/constants.ts';
import { Timers } from '../util/timers.ts';
import { type Contact, nodeId, type Peer, rankFor } from '../wire/contact.ts';
import { groupOf } from '../wire/frame.ts';
import { Keyring } from '../wire/keyring.ts';
import { type Mark, Marks } from '../wire/marks.ts';
import { type Message, type PathMessage, Refusal } from '../wire/messages.ts';
import { Group, type GroupMessage, type TreeState } from './group/group.ts';
import { makeParts, type Parts } from './parts.ts';
import { type Choice, DEFAULT_PREFERENCE } from './paths/choice.ts';
import type { Base, Context } from './paths/context.ts';
import { NO_POLICY } from './paths/policy.ts';
import { Peering } from './peering/peering.ts';
import { PIPELINES } from './router/interceptors.ts';
import type { Pipelines } from './router/pipeline.ts';
import type { Router, RouterListener } from './router/router.ts';
import type { Trace } from './router/tracer.ts';
import { dataFrameBytes, type OverlaySettings } from './settings.ts';
import { DIRECT_ROUTES } from './transit/routes.ts';
import type { Unicast } from './unicast/unicast.ts';

/** What the node's next agent must know to refuse recordings, and to deliver nothing twice. */
export interface Past {
  marks: Mark[];
  ownFeeds: number[];
}

/** Who and where the node is, and the fleet's key until settings bring another. */
export interface Identity extends Omit<Contact, 'id'> {
  controlSecret: Buffer;
}

/**
 * One node's share of the protocols. The host feeds it through the `handle…` methods and `send`, giving the time, and
 * calls `flush` at the end of each batch. Output goes to the `Host`.
 */
export class Overlay {
  readonly peering: Peering;
  readonly lag = new Lag();
  readonly congestion = { cuts: 0 };
  readonly #context: Context;
  readonly #keyring: Keyring;
  readonly #pipelines: Pipelines;
  /** Made anew when the node moves. */
  readonly #parts: Parts;
  readonly #groups = new RunMap<Group>();
  readonly #unflushed = new Set<Group>();
  #isWithdrawing = false;
  #refreshAtMs = 0;
  /** When a refresh last found a neighbour that answers. */
  #connectedAtMs: number | undefined;
  #wakeAtMs = Number.POSITIVE_INFINITY;

  constructor(host: Host, { controlSecret, ...identity }: Identity, pipelines = PIPELINES) {
    const bits = Buffer.alloc(4);
    const random = (): number => {
      host.fillRandom(bits);
      return bits.readUInt32BE() / 2 ** 32;
    };
    const base: Base = {
      self: { ...identity, id: nodeId(identity.name) },
      host,
      standings: [],
      timers: new Timers(),
      marks: new Marks(),
      lag: this.lag,
      tenants: new Tenants(),
      ownFeeds: new OwnFeeds(),
      history: { bytes: 0 },
      congestion: this.congestion,
      isCutOff: false,
      random,
      nowMs: 0,
    };
    this.#keyring = new Keyring([{ epoch: 0, secret: controlSecret }]);
    this.#pipelines = pipelines;
    this.#context = base as Context;
    this.#parts = this.#makeParts();
    this.peering = new Peering(this.#context, {
      borderOf: (group) => this.#groups.get(group)?.border,
      isAble: () => !this.isCutOff,
    });
  }

  readonly #listener: RouterListener = {
    policyOf: (group) =>
      (this.#groups.get(group)?.preference ?? this.#parts.passages.preferenceOf(group))?.policy ?? NO_POLICY,
    onFrame: (frame, start, length, from) => {
      const group = this.#groups.get(groupOf(frame, start));
      if (group) group.handleFrame(frame, start, length, from);
      else this.#context.host.countDrop('notOnTree');
    },
    onEnvelope: (envelope) => this.#handleEnvelope(envelope),
    onMessage: (from, message) => this.#handleMessage(from, message),
    onPong: (from, { serial }) => this.#parts.survey.handlePong(from.id, serial),
    onDown: (peer) => {
      this.#context.host.notify({ type: 'linkDown', peer: peer.name });
      this.#parts.passages.handlePeerDown(peer.id);
      this.#parts.reflector.reconsider();
      for (const group of this.#groups.values()) group.handlePeerDown(peer.id);
    },
    onReturn: (peerId, hasRestarted) => {
      this.#parts.passages.handlePeerReturn(peerId, hasRestarted);
      for (const group of this.#groups.values()) group.handlePeerReturn(peerId);
    },
  };

  get router(): Router {
    return this.#parts.router;
  }

  get self(): Contact {
    return this.#context.self;
  }

  /** Groups that are no longer listed are left gracefully. */
  configure(settings: OverlaySettings, nowMs: number): void {
    const { gateways, transit, survey, groups, keys } = settings;
    this.#context.nowMs = nowMs;
    this.#context.standings = settings.standings;
    if (keys) this.#keyring.replace(keys);
    if (keys) this.#context.marks.keepOnly(keys.map(({ epoch }) => epoch));
    this.#context.tenants.configure(groups);
    this.router.configure(settings.relays, settings.frameBytes);
    this.#parts.passages.routes = transit?.routes ?? DIRECT_ROUTES;
    this.#parts.reflector.maxCopies = transit?.maxCopies ?? 0;
    this.#parts.survey.configure(survey);
    const listed = new Set(groups.map(({ id }) => id));
    const retire = (group: Group): void => group.retire(this.#mayLingerMs(group));
    const serve = ({ id, rendezvous, maxFrameBytes, keys: ofEpochs, ...rest }: (typeof groups)[number]): void => {
      const levels = [...gateways, { depth: 0, routers: rendezvous }].map(({ depth, routers }) => ({
        depth,
        routers: rankFor(id, routers),
      }));
      const group = this.#groups.get(id);
      const keyring = group?.keyring.replace(ofEpochs) ?? new Keyring(ofEpochs);
      const ofGroup = { ...rest, keyring, levels, frameBytes: Math.min(dataFrameBytes(settings), maxFrameBytes) };
      if (group) group.configure(ofGroup);
      else this.#groups.set(id, new Group(this.#context, this.#parts, id, ofGroup));
    };
    runApart([
      () =>
        forEachApart(
          this.#groups.values().filter(({ id }) => !listed.has(id)),
          retire,
        ),
      () => forEachApart(groups, serve),
      () => this.peering.configure(settings.peering),
    ]);
  }

  /** Hands over all that this node does for others. It is done when `isCarrying` is false. */
  leaveAll(nowMs: number): void {
    this.#stopRelaying(nowMs);
    for (const group of this.#groups.values()) group.retire(0);
  }

  /** The same, before `move`. The node keeps its own streams, and its place in those of others. */
  prepareToMove(nowMs: number): void {
    this.#stopRelaying(nowMs);
    for (const group of this.#groups.values()) group.setMoving(true);
  }

  /** Call when `isCarrying` is false. `settingsFor` is given the node as it is from then on. */
  move(place: Pick<Contact, 'endpoint' | 'location'>, settingsFor: (self: Contact) => OverlaySettings): void {
    const moving = [...this.#groups.values()];
    this.#isWithdrawing = false;
    this.router.expire();
    Object.assign(this.#context, { self: { ...this.self, ...place } });
    Object.assign(this.#parts, this.#makeParts());
    try {
      this.configure(settingsFor(this.self), this.#context.nowMs);
    } finally {
      for (const group of moving) group.setMoving(false);
    }
  }

  past(): Past {
    for (const table of [this.router, ...this.#groups.values()]) table.expire();
    return { marks: this.#context.marks.all, ownFeeds: this.#context.ownFeeds.all };
  }

  bookmarks(): Bookmark[] {
    return [...this.#groups.values()].flatMap(({ delivery }) => delivery.bookmark ?? []);
  }

  /** Call after the first `configure`, before any frame is handled. */
  resume({ marks, ownFeeds }: Past, bookmarks: Bookmark[]): void {
    for (const id of ownFeeds) this.#context.ownFeeds.add(id);
    for (const mark of marks) this.#context.marks.note(...mark);
    for (const bookmark of bookmarks) this.#groups.get(bookmark.group)?.delivery.resume(bookmark);
  }

  /** Nothing more is delivered or sent. Returns whether the node is the source of a `Reliable` stream. */
  stopServing(): boolean {
    for (const group of this.#groups.values()) {
      group.setReceiving(false, 0, NOTHING);
      group.closeStreams();
    }
    return this.#groups.values().some(({ isReliableSource }) => isReliableSource);
  }

  /** Undefined unless the node is on the group's tree. */
  treeState(group: number): TreeState | undefined {
    return this.#groups.get(group)?.state;
  }

  /** The groups that are no longer listed, and on whose trees the node still is as a source. */
  get lingering(): number[] {
    return [...this.#groups.values()].filter((group) => group.retired && group.isReliableSource).map(({ id }) => id);
  }

  /** The node still relays for an unlisted group, and could not open its frames of that epoch. */
  lacksKeyOf(epoch: number): boolean {
    return this.#groups.values().some(({ retired, tree, keyring }) => retired && tree && !keyring.of(epoch));
  }

  get isCarrying(): boolean {
    return (
      this.#parts.passages.isDraining ||
      this.router.switch.isDraining ||
      this.#groups.values().some(({ tree }) => tree !== undefined)
    );
  }

  get roundTripsMs(): Record<string, number> {
    return this.#parts.survey.roundTripsMs;
  }

  /** How many entries the tables of routes, paint, trees and peers hold together. */
  get stateEntries(): number {
    const tables = [
      this.router,
      this.#parts.paintTable,
      this.#parts.passages,
      this.#parts.reflector,
      this.#parts.survey,
      this.peering,
    ];
    return [...tables, ...this.#groups.values()].reduce((sum, { size }) => sum + size, 0);
  }

  get wishedPrefixes(): number {
    return this.#groups.values().reduce((sum, { interest }) => sum + interest.prefixes, 0);
  }

  get historyBytes(): number {
    return this.#context.history.bytes;
  }

  /** `orders` are those in which some receivers take packets, beside the source's. */
  setReceiving(group: number, receiving: boolean, nowMs: number, orders = 0, wish = EVERYTHING): void {
    this.#context.nowMs = nowMs;
    this.#groups.get(group)?.setReceiving(receiving, orders, wish);
  }

  /** What the other nodes want of the group now. */
  demand(group: number): Wish {
    return this.#groups.get(group)?.interest.demand ?? NOTHING;
  }

  /** Packets that this does not cover need not be sent. */
  worthSending(group: number): Wish {
    return this.#groups.get(group)?.interest.worthSending ?? NOTHING;
  }

  /** The clusters from which the group's data has lately come through this node. */
  farSenders(group: number): string[] {
    return this.#groups.get(group)?.border.senders ?? [];
  }

  /** No neighbour answers, though some are probed. */
  get isCutOff(): boolean {
    const probed = [...this.router.links.all()].filter(({ intervalMs }) => intervalMs !== undefined);
    return probed.length > 0 && probed.every(({ prober }) => prober.isDown);
  }

  /** A bit for each layer that does not reach this node now. */
  shedLayers(group: number): number {
    return this.#groups.get(group)?.shedLayers ?? 0;
  }

  /** Ports and connections take no time of their own, so call `handleTime` first in each turn that uses them. */
  unicast(group: number): Unicast | undefined {
    const served = this.#groups.get(group);
    return served?.retired ? undefined : served?.unicast;
  }

  /** Call before `send`, and keep the packet for a later try while this returns false. */
  prepareToSend(group: number, nowMs: number): boolean {
    this.#context.nowMs = nowMs;
    return (this.#groups.get(group)?.prepareToSend() ?? true) && !this.#isWithdrawing;
  }

  /** `flags` may use the lower seven bits. */
  send(
    groupId: number,
    layer: number,
    packet: Buffer,
    start: number,
    length: number,
    flags: number,
    channel = 0,
  ): void {
    const group = this.#groups.get(groupId);
    if (!group) return;
    group.send(layer, packet, start, length, flags, channel);
    this.#unflushed.add(group);
  }

  /** Packets of a guaranteed layer are lost before they could be sent. */
  sendGap(group: number, layer: number, missed: number | undefined, nowMs: number): void {
    this.#context.nowMs = nowMs;
    this.#groups.get(group)?.sendGap(layer, missed);
  }

  /** Calls `done` within a few seconds. `group` is zero for a trace that no group's metric and policy apply to. */
  trace(goal: Contact, group: number, done: (trace: Trace) => void, nowMs: number): void {
    this.#context.nowMs = nowMs;
    this.#parts.tracer.start(goal, group, done);
  }

  handleFrame(frame: Buffer, start: number, length: number, from: Endpoint, nowMs: number): void {
    this.#context.nowMs = nowMs;
    this.router.handleFrame(frame, start, length, from);
  }

  handleTime(nowMs: number): void {
    this.#context.nowMs = nowMs;
  }

  /** The work is done in `flush`. */
  handleWake(nowMs: number): void {
    this.#context.nowMs = nowMs;
    this.#wakeAtMs = Number.POSITIVE_INFINITY;
  }

  /** All groups refresh in the same tick, so that their messages to a peer share frames. See `Lag` for `backlogMs`. */
  handleTick(nowMs: number, backlogMs = 0): void {
    this.#context.nowMs = nowMs;
    this.lag.handleTick(nowMs, backlogMs);
    const refresh = nowMs >= this.#refreshAtMs;
    if (refresh) this.#refreshAtMs = nowMs + REFRESH_MS;
    const tick = (group: Group): void => {
      if (nowMs < group.restsUntilMs && !refresh) return;
      group.handleTick(refresh);
      if (group.retired && !group.tree && this.#groups.delete(group.id)) group.expire();
    };
    runApart([
      () => refresh && this.#refresh(),
      () => this.peering.handleTick(refresh),
      () => this.#shareHistory(refresh),
      () => forEachApart(this.#groups.values(), tick),
      () => this.#parts.reflector.handleTick(refresh),
      () => this.#parts.tracer.handleTick(),
      () => this.router.handleTick(refresh),
    ]);
  }

  /** Hands the link everything that is waiting. No frame waits for a timer while the link has room. */
  flush(): void {
    runApart(this.#flushSteps);
  }

  readonly #flushSteps = [
    (): void => {
      if (this.#unflushed.size > 0) forEachApart(this.#unflushed, this.#flushGroup);
    },
    (): void => this.#context.timers.run(this.#context.nowMs),
    (): void => this.router.flush(),
    (): void => this.peering.flush(),
    (): void => {
      const { timers, host } = this.#context;
      if (timers.nextAtMs >= this.#wakeAtMs) return;
      this.#wakeAtMs = timers.nextAtMs;
      host.wakeAt(this.#wakeAtMs);
    },
  ];

  readonly #flushGroup = (group: Group): void => {
    this.#unflushed.delete(group);
    group.flush();
  };

  #makeParts(): Parts {
    return makeParts(this.#context, this.#keyring, this.#pipelines, this.#listener, (goal, group) =>
      this.#legToward(goal, group),
    );
  }

  /** An unlisted group gets no new keys. The operator waits for it to go before others seal with one, but not for long. */
  #mayLingerMs({ keyring }: Group): number {
    const fleet = this.#keyring;
    if (!fleet.of(keyring.current.epoch) || !keyring.of(fleet.current.epoch)) return 0;
    return fleet.epochs.every((epoch) => keyring.of(epoch)) ? Number.POSITIVE_INFINITY : SENDER_LINGER_MS;
  }

  #stopRelaying(nowMs: number): void {
    this.#context.nowMs = nowMs;
    this.#isWithdrawing = true;
    this.peering.configure(undefined);
    this.#parts.passages.close();
    this.router.switch.close();
  }

  /** A source can come and go in `SENDER_LINGER_MS`, so a node that has heard nobody for that long may have missed one. */
  #refresh(): void {
    const context = this.#context;
    this.#parts.paintTable.expire();
    this.#parts.passages.refresh();
    this.#parts.survey.refresh();
    context.isCutOff = this.isCutOff;
    if (!context.isCutOff) this.#connectedAtMs = context.nowMs;
    const sinceMs = this.#connectedAtMs ?? context.nowMs;
    if (context.nowMs - sinceMs < SENDER_LINGER_MS - 2 * REFRESH_MS) return;
    this.#connectedAtMs = undefined;
    for (const { delivery } of this.#groups.values()) delivery.handleIsolation(sinceMs);
  }

  /** A tenth is kept free for what histories gain between ticks. */
  #shareHistory(refresh: boolean): void {
    if (!refresh && this.#context.history.bytes < MAX_NODE_HISTORY_BYTES / 2) return;
    const holders = [...this.#groups.values()].map(({ delivery }) => delivery).filter(({ size }) => size > 0);
    shareAmong(holders, 0.9 * MAX_NODE_HISTORY_BYTES);
  }

  #legToward(goal: Contact, group: number): Choice {
    const preference = this.#groups.get(group)?.preference ?? DEFAULT_PREFERENCE;
    return this.#parts.passages.get(group, goal.id)?.leg ?? this.#context.paths.choose(goal, preference);
  }

  #handleEnvelope(envelope: Envelope): void {
    const { host, self } = this.#context;
    if (envelope.destination !== self.id) return this.#parts.reflector.handleEnvelope(envelope);
    const group = this.#groups.get(envelope.group);
    if (group) group.handleEnvelope(envelope);
    else host.countDrop('notOnTree');
  }

  #handleMessage(from: Peer, message: Exclude<Message, PathMessage>): void {
    const { self } = this.#context;
    switch (message.type) {
      case 'paint':
        return this.#parts.paintTable.handlePaint(message);
      case 'concede':
        return this.#parts.paintTable.handleConcede(from, message);
      case 'introduce': {
        // The asker may not have heard yet that the group has a policy.
        const own = this.#groups.get(message.group)?.preference;
        return this.#parts.passages.handleIntroduce(from, own?.policy ? { ...message, preference: own } : message);
      }
      case 'introduced':
        return this.#parts.passages.handleIntroduced(from, message);
      case 'carrying':
        return this.peering.partners.get(message.peer)?.election.handleRival(message.rank);
      case 'ask':
        return this.#parts.reflector.handleAsk(from, message);
      case 'demand':
        return this.#parts.reflector.handleDemand(from, message);
      default:
        if (message.type === 'offer' && message.destination !== self.id)
          this.#parts.reflector.handleOffer(from, message);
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
