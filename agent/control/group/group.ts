import { Delivery } from '../../delivery/delivery.ts';
import type { Envelope } from '../../forward/envelopes.ts';
import { NOTHING, type Wish } from '../../forward/filter/wish.ts';
import type { Endpoint } from '../../forward/host.ts';
import { Streams } from '../../forward/streams.ts';
import { ANY_ORDER, isReliable, Order } from '../../forward/terms.ts';
import { CLOSING_MS, RELIABLE_MEMORY_MS, SENDER_LINGER_MS } from '../../util/constants.ts';
import { isLabelled, LABEL_BYTES, readLabel } from '../../wire/channel-label.ts';
import type { Peer } from '../../wire/contact.ts';
import { FrameType, LAYER_OFFSET, LayerBits, layerOf, sequenceOf, streamIdOf, TYPE_OFFSET } from '../../wire/frame.ts';
import type { Keyring } from '../../wire/keyring.ts';
import type { MessageOf } from '../../wire/messages.ts';
import { hasSoundStamp } from '../../wire/stamp.ts';
import { Unpacker } from '../../wire/unpacker.ts';
import { Interest, type InterestSettings, isSelective } from '../interest/interest.ts';
import type { Preference } from '../paths/choice.ts';
import type { Context } from '../paths/context.ts';
import type { EdgeQuality } from '../paths/paths.ts';
import { NO_POLICY } from '../paths/policy.ts';
import { Border } from '../peering/border.ts';
import { Refinement, type RefinementMessage } from '../refinement/refinement.ts';
import { Tree, type TreeMessage, type TreeSettings } from '../tree/tree.ts';
import { Unicast } from '../unicast/unicast.ts';
import { Edges } from './edges.ts';
import { Outlets, type Transit } from './outlets.ts';
import { Sender, type SenderSettings } from './sender.ts';
import { Sourcing } from './sourcing.ts';

export interface GroupSettings extends TreeSettings, SenderSettings, InterestSettings {
  refinement: boolean;
  /** This node is a gateway through which the group may reach another cluster, and so is always on its tree. */
  isAtBorder: boolean;
}

export interface TreeState {
  parent: string | null;
  standby: string | undefined;
  /** The parents lead to a root. */
  attached: boolean;
  /** The members that the routing policy keeps this node from. */
  blocked: string[];
  /** A bit for each layer that has lately not reached this node. */
  unsteadyLayers: number;
  link: EdgeQuality | undefined;
  /** Bytes of frames that have crossed the edge to the parent, in both directions. */
  edgeBytes: number;
}

export type GroupMessage = TreeMessage | RefinementMessage | MessageOf<'offer' | 'nak' | 'gone' | 'wish' | 'wishHeld'>;

/** One group on one node: whether the node is a member, and the way of packets into, along and out of the tree. */
export class Group {
  readonly id: number;
  readonly unicast: Unicast;
  readonly interest: Interest;
  readonly border: Border;
  readonly delivery: Delivery;
  readonly keyring: Keyring;
  tree: Tree | undefined;
  /** It needs no tick until then, but for refreshes. Most things that happen to it end that. */
  restsUntilMs = 0;
  readonly #context: Context;
  readonly #streams: Streams;
  readonly #outlets: Outlets;
  readonly #sender: Sender;
  readonly #edges: Edges;
  #refinement: Refinement | undefined;
  #settings: GroupSettings;
  #receiving = false;
  #sending: Sourcing | undefined;
  /** The node is off the tree while its address or location changes, and keeps its place in all streams. */
  #isMoving = false;
  #retired = false;
  #lingersUntilMs = Number.POSITIVE_INFINITY;
  #edgeBytes = 0;
  #frameAtMs = Number.NEGATIVE_INFINITY;

