import { LAG, LOSSPRINT_INTERVAL_MS } from '../../util/constants.ts';
import type { RouterContext } from '../router/context.ts';
import type { Tree } from '../tree/tree.ts';

const MEMORY_MS = 4 * LOSSPRINT_INTERVAL_MS;

/**
 * How long one group's frames wait for processors on their way to this node. Each member adds its own lag to what it is told
 * from upstream, and tells those downstream. Nothing is sent while that is slight, except once when it has become so.
 */
export class UpstreamLag {
  readonly #context: RouterContext;
  readonly #group: number;
  readonly #tree: Tree;
  readonly #told = new Map<number, { lagMs: number; atMs: number }>();
  /** The neighbours that were told of more than a slight lag in the last round. */
  #warned: number[] = [];

  constructor(context: RouterContext, group: number, tree: Tree) {
    this.#context = context;
    this.#group = group;
    this.#tree = tree;
  }

  get size(): number {
    return this.#told.size;
  }

  /** Of the frames that come from the parent, this node's own lag included. It has no bound once a socket has overflowed. */
  get fromParentMs(): number {
    const { parent } = this.#tree;
    const lagMs = this.#ownMs + ((parent && this.#told.get(parent.id)?.lagMs) ?? 0);
    return lagMs < LAG.maxMs ? lagMs : Number.POSITIVE_INFINITY;
  }

  handleMessage(from: number, lagMs: number): void {
    const { parent, children } = this.#tree;
    if (from === parent?.id || children.get(from)) this.#told.set(from, { lagMs, atMs: this.#context.nowMs });
  }

  /** Call with each round of lossprints. `hasSent` says whether frames have come from a neighbour since the last. */
  tell(isFlowing: boolean, isSource: boolean, hasSent: (id: number) => boolean): void {
    const { control, nowMs } = this.#context;
    for (const [id, { atMs }] of this.#told) if (nowMs - atMs > MEMORY_MS) this.#told.delete(id);
    if (!isFlowing) return;
    const ownMs = this.#ownMs;
    const { parent, children } = this.#tree;
    const senders = [...(parent ? [parent.id] : []), ...children.all().map(({ contact }) => contact.id)].filter(
      hasSent,
    );
    const warned = this.#warned;
    this.#warned = [];
    for (const contact of this.#tree.targets) {
      const others = senders.filter((id) => id !== contact.id);
      const lagMs = Math.min(ownMs + Math.max(0, ...others.map((id) => this.#told.get(id)?.lagMs ?? 0)), LAG.maxMs);
      const isNotable = lagMs >= LAG.slightMs && (isSource || others.length > 0);
      if (isNotable) this.#warned.push(contact.id);
      if (isNotable || (lagMs < LAG.slightMs && warned.includes(contact.id)))
        control.send(contact, { type: 'lag', group: this.#group, lagMs });
    }
  }

  /** A stall that is over delays no frame, and would hide a slow link. */
  get #ownMs(): number {
    return this.#context.lag.stated(this.#context.nowMs).recentMs;
  }
}
