import { ATTACH_TIMEOUT_MS, RECEIVER_GRACE_MS, SENDER_LINGER_MS } from './constants.ts';
import type { Peer } from './contact.ts';
import type { Context } from './context.ts';
import type { Endpoint } from './host.ts';
import { Outlets, type Transit } from './outlets.ts';
import type { Preference } from './paths/choice.ts';
import type { EdgeQuality } from './paths/paths.ts';
import { Refinement, type RefinementMessage } from './refinement/refinement.ts';
import { Packer } from './stream/packer.ts';
import { Streams } from './stream/streams.ts';
import type { Envelope } from './transit/envelopes.ts';
import { Tree, type TreeMessage, type TreeSettings } from './tree/tree.ts';
import { FrameType, sequenceOf, streamIdOf } from './wire/frame.ts';
import type { MessageOf } from './wire/messages.ts';
import { Sealer } from './wire/sealer.ts';

export interface GroupSettings extends TreeSettings {
  secret: Buffer;
  frameBytes: number;
  refinement: boolean;
}

export interface TreeState {
  parent: string | null;
  standby: string | undefined;
  /** The parents lead to a root. */
  attached: boolean;
  /** The members that the routing policy keeps this node from. */
  blocked: string[];
  link: EdgeQuality | undefined;
  /** Bytes of frames that have crossed the edge to the parent, in both directions. */
  edgeBytes: number;
}

export type GroupMessage = TreeMessage | RefinementMessage | MessageOf<'offer'>;

/** One group on one node: whether the node is a member, and the way of packets into, along and out of the tree. */
export class Group {
  readonly id: number;
  tree: Tree | undefined;
  readonly #context: Context;
  readonly #streams: Streams;
  readonly #outlets: Outlets;
  #refinement: Refinement | undefined;
  #packers: (Packer | undefined)[] = [];
  #settings: GroupSettings;
  #receiving = false;
  #sending: { sinceMs: number; untilMs: number; attachedAtMs?: number; ready: boolean } | undefined;
  #retired = false;
  #edgeBytes = 0;
  #frameAtMs = Number.NEGATIVE_INFINITY;

  constructor(context: Context, transit: Transit, id: number, settings: GroupSettings) {
    this.#context = context;
    this.id = id;
    this.#settings = settings;
    this.#streams = new Streams(context, id);
    this.#outlets = new Outlets(context, id, transit, settings.preference);
  }

  get size(): number {
    const { children, rootpath, candidates } = this.tree ?? {};
    const ofTree = (children?.size ?? 0) + (rootpath?.entries.length ?? 0) + (candidates?.size ?? 0);
    return 1 + this.#streams.size + ofTree + (this.#refinement?.size ?? 0);
  }

  get preference(): Preference {
    return this.#settings.preference;
  }

