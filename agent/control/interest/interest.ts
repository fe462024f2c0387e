/** This folder tells each neighbour on a tree which sources, channels and layers are wanted on this side of the edge. */
import type { Channels } from '../../forward/filter/channels.ts';
import { EVERYTHING, layersOf, mergeFilters, NOTHING, type SubscriptionFilter } from '../../forward/filter/filter.ts';
import { needsSequencing, type Qos } from '../../forward/qos.ts';
import type { TreeEntry } from '../../forward/trees.ts';
import { FILTER_PAUSE_MS } from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { RouterContext } from '../router/context.ts';
import type { Tree } from '../tree/tree.ts';
import { Aggregator } from './aggregator.ts';
import { type ExchangePeer, FilterExchange } from './exchange.ts';

export interface InterestSettings {
  qos: Qos;
  /** A range has two to this power channels. Zero: the group has one address. */
  rangeBits: number;
  /** Whether unwanted channels may be let through, to keep filters short. */
  mayLeak: boolean;
}

/** Only plain frames can be left out on an edge: a sequenced stream would take them for lost. */
export const isSelective = ({ rangeBits, qos }: Omit<InterestSettings, 'mayLeak'>): boolean =>
  rangeBits > 0 && !needsSequencing(qos);

const shapeOf = (settings: InterestSettings): string =>
  String([settings.rangeBits, isSelective(settings) && settings.mayLeak]);

/**
 * Which sources, channels and layers are wanted beyond each edge of one tree. A node tells each neighbour what all on its own side want. One
 * that has said nothing wants all of a single address, and nothing of a range.
 */
export class Interest {
  /** What the other nodes and clusters want, and what all in this cluster do. */
  demand = NOTHING;
  ofCluster = NOTHING;
  readonly #context: RouterContext;
  readonly #entry: TreeEntry;
  readonly #treeOf: () => Tree | undefined;
  readonly #onChange: () => void;
  readonly #exchanges = new Map<number, FilterExchange>();
  readonly #reviewBy: (atMs: number) => void;
  #settings: InterestSettings;
  /** What this node's pods want, what the clusters do whose peering gateway it is, and both. */
  #near = NOTHING;
  #far = NOTHING;
  #own = NOTHING;
  #targets: readonly Contact[] = [];
  /** As of the last review. */
  #hadHeardAll = false;
  #wasAwaitingParent = false;
  #reviewedAtMs = Number.NEGATIVE_INFINITY;
  /** The demand of this stretch of time and the last. */
  #recent = { present: NOTHING, former: NOTHING, untilMs: 0 };

  /** `onChange` is called whenever `worthSending` or what a neighbour wants may have changed. */
  constructor(
    context: RouterContext,
    entry: TreeEntry,
    settings: InterestSettings,
    treeOf: () => Tree | undefined,
    onChange: () => void,
  ) {
    this.#context = context;
    this.#entry = entry;
    this.#onChange = onChange;
    this.#settings = settings;
    this.#treeOf = treeOf;
    this.#reviewBy = context.timers.alarm(() => this.#review());
  }

  get size(): number {
    return this.#exchanges.size;
  }

  /** The entries of all that this node asks of its neighbours. */
  get prefixes(): number {
    return this.#settings.rangeBits && this.#exchanges.values().reduce((sum, { prefixes }) => sum + prefixes, 0);
  }

  /** Every neighbour that wants anything has said what, and `demand` has it. */
  get isKnown(): boolean {
    return this.#settings.rangeBits === 0 || (this.#treeOf()?.targets === this.#targets && this.#hadHeardAll);
  }