  constructor(context: Context, transit: Transit, id: number, settings: GroupSettings) {
    this.#context = context;
    this.id = id;
    this.#settings = settings;
    this.keyring = settings.keyring;
    this.#streams = new Streams(context, this.keyring, (layer) => Unpacker.toHost(context.host, id, layer, ANY_ORDER));
    this.#outlets = new Outlets(context, id, transit, settings.preference);
    this.interest = new Interest(context, id, settings, () => this.tree);
    this.#outlets.selector = isSelective(settings) ? this.interest : undefined;
    this.border = new Border(context, {
      id,
      withheld: this.#outlets.withheld,
      keyring: this.keyring,
      handleFrame: (frame, start, length, from) => this.handleFrame(frame, start, length, from),
      handleRepair: (from, message) => this.delivery.handleMessage(from, message),
      handleFarWish: (wish) => {
        this.interest.setFar(wish);
        this.#updateMembership();
      },
    });
    this.#edges = new Edges(context, id, this.#outlets, this.border, () => this.tree);
    this.delivery = new Delivery(context, id, settings.terms, this.#edges);
    this.#sender = new Sender(this.#streams, this.delivery, settings, (frame, length) => {
      this.#forward(frame, 0, length, this.#sender.channel);
      if (this.border.size > 0) this.border.send(frame, 0, length, undefined, this.#sender.channel);
    });
    this.unicast = new Unicast(context, id, settings);
    this.#updateMembership();
  }

