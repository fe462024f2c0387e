import type { DataStream, TreeEntry } from '../../forward/trees.ts';
import { REDUNDANCY, REPLAY_WINDOW_FRAMES } from '../../util/constants.ts';
import type { GroupContext } from './context.ts';
import type { LocalSource } from './local-source.ts';

/** This node's part in one of a redundant group's two trees. */
export interface PairedMember {
  readonly entry: TreeEntry;
  readonly source: LocalSource;
  readonly isOver: boolean;
  prepareSource(): boolean;
}

/** Joins the two trees of a redundant group on one node. */
export class TreePair<Member extends PairedMember> {
  readonly first: Member;
  readonly second: Member;
  readonly #context: GroupContext;
  /** When the second tree was last known to be in use. */
  #usedAtMs: number;

  constructor(context: GroupContext, first: Member, second: Member) {
    this.#context = context;
    this.first = first;
    this.second = second;
    this.#usedAtMs = context.nowMs;
    first.entry.twin = second.entry;
    second.entry.twin = second.entry.first = first.entry;
    second.entry.streams.own = first.entry.streams.own;
  }

  /** The second tree has been given up, and the first can do without it. */
  get isOver(): boolean {
    return this.second.isOver && this.#context.nowMs - this.#usedAtMs >= REDUNDANCY.drainMs;
  }

  /** Ports send by the first tree's row alone, so a source has to be kept on the second. */
  followSource(): void {
    const { first, second } = this;
    if (!second.source.isActive && first.source.isActive && this.#context.nowMs < first.source.closesAtMs(false))
      second.prepareSource();
    second.entry.counters.sentAtMs = first.entry.counters.sentAtMs;
  }

  handleTick(): void {
    this.followSource();
    if (!this.second.isOver) this.#usedAtMs = this.#context.nowMs;
  }

  /** What only the second tree has brought must stay known as delivered. */
  close(): void {
    const { entry } = this.first;
    entry.twin = undefined;
    for (const [id, stream] of this.second.entry.streams.byId) adopt(entry.streams.byId.get(id), stream);
  }
}

function adopt(into: DataStream | undefined, { newest, window }: DataStream): void {
  for (let sequence = Math.max(newest + 1 - REPLAY_WINDOW_FRAMES, 0); sequence <= newest; sequence++)
    if (!window.isFresh(sequence) && into?.window.isFresh(sequence)) into.window.mark(sequence);
}