  get retired(): boolean {
    return this.#retired;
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
      link,
      edgeBytes: this.#edgeBytes,
    };
  }

  configure(settings: GroupSettings): void {
    const { frameBytes, maxFanout, levels, preference } = this.#settings;
    this.#settings = settings;
    this.#outlets.configure(settings.preference);
    this.#retired = false;
    if (frameBytes !== settings.frameBytes) {
      this.flush();
      this.#packers = [];
    }
    if (
      JSON.stringify([maxFanout, levels, preference]) !==
      JSON.stringify([settings.maxFanout, settings.levels, settings.preference])
    ) {
      this.tree?.configure(settings);
    }
  }

  /** The node is no longer to serve this group. It relays until its children have moved. */
  retire(): void {
    this.#retired = true;
    this.#receiving = false;
    this.#sending = undefined;
    this.#updateMembership();
  }

  setReceiving(receiving: boolean): void {
    if (receiving === this.#receiving || this.#retired) return;
    this.#receiving = receiving;
    this.#updateMembership();
  }

  /** Puts the node on the tree as a sender. Returns false while a packet sent now could still miss a receiver. */
  prepareToSend(): boolean {
    const { nowMs } = this.#context;
    if (this.#retired) return true;
    if (!this.#sending) {
      this.#sending = { sinceMs: nowMs, untilMs: nowMs, ready: false };
      this.#updateMembership();
    }
    const sending = this.#sending;
    sending.untilMs = nowMs + SENDER_LINGER_MS;
    if (!sending.ready && this.tree?.rootpath.rooted) {
      sending.attachedAtMs ??= nowMs;
      sending.ready = this.tree.targets.length > 0 || nowMs - sending.attachedAtMs >= RECEIVER_GRACE_MS;
    }
    sending.ready ||= nowMs - sending.sinceMs >= ATTACH_TIMEOUT_MS;
    return sending.ready;
  }

  send(layer: number, packet: Buffer, start: number, length: number, flags: number): void {
    if (!this.tree?.targets.length) return;
    (this.#packers[layer] ?? this.#openStream(layer)).add(packet, start, length, flags);
  }

  flush(): void {
    for (const packer of this.#packers) packer?.flush();
  }

  /**
   * Verifies a frame once, passes its sealed bytes on, and unpacks it if pods here have joined. `covered` are the neighbours
   * to which a gateway has copied it already.
   */
  handleFrame(frame: Buffer, start: number, length: number, from?: Endpoint, covered?: ReadonlySet<number>): void {
    if (!this.tree) return this.#context.host.countDrop('notOnTree');
    const body = this.#streams.open(this.#settings.secret, frame, start, length, from);
    if (!body) return;
    this.#forward(frame, start, length, from, covered);
    if (this.#receiving) this.#streams.unpack(streamIdOf(frame, start), body);
  }

  handleEnvelope(envelope: Envelope): void {
    const { frame, start, length, source } = envelope;
    const neighbor = this.tree?.children.get(source) ?? this.tree?.uplink.edgeTo(source);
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
    switch (message.type) {
      case 'offer':
        return this.#outlets.handleOffer(from, message);
      case 'gossip':
      case 'probe':
      case 'prospect':
      case 'sample':
      case 'lossprint':
        return this.#refinement?.handleMessage(from, message);
      default:
        this.tree?.handleMessage(from, message);
    }
  }

  handleTick(refresh: boolean): void {
    const { host, paths, nowMs } = this.#context;
    if (this.#sending && nowMs >= this.#sending.untilMs) {
      this.#sending = undefined;
      this.#updateMembership();
    }
    if (this.tree?.finished) {
      this.tree = undefined;
      this.#refinement = undefined;
      this.#outlets.close();
      host.notify({ type: 'left', group: this.id });
    }
    if (refresh) this.#streams.expire();
    if (!this.tree) return;
    this.tree.handleTick(refresh);
    if (this.tree.parent && nowMs - this.#frameAtMs < SENDER_LINGER_MS) paths.watch(this.tree.parent, true);
    this.#refinement?.handleTick(refresh, this.#settings.refinement);
    this.#outlets.handleTick(this.tree.targets, refresh);
  }

  #forward(frame: Buffer, start: number, length: number, from?: Endpoint, covered?: ReadonlySet<number>): void {
    if (!this.tree) return;
    const { parent } = this.tree.uplink;
    this.#frameAtMs = this.#context.nowMs;
    if (parent && (parent.wants || parent.contact.endpoint === from)) this.#edgeBytes += length;
    this.#outlets.send(this.tree.targets, frame, start, length, from, covered);
    this.#refinement?.handleFrame(streamIdOf(frame, start), sequenceOf(frame, start), from, covered !== undefined);
  }

  #openStream(layer: number): Packer {
    const { secret, frameBytes } = this.#settings;
    const sealer = new Sealer(this.#context.host, secret, { type: FrameType.data, group: this.id, layer }, frameBytes);
    const packer = new Packer(sealer, (frame, length) => this.#forward(frame, 0, length));
    this.#packers[layer] = packer;
    this.#streams.addOwn(packer.streamId);
    return packer;
  }

  #updateMembership(): void {
    if (!this.#receiving && !this.#sending) return this.tree?.withdraw();
    if (!this.tree) this.#context.host.notify({ type: 'joined', group: this.id });
    if (!this.tree || this.tree.finished) {
      this.tree = new Tree(this.#context, this.id, this.#settings);
      this.#refinement = new Refinement(this.#context, this.id, this.tree, this.#streams, this.#outlets);
    }
    this.tree.participate(this.#receiving);
  }
}
