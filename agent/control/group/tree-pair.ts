import type { DataStream, TreeEntry } from '../../forward/trees.ts';
import { REDUNDANCY, REPLAY_WINDOW_FRAMES } from '../../util/constants.ts';
import { digestOf } from '../../wire/contact.ts';
import { Willingness } from '../../wire/messages.ts';
import type { Tree } from '../tree/tree.ts';
import type { GroupContext } from './context.ts';
import type { LocalSource } from './local-source.ts';

/** This node's part in one of a redundant group's two trees. */
export interface PairedMember {
  readonly entry: TreeEntry;
  readonly source: LocalSource;
  readonly tree: Tree | undefined;
  readonly retired: boolean;
  readonly isOver: boolean;
  prepareSource(): boolean;
}

/**
 * Joins the two trees of a redundant group on one node. The node relays on one of them and is a leaf on the other, so the two paths
 * between any members share no relay. Which one is decided by a hash, until the trees show that it is needed on the other.
 */
export class TreePair<Member extends PairedMember> {
  readonly first: Member;
  readonly second: Member;
  readonly #context: GroupContext;
  /** The tree on which this node is to have no children. */
  #leaf: Member;
  /** When it will change sides if nothing else helps, when it last did, and how long it waits before the next time. */
  #swap = { dueAtMs: Number.POSITIVE_INFINITY, lastAtMs: 0, waitMs: REDUNDANCY.swapMs as number };
  /** When the second tree was last known to be in use. */
  #usedAtMs: number;

  constructor(context: GroupContext, first: Member, second: Member) {
    this.#context = context;
    this.first = first;
    this.second = second;
    this.#usedAtMs = context.nowMs;
    this.#leaf = digestOf(`${first.entry.id} ${context.self.name}`) % 2 === 0 ? first : second;
    first.entry.twin = second.entry;
    second.entry.twin = second.entry.first = first.entry;
    second.entry.streams.own = first.entry.streams.own;
  }

  /** The second tree has been given up, and the first can do without it. */
  get isOver(): boolean {
    return this.second.isOver && this.#context.nowMs - this.#usedAtMs >= REDUNDANCY.drainMs;
  }

  isLeafOn(member: Member): boolean {
    return member === this.#leaf;
  }

  /** Ports send by the first tree's row alone, so a source has to be kept on the second. */
  followSource(): void {
    const { first, second } = this;
    if (!second.source.isActive && first.source.isActive && this.#context.nowMs < first.source.closesAtMs(false))
      second.prepareSource();
    second.entry.counters.sentAtMs = first.entry.counters.sentAtMs;
  }

  /** Returns whether the node has changed sides. The wait is random, so that of several nodes that could help, one does. */
  handleTick(): boolean {
    const { nowMs, random } = this.#context;
    const swap = this.#swap;
    this.followSource();
    if (!this.second.isOver) this.#usedAtMs = nowMs;
    const cause = this.#causeToSwap;
    if (!cause) {
      swap.dueAtMs = Number.POSITIVE_INFINITY;
      if (nowMs - swap.lastAtMs > 2 * swap.waitMs) swap.waitMs = REDUNDANCY.swapMs;
      return false;
    }
    if (swap.dueAtMs === Number.POSITIVE_INFINITY)
      swap.dueAtMs = nowMs + swap.waitMs * ((cause === 'idle' ? 3 : 1) + random());
    if (nowMs < swap.dueAtMs) return false;
    const waitMs = Math.min(2 * swap.waitMs, REDUNDANCY.maxSwapMs);
    this.#swap = { dueAtMs: Number.POSITIVE_INFINITY, lastAtMs: nowMs, waitMs };
    this.#leaf = this.#relay;
    return true;
  }

  /** What only the second tree has brought must stay known as delivered. */
  close(): void {
    const { entry } = this.first;
    entry.twin = undefined;
    for (const stream of entry.streams.byId.values()) stream.holeFiller = undefined;
    for (const [id, stream] of this.second.entry.streams.byId) adopt(entry.streams.byId.get(id), stream);
  }

  get #relay(): Member {
    return this.#leaf === this.first ? this.second : this.first;
  }

  /**
   * `forced`: the other tree has nobody else to relay here. `idle`: this node relays nothing, while its parent there should not
   * relay. That parent goes first, since it may be able to change sides itself.
   */
  get #causeToSwap(): 'forced' | 'idle' | undefined {
    const [asLeaf, asRelay] = [this.#leaf.tree, this.#relay.tree];
    if (!asLeaf || !asRelay || this.second.retired || asLeaf.leaving) return undefined;
    if (asLeaf.children.holdingPlaces().length > 0) return 'forced';
    const { willingness = Willingness.full } = asLeaf.uplink.parent ?? {};
    return willingness < asRelay.children.willingness && asRelay.children.size === 0 ? 'idle' : undefined;
  }
}

function adopt(into: DataStream | undefined, { newest, window }: DataStream): void {
  for (let sequence = Math.max(newest + 1 - REPLAY_WINDOW_FRAMES, 0); sequence <= newest; sequence++)
    if (!window.isFresh(sequence) && into?.window.isFresh(sequence)) into.window.mark(sequence);
}