  get size(): number {
    const { children, rootpath, candidates } = this.tree ?? {};
    const ofTree = (children?.size ?? 0) + (rootpath?.entries.length ?? 0) + (candidates?.size ?? 0);
    const tables = [this.#streams, this.delivery, this.interest, this.border, this.#refinement];
    return tables.reduce((sum, table) => sum + (table?.size ?? 0), 1 + ofTree);
  }

  get preference(): Preference {
    return this.#settings.preference;
  }

  get shedLayers(): number {
    return this.delivery.shedLayers;
  }

  get retired(): boolean {
    return this.#retired;
  }

  /** Others may still ask this node for repairs that no other can give. */
  get isReliableSource(): boolean {
    return this.#sending !== undefined && this.#settings.terms.delivery === 'Reliable';
  }

  get state(): TreeState | undefined {
    if (!this.tree || this.tree.finished) return undefined;
    const { parent, rootpath, standby } = this.tree;
    const link = parent && this.#context.paths.quality(parent.id);
    return {
      parent: parent?.name ?? null,
      standby: standby.contact?.name,
      attached: rootpath.rooted,
      blocked: this.tree.clearance.blockedNames,
      unsteadyLayers: this.delivery.unsteadyLayers,
      link,
      edgeBytes: this.#edgeBytes,
    };
  }

  configure(settings: GroupSettings): void {
    const { maxFanout, levels, preference } = this.#settings;
    const wasAtBorder = this.#isAtBorder;
    this.restsUntilMs = 0;
    this.#settings = settings;
    this.#outlets.configure(settings.preference);
    this.#retired = false;
    this.#lingersUntilMs = Number.POSITIVE_INFINITY;
    this.delivery.setTerms(settings.terms);
    this.#sender.configure(settings);
    this.interest.configure(settings);
    this.#outlets.selector = isSelective(settings) ? this.interest : undefined;
    this.unicast.settings = settings;
    if (
      JSON.stringify([maxFanout, levels, preference]) !==
      JSON.stringify([settings.maxFanout, settings.levels, settings.preference])
    ) {
      this.tree?.configure(settings);
    }
    if (wasAtBorder !== this.#isAtBorder) this.#updateMembership();
  }

  /** The node is no longer to serve this group. It relays until its children have moved, and stays as a source for up to `lingerMs`. */
  retire(lingerMs: number): void {
    this.#retired = true;
    this.#receiving = false;
    this.#lingersUntilMs = Math.min(this.#lingersUntilMs, this.#context.nowMs + lingerMs);
    if (lingerMs === 0) this.#stopSending();
    this.unicast.close();
    this.delivery.setOrders(0);
    this.interest.setOwn(NOTHING);
    this.#updateMembership();
  }

  setMoving(isMoving: boolean): void {
    this.#isMoving = isMoving;
    this.#sending?.restart(this.#context.nowMs);
    this.#updateMembership();
  }

  /** Tells the receivers that this node's streams end here. */
  closeStreams(): void {
    this.#sender.close();
    this.restsUntilMs = 0;
  }

  /** Packets are handed on in the source's order, and in any others of `orders`, as far as the group keeps order at all. */
  setReceiving(receiving: boolean, orders: number, wish: Wish): void {
    if (this.#retired) return;
    this.restsUntilMs = 0;
    this.interest.setOwn(receiving ? wish : NOTHING);
    this.delivery.setOrders(receiving ? orders | Order.source : 0);
    if (receiving === this.#receiving) return;
    this.#receiving = receiving;
    this.#updateMembership();
  }

  /** Puts the node on the tree as a sender. Returns false while a packet sent now could still miss a receiver. */
  prepareToSend(): boolean {
    const { nowMs } = this.#context;
    if (!this.#sending) {
      if (this.#retired) return true;
      this.#sending = new Sourcing(nowMs);
      this.#updateMembership();
    }
    return this.#sending.prepare(nowMs, this.tree, this.interest);
  }

  send(layer: number, packet: Buffer, start: number, length: number, flags: number, channel: number): void {
    // A receiver that is cut off just now will ask for it.
    const isOfUse = this.border.wish !== NOTHING || this.isReliableSource;
    if (isOfUse || this.tree?.targets.length) this.#sender.send(layer, packet, start, length, flags, channel);
    if (this.delivery.size > 0) this.restsUntilMs = 0;
  }

  /** Tells the receivers of a guaranteed layer that packets are lost which would have been sent now. */
  sendGap(layer: number, missed: number | undefined): void {
    this.prepareToSend();
    if (this.#sending && isReliable(this.#settings.terms, layer)) this.#sender.sendGap(layer, missed);
    this.restsUntilMs = 0;
  }

  flush(): void {
    this.#sender.flush();
  }

  /**
   * Verifies a frame once, passes its sealed bytes on, and unpacks it if pods here have joined. `covered` are the neighbours
   * to which a gateway has copied it already.
   */
  handleFrame(frame: Buffer, start: number, length: number, from?: Endpoint, covered?: ReadonlySet<number>): void {
    if (frame[start + TYPE_OFFSET] === FrameType.unicast) return this.unicast.handleFrame(frame, start, length);
    if (!this.tree) return this.#context.host.countDrop('notOnTree');
    const isStamped = ((frame[start + LAYER_OFFSET] as number) & LayerBits.stamped) !== 0;
    const isFresh = isStamped ? this.delivery.isFresh(frame, start) : undefined;
    const body = this.#streams.open(frame, start, length, from, isFresh);
    if (!body) return;
    // It would enter no history, and so count as new each time that a loop in the tree brought it back.
    if (isFresh && !hasSoundStamp(body, layerOf(frame, start), sequenceOf(frame, start)))
      return this.#context.host.countDrop('malformedFrame');
    const channel = isLabelled(frame, start) ? readLabel(body) : undefined;
    if (channel !== undefined) this.interest.countArrival(this.#edges.at(from)?.id ?? 0, channel, length);
    this.#forward(frame, start, length, channel, from, covered);
    if (this.border.size > 0) this.border.send(frame, start, length, from, channel, body);
    if (isStamped) {
      this.restsUntilMs = 0;
      this.delivery.handleFrame(frame, start, length, body, from);
    } else if (this.#receiving)
      this.#streams.unpack(streamIdOf(frame, start), body, channel === undefined ? 0 : LABEL_BYTES);
  }

  handleEnvelope(envelope: Envelope): void {
    const { frame, start, length, source } = envelope;
    const neighbor = this.tree?.children.get(source) ?? this.tree?.uplink.edgeTo(source);
    this.restsUntilMs = 0;
    this.handleFrame(
      frame,
      start,
      length,
      neighbor?.contact.endpoint,
      neighbor && this.#outlets.handleEnvelope(envelope),
    );
  }

  /** The node must be on the tree. */
  handleMessage(from: Peer, message: GroupMessage): void {
    this.#dispatch(from, message);
    if (!this.#isCalm) this.restsUntilMs = 0;
  }

  handleTick(refresh: boolean): void {
    const { host, paths, nowMs } = this.#context;
    if (this.#sending && nowMs >= this.#sending.closesAtMs(this.#retired)) this.#endSending(this.#sending);
    if (this.tree?.finished) {
      this.tree = undefined;
      this.#refinement = undefined;
      this.#outlets.close();
      this.interest.handleTree();
      host.notify({ type: 'left', group: this.id });
    }
    if (!this.tree && !this.#isMember) {
      this.#sender.stop();
      this.delivery.close();
    }
    if (refresh) this.expire();
    this.restsUntilMs = this.#sending?.closesAtMs(this.#retired) ?? Number.POSITIVE_INFINITY;
    if (!this.tree) return;
    this.#sender.handleTick();
    this.delivery.handleTick(refresh);
    this.tree.handleTick(refresh);
    const isInUse = this.#isInUse;
    if (this.tree.parent && isInUse) paths.watch(this.tree.parent, true);
    this.interest.handleTick(refresh);
    this.border.handleTick(refresh, this.interest.ofCluster);
    // Refinement compares what has come of a stream with what was sent.
    this.#refinement?.handleTick(refresh, this.#settings.refinement && !this.#outlets.selector);
    this.#outlets.handleTick(this.tree.targets, refresh);
    if (!this.#isCalm) this.restsUntilMs = 0;
    else if (isInUse) this.restsUntilMs = Math.min(this.restsUntilMs, this.#refinement?.dueAtMs ?? 0);
  }

  handlePeerDown(peerId: number): void {
    this.restsUntilMs = 0;
    this.tree?.handlePeerDown(peerId);
  }

  handlePeerReturn(peerId: number): void {
    this.restsUntilMs = 0;
    this.tree?.handlePeerReturn(peerId);
  }

  expire(): void {
    for (const table of [this.#streams, this.unicast]) table.expire();
  }

  get #isInUse(): boolean {
    return this.#context.nowMs - this.#frameAtMs < SENDER_LINGER_MS || this.border.size > 0;
  }

  /** Only refreshes and refinement have work here, whether or not plain frames flow. */
  get #isCalm(): boolean {
    if (!this.tree?.isAtRest || !this.#outlets.isAtRest(this.tree.targets)) return false;
    const isPlain = this.preference.policy === NO_POLICY && !this.#isAtBorder && this.border.size === 0;
    return isPlain && this.interest.size === 0 && this.delivery.size === 0;
  }

  get #isMember(): boolean {
    return this.#receiving || this.#sending !== undefined || this.#isAtBorder;
  }

  get #isAtBorder(): boolean {
    return this.#settings.isAtBorder && !this.#retired;
  }

  /** A node that nobody hears would leave its receivers unaware of all that it has sent. */
  #endSending(sending: Sourcing): void {
    const { nowMs, isCutOff } = this.#context;
    const leavesAtMs = sending.leavesAtMs(this.#retired, this.#settings.terms);
    this.#sender.close();
    if (this.isReliableSource && isCutOff && nowMs < leavesAtMs + RELIABLE_MEMORY_MS)
      sending.staysUntilMs = nowMs + CLOSING_MS;
    if (nowMs < Math.min(Math.max(leavesAtMs, sending.staysUntilMs), this.#lingersUntilMs)) return;
    this.#stopSending();
    this.#updateMembership();
  }

  #stopSending(): void {
    this.#sending = undefined;
    this.#sender.close();
  }

  #dispatch(from: Peer, message: GroupMessage): void {
    switch (message.type) {
      case 'offer':
        return this.#outlets.handleOffer(from, message);
      case 'nak':
      case 'gone':
        return this.delivery.handleMessage(from, message);
      case 'wish':
      case 'wishHeld':
        return this.interest.handleMessage(from, message);
      case 'gossip':
      case 'probe':
      case 'prospect':
      case 'sample':
      case 'lossprint':
      case 'lag':
        return this.#refinement?.handleMessage(from, message);
      default:
        this.tree?.handleMessage(from, message);
        this.interest.handleTree();
    }
  }

  #forward(
    frame: Buffer,
    start: number,
    length: number,
    channel: number | undefined,
    from?: Endpoint,
    covered?: ReadonlySet<number>,
  ): void {
    if (!this.tree) return;
    const { parent } = this.tree.uplink;
    if (!this.#isInUse) this.restsUntilMs = 0;
    this.#frameAtMs = this.#context.nowMs;
    if (
      parent &&
      (parent.contact.endpoint === from ||
        (parent.wants && (channel === undefined || this.interest.isWantedBy(parent.contact.id, channel))))
    )
      this.#edgeBytes += length;
    this.#outlets.send(this.tree.targets, frame, start, length, from, covered, channel);
    this.#refinement?.handleFrame(streamIdOf(frame, start), sequenceOf(frame, start), from, covered !== undefined);
  }

  #updateMembership(): void {
    this.restsUntilMs = 0;
    if (!this.#isMember || this.#isMoving) return this.tree?.withdraw();
    if (!this.tree) this.#context.host.notify({ type: 'joined', group: this.id });
    if (!this.tree || this.tree.finished) {
      this.tree = new Tree(this.#context, this.id, this.#settings);
      this.#refinement = new Refinement(this.#context, this.id, this.tree, this.#streams, this.#outlets);
    }
    this.tree.participate(this.#receiving || this.border.wish !== NOTHING);
  }
}
