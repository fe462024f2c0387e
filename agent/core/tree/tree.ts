import { HANDOVER_MS } from '../constants.ts';
import { type Contact, closeness, type Peer } from '../contact.ts';
import type { Context } from '../context.ts';
import type { Cause } from '../host.ts';
import { type Application, type MessageOf, Motive, Refusal } from '../wire/messages.ts';
import { Candidates } from './candidates.ts';
import { type Child, Children, PLAIN_APPLICATION, type Ruling } from './children.ts';
import { Rootpath } from './rootpath.ts';
import { type Level, Search, type Searcher } from './search.ts';
import { Standby } from './standby.ts';
import { type Parent, Uplink } from './uplink.ts';

export interface TreeSettings {
  maxFanout: number;
  /** Narrowest first; the last is the rendezvous. */
  levels: Level[];
}

export type Neighbor = Pick<Child, 'contact' | 'takesEnvelopes'>;

export type TreeMessage = MessageOf<'notify' | 'join' | 'stay' | 'branch' | 'refuse' | 'leave' | 'supersede'>;

/**
 * This node's place in one group's tree, which is shared by all senders and holds only members. Handlers change state;
 * `settle` then tells the neighbours whatever has changed for them.
 */
export class Tree implements Searcher {
  /** The neighbours that have receivers behind them. The list is replaced when it changes. */
  targets: readonly Neighbor[] = [];
  /** The node has left, and the tree can be forgotten. */
  finished = false;
  readonly uplink: Uplink;
  readonly children: Children;
  readonly rootpath: Rootpath;
  readonly search: Search;
  readonly candidates: Candidates;
  readonly standby: Standby;

  readonly #context: Context;
  readonly #group: number;
  #levels: Level[];
  #receiving = false;
  #leaveByMs: number | undefined;
  /** Why the node is without a parent. */
  #orphanedBy: Cause = 'join';

  constructor(context: Context, group: number, { maxFanout, levels }: TreeSettings) {
    this.#context = context;
    this.#group = group;
    this.#levels = levels;
    this.uplink = new Uplink(context, group);
    this.children = new Children(context, maxFanout);
    this.rootpath = new Rootpath(context.self.id);
    this.search = new Search(context, group, this);
    this.candidates = new Candidates(context);
    this.standby = new Standby(context, group, this.candidates);
  }

  get parent(): Contact | undefined {
    return this.uplink.parent?.contact;
  }

  get workingParent(): Contact | undefined {
    return this.uplink.needsParent ? undefined : this.parent;
  }

  get leaving(): boolean {
    return this.#leaveByMs !== undefined;
  }