  /**
   * What is worth sending. A receiver of a `Reliable` group that is cut off just now will ask for what it wanted, and one that catches
   * up later may want anything.
   */
  get worthSending(): SubscriptionFilter {
    if (this.#settings.qos.catchUpMs) return EVERYTHING;
    if (this.#settings.rangeBits === 0 && (this.#targets.length === 0 || this.#treeOf()?.targets !== this.#targets))
      return EVERYTHING;
    return this.#settings.qos.delivery === 'Reliable' ? this.#recent.former : this.demand;
  }

  configure(settings: InterestSettings): void {
    const isReshaped = shapeOf(settings) !== shapeOf(this.#settings);
    this.#settings = settings;
    if (!isReshaped) return;
    this.#exchanges.clear();
    this.#review();
  }

  setOwn(filter: SubscriptionFilter): void {
    this.#setFilters(filter, this.#far);
  }

  setFar(filter: SubscriptionFilter): void {
    this.#setFilters(this.#near, filter);
  }

  readonly channelsOf = (neighbor: number): Channels => (this.#exchanges.get(neighbor)?.heard ?? NOTHING).channels;

  readonly layersWantedBy = (neighbor: number): number => layersOf(this.#exchanges.get(neighbor)?.heard);

  layersAskedOf(neighbor: number): number {
    return layersOf(this.#exchanges.get(neighbor)?.told);
  }

  handleMessage(from: Peer, message: MessageOf<'filter' | 'filterAck'>): void {
    if (!this.#exchanges.has(from.id)) this.#meetNeighbors();
    const exchange = this.#exchanges.get(from.id);
    if (message.type === 'filterAck') return exchange?.handleAck(message);
    if (!exchange?.handleFilter(message)) return;
    this.#onChange();
    this.#reviewSoon();
  }

  /** Call whenever the node's neighbours may have changed. */
  handleTree(): void {
    const targets = this.#treeOf()?.targets ?? [];
    const hasChanged = targets !== this.#targets && targets.length + this.#targets.length > 0;
    if (hasChanged || (this.#wasAwaitingParent && !this.#awaitsParent)) this.#reviewSoon();
    if (this.#settings.rangeBits > 0 || !this.#isBlank) this.#meetNeighbors();
  }

  handleTick(refresh: boolean): void {
    this.handleTree();
    if (this.#settings.rangeBits === 0 && this.#isBlank && !refresh) return;
    for (const exchange of this.#exchanges.values()) {
      exchange.handleTick(refresh);
      if (refresh) exchange.aggregator?.endRound();
    }
    if (refresh && (this.#settings.rangeBits > 0 || !this.#isBlank || this.#recent.former !== this.demand))
      this.#reviewSoon();
  }

  /** It does not know yet what is wanted of a range toward the root. */
  get #awaitsParent(): boolean {
    const tree = this.#settings.rangeBits > 0 ? this.#treeOf() : undefined;
    if (!tree) return false;
    return tree.parent ? !this.#exchanges.get(tree.parent.id)?.heard : !tree.rootpath.rooted;
  }

  get #isBlank(): boolean {
    if (this.#own !== NOTHING && this.#own !== EVERYTHING) return false;
    for (const { isBlank } of this.#exchanges.values()) if (!isBlank) return false;
    return true;
  }

  #setFilters(near: SubscriptionFilter, far: SubscriptionFilter): void {
    if (near === this.#near && far === this.#far) return;
    [this.#near, this.#far, this.#own] = [near, far, mergeFilters(near, far)];
    this.#reviewSoon();
  }

  /** Thousands of joins in a row cost a few reviews. */
  #reviewSoon(): void {
    this.#reviewBy(
      Math.max(this.#context.nowMs, this.#settings.rangeBits > 0 ? this.#reviewedAtMs + FILTER_PAUSE_MS : 0),
    );
  }

  #meetNeighbors(): void {
    const { rangeBits, mayLeak } = this.#settings;
    const tree = this.#treeOf();
    const neighbors = tree && !tree.finished ? tree.neighbors : [];
    const { id: group, channelMeters } = this.#entry;
    for (const id of this.#exchanges.keys()) if (!neighbors.some((each) => each.id === id)) this.#exchanges.delete(id);
    channelMeters.clear();
    for (const contact of neighbors) {
      let exchange = this.#exchanges.get(contact.id);
      if (!exchange) {
        const peer: ExchangePeer = {
          send: (message) => this.#context.control.send(contact, message),
          retryMs: (tries) => this.#context.paths.retryMs(contact.id, tries),
        };
        const aggregator = mayLeak && isSelective(this.#settings) ? new Aggregator(rangeBits) : undefined;
        exchange = new FilterExchange(this.#context, group, rangeBits, peer, aggregator);
        this.#exchanges.set(contact.id, exchange);
        this.#reviewSoon();
      }
      if (exchange.aggregator) channelMeters.set(contact.endpoint, exchange.aggregator);
    }
  }

  #review(): void {
    const { nowMs } = this.#context;
    const { rangeBits, qos } = this.#settings;
    this.#reviewedAtMs = nowMs;
    this.#targets = this.#treeOf()?.targets ?? [];
    if (rangeBits > 0 || !this.#isBlank) this.#meetNeighbors();
    else this.#exchanges.clear();
    const beyond = (except?: number): SubscriptionFilter =>
      this.#targets
        .filter(({ id }) => id !== except)
        .map(({ id }) => this.#exchanges.get(id)?.heard ?? (rangeBits > 0 ? NOTHING : EVERYTHING))
        .reduce(mergeFilters, NOTHING);
    this.#hadHeardAll = this.#targets.every(({ id }) => this.#exchanges.get(id)?.heard);
    const ofTree = beyond();
    this.demand = mergeFilters(ofTree, this.#far);
    this.ofCluster = mergeFilters(ofTree, this.#near);
    // A new child begins to send on the first filter that it hears, so that one must have what is wanted beyond the parent.
    const parent = this.#treeOf()?.parent?.id;
    const awaitsParent = this.#awaitsParent;
    this.#wasAwaitingParent = awaitsParent;
    for (const [id, exchange] of this.#exchanges)
      if (!awaitsParent || id === parent || exchange.told) exchange.tell(mergeFilters(this.#own, beyond(id)));

    const historyMs = Math.max(...qos.layers.map(({ history }) => history.ms));
    if (nowMs >= this.#recent.untilMs)
      this.#recent = { present: NOTHING, former: this.#recent.present, untilMs: nowMs + historyMs };
    for (const stretch of ['present', 'former'] as const)
      this.#recent[stretch] = mergeFilters(this.#recent[stretch], this.demand);
    this.#onChange();
  }
}