  get #isNeeded(): boolean {
    const [first, second] = this.children.all();
    return first !== undefined && !(this.uplink.isRoot && first.leaving && !second);
  }

  configure({ maxFanout, levels }: TreeSettings): void {
    this.children.maxFanout = maxFanout;
    this.#levels = levels;
    this.repaint();
    this.settle();
  }

  /** Makes or keeps this node a member. */
  participate(receiving: boolean): void {
    const wasLeaving = this.leaving;
    this.#receiving = receiving;
    this.#leaveByMs = undefined;
    if (wasLeaving) this.repaint();
    this.settle();
  }

  /** Leaves once the children have found other parents. */
  withdraw(): void {
    this.#receiving = false;
    this.#leaveByMs ??= this.#context.nowMs + HANDOVER_MS;
    this.search.stop();
    this.search.concede(Number.POSITIVE_INFINITY);
    this.settle();
  }

  /** A node must be the colour of each domain that its parent is outside of. */
  levelsToPaint(): Level[] {
    const parent = this.workingParent;
    const sharedDepth = parent ? closeness(this.#context.self, parent) : -1;
    return this.#levels.filter(({ depth }) => depth > sharedDepth);
  }

  wantsData(): boolean {
    return this.#receiving || this.children.all().some(({ wants }) => wants);
  }

  application(motive: number, roundTripMs = 0): Application {
    const parent = this.workingParent;
    const size = this.children.all().reduce((sum, child) => (child.leaving ? sum : sum + child.size), 1);
    const move = parent && { from: parent.id, motive };
    return { size: Math.min(size, 2 ** 32 - 1), relays: this.children.capacity > 0, roundTripMs, move };
  }

  repaint(): void {
    if (this.leaving) return;
    const { parent, needsParent } = this.uplink;
    const named = parent?.replaceFor === 'eviction' ? parent.alternative : undefined;
    const first = needsParent && (parent?.replaceFor === 'eviction' ? named : this.standby.take());
    if (parent && named) parent.alternative = undefined;
    if (first) this.search.startAt(first);
    else this.search.start();
  }

  onUnopposed(): void {
    if (!this.uplink.needsParent) return;
    this.rootpath.reset(true);
    this.#takeParent(undefined, this.#causeOfChange(), 0);
  }

  /** Whether a node could become a child. One that moves by choice is kept from nodes that are moving too, as two could close a loop. */
  judge(child: Contact, application: Application): Ruling {
    const isRestless = this.search.target || this.uplink.parent?.kicked || !this.rootpath.rooted;
    const byChoice = application.move && application.move.motive !== Motive.merge;
    if (byChoice && (isRestless || this.rootpath.includes(child.id))) return { admit: false };
    return this.children.judge(child, application);
  }

  handleMessage(from: Peer, message: TreeMessage): void {
    if (message.type === 'notify') this.#handleNotify(from, message);
    else if (message.type === 'join') this.#handleJoin(from, message);
    else if (message.type === 'stay') this.#handleStay(from, message);
    else if (message.type === 'branch') this.#handleBranch(from, message);
    else if (message.type === 'leave') this.children.remove(from.id);
    else if (message.type === 'supersede') this.#concedeTo(message.successor);
    else if (message.reason !== Refusal.notChild) this.search.handleRefusal(from, message);
    else if (from.id === this.parent?.id) this.#loseParent();
    else this.uplink.forgetFormer(from.id);
    this.settle();
  }

  handlePeerDown(peerId: number): void {
    const { parent } = this.uplink;
    this.candidates.remove(peerId);
    if (parent?.contact.id !== peerId) return;
    parent.replaceFor = 'failure';
    this.search.ignore(parent.contact);
    this.repaint();
    this.settle();
  }

  handlePeerReturn(peerId: number): void {
    if (this.parent?.id === peerId) this.uplink.owe();
    if (this.search.forgive(peerId)) this.repaint();
    this.settle();
  }

  handleTick(refresh: boolean): void {
    const wasSearching = !this.search.idle;
    this.search.handleTick();
    if (refresh && this.search.idle) this.repaint();
    if (refresh && this.uplink.parent && !this.uplink.needsParent)
      this.standby.probe(this.uplink.parent, PLAIN_APPLICATION);
    const lostChild = this.children.expire();
    const uplinkIsDue = this.uplink.handleTick(refresh, this.search.target?.id);
    if (lostChild || wasSearching || uplinkIsDue || this.leaving) this.settle();
  }

  settle(): void {
    if (this.finished) return;
    const { liveness, nowMs } = this.#context;
    if (this.#leaveByMs !== undefined && (!this.#isNeeded || nowMs >= this.#leaveByMs)) return this.#finish();
    if (this.uplink.needsParent && this.search.idle) this.repaint();
    this.children.trim();
    const wanting = [...this.uplink.edges, ...this.children.all()].filter(({ wants }) => wants);
    const targets = [...new Map(wanting.map((edge) => [edge.contact.endpoint, edge])).values()];
    const isSame = ({ contact, takesEnvelopes }: Neighbor, index: number): boolean =>
      contact === this.targets[index]?.contact && takesEnvelopes === this.targets[index].takesEnvelopes;
    if (targets.length !== this.targets.length || !targets.every(isSame)) this.targets = targets;
    this.uplink.tell(this.wantsData(), this.leaving, this.children.capacity > 0, (parent) => ({
      ...this.application(Motive.merge, liveness.roundTripMs(parent.contact.id) ?? parent.roundTripMs),
      member: this.candidates.drawFrom(this.children.holdingPlaces()),
    }));
    this.#tellChildren(wanting.length);
  }

  #handleNotify(from: Peer, notify: MessageOf<'notify'>): void {
    this.candidates.add(notify.painters ?? []);
    this.search.handleNotify(from, notify);
  }

  #handleJoin(from: Peer, { child, wants, application }: MessageOf<'join'>): void {
    if (this.leaving) return this.#refuse(from, Refusal.notMember);
    if (this.rootpath.inLoop) return this.#refuse(from, Refusal.loop);
    if (this.rootpath.includes(child.id)) {
      // An ancestor has met this node's colour. It is nearer the root, so it should be the colour of what we share.
      if ((application?.move?.motive ?? Motive.merge) === Motive.merge) this.#concedeTo(child);
      return this.#refuse(from, Refusal.loop);
    }
    // A joiner that may have a place elsewhere must not give it up for a node that has yet to find one. It will ask again.
    if (this.#orphanedBy === 'join' && this.uplink.needsParent && !this.parent && (!application || application.move))
      return;
    if (this.children.readmit(child, wants, application)) return;
    const ruling = this.judge(child, application ?? PLAIN_APPLICATION);
    if (ruling.admit) this.children.admit(child, wants, application, ruling.displace);
    else this.#refuse(from, Refusal.full, ruling.redirect);
  }

  #handleStay(from: Peer, { wants, leaving, subtree }: MessageOf<'stay'>): void {
    const child = this.children.get(from.id);
    if (child) Object.assign(child, subtree, { wants, leaving, refreshedAtMs: this.#context.nowMs, told: undefined });
    else this.#refuse(from, Refusal.notChild);
  }

  #handleBranch(from: Peer, { wants, evicted, rooted, rootpath, advice }: MessageOf<'branch'>): void {
    const { control, self } = this.#context;
    const { target, move } = this.search;
    const old = this.parent;
    const isParent = from.id === old?.id;
    // An evicting parent that is asked again may still have older messages on their way.
    const accepted = from.id === target?.id && !evicted;
    if (!isParent && !accepted) {
      if (!this.uplink.edgeTo(from.id) && from.id !== target?.id) this.uplink.leave(from);
      return;
    }
    if (accepted) this.search.stop();
    const contact = (accepted ? target : old) as Contact;
    if (this.rootpath.adopt(rootpath, rooted, !isParent) === 'mustBreakLoop') {
      this.uplink.leave(contact);
      this.search.ignore(contact);
      if (isParent) this.#loseParent();
      else this.rootpath.inLoop = false;
      return;
    }
    const parent: Parent = {
      contact,
      wants,
      takesEnvelopes: advice !== undefined,
      replaceFor: evicted ? 'eviction' : undefined,
      kicked: advice?.kicked ?? false,
      roundTripMs: isParent ? this.uplink.parent?.roundTripMs : move?.roundTripMs,
      alternative: advice?.alternative,
    };
    if (isParent) this.uplink.update(parent);
    else this.#takeParent(parent, this.#causeOfChange(move?.motive), move?.leadMs ?? 0);
    if (accepted) this.search.concede(closeness(self, contact));
    if (!accepted || !move || !old) return;
    this.search.shun(old);
    if (closeness(self, contact) < closeness(self, old)) {
      control.send(old, { type: 'supersede', group: this.#group, successor: self });
      this.repaint();
    }
  }

  #causeOfChange(motive?: number): Cause {
    const { parent, isRoot } = this.uplink;
    if (motive !== undefined) return motive === Motive.escape ? 'loss' : 'latency';
    return parent?.replaceFor ?? (parent || isRoot ? 'merge' : this.#orphanedBy);
  }

  #takeParent(parent: Parent | undefined, cause: Cause, leadMs: number): void {
    this.standby.reset();
    this.uplink.replace(parent, cause, leadMs);
  }

  #concedeTo(successor: Contact): void {
    this.search.concede(closeness(this.#context.self, successor), successor);
  }

  #loseParent(): void {
    this.#orphanedBy = 'failure';
    this.uplink.parent = undefined;
    this.rootpath.reset(false);
    this.repaint();
  }

  #tellChildren(edgesThatWant: number): void {
    const { entries: rootpath, rooted, revision } = this.rootpath;
    const heir = this.uplink.isRoot ? this.children.nearestFirst()[0]?.contact : this.parent;
    for (const child of this.children.all()) {
      const { contact, kicked, successor } = child;
      const wants = this.#receiving || edgesThatWant > Number(child.wants);
      const evicted = child.evicted || this.leaving;
      const alternative = evicted ? successor : heir === contact ? undefined : heir;
      const summary = `${wants} ${evicted} ${revision} ${kicked} ${alternative?.id}`;
      if (child.told === summary) continue;
      child.told = summary;
      const advice = { kicked, alternative };
      this.#context.control.send(contact, {
        type: 'branch',
        group: this.#group,
        wants,
        evicted,
        rooted,
        rootpath,
        advice,
      });
    }
  }

  #finish(): void {
    this.finished = true;
    this.targets = [];
    for (const { contact } of this.uplink.edges) this.uplink.leave(contact);
    for (const { contact } of this.children.all()) this.#refuse(contact, Refusal.notChild);
  }

  #refuse(to: Peer, reason: number, redirect?: Contact): void {
    this.#context.control.send(to, { type: 'refuse', group: this.#group, reason, redirect });
  }
}
