import { FAST_REPAIR, RETRY_MS } from '../../util/constants.ts';
import type { Contact } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { RouterContext } from '../router/context.ts';

interface BackupEdge {
  contact: Contact;
  /** There are receivers on its side. */
  wants: boolean;
  untilMs: number;
}

/**
 * Edges that carry a busy stream around a parent that has fallen silent, between its children and their standby parent. They are no
 * part of the tree, which is mended as usual if the parent is dead, and stays as it is if not. Sequence numbers remove the duplicates.
 */
export class BackupEdges {
  readonly #context: RouterContext;
  readonly #group: number;
  /** To this node's standby parent. */
  #own: (BackupEdge & { toldAtMs: number }) | undefined;
  /** From those whose standby parent this node is. They are soft state. */
  readonly #served = new Map<number, BackupEdge>();
  #counted = { frames: 0, atMs: Number.NEGATIVE_INFINITY };
  #busyUntilMs = Number.NEGATIVE_INFINITY;

  constructor(context: RouterContext, group: number) {
    this.#context = context;
    this.#group = group;
  }

  get edges(): BackupEdge[] {
    return [...(this.#own ? [this.#own] : []), ...this.#served.values()];
  }

  get isAtRest(): boolean {
    return !this.#own && this.#served.size === 0;
  }

  get isBusy(): boolean {
    return this.#context.nowMs < this.#busyUntilMs;
  }

  get(id: number): BackupEdge | undefined {
    return this.#own?.contact.id === id ? this.#own : this.#served.get(id);
  }

  /** `frames` counts all that have passed this node. */
  handleCount(frames: number): void {
    const { nowMs } = this.#context;
    const elapsedMs = nowMs - this.#counted.atMs;
    if (elapsedMs < FAST_REPAIR.windowMs) return;
    if ((1_000 * (frames - this.#counted.frames)) / elapsedMs >= FAST_REPAIR.busyFramesPerSecond)
      this.#busyUntilMs = nowMs + FAST_REPAIR.busyMs;
    this.#counted = { frames, atMs: nowMs };
  }

  /** `theyWant` and `wants` say whether there are receivers beyond the parent, and on this node's side. */
  open(standby: Contact, theyWant: boolean, wants: boolean): void {
    this.#own = { contact: standby, wants: theyWant, untilMs: 0, toldAtMs: Number.NEGATIVE_INFINITY };
    this.handleTick(true, wants);
  }

  handleMessage({ child, wants, isOpen }: MessageOf<'backup'>): void {
    const { host, paths, nowMs } = this.#context;
    const untilMs = nowMs + FAST_REPAIR.edgeTimeoutMs + paths.lagMs(child.id);
    const known = this.#served.get(child.id);
    if (!isOpen) this.#served.delete(child.id);
    else if (known) Object.assign(known, { wants, untilMs });
    else if (this.#served.size < FAST_REPAIR.maxEdges) this.#served.set(child.id, { contact: child, wants, untilMs });
    else host.countDrop('overLimit');
  }

  /** `isNeeded` is about this node's own edge. Returns whether any has ended. */
  handleTick(isNeeded: boolean, wants: boolean): boolean {
    const { control, self, nowMs } = this.#context;
    const { length } = this.edges;
    for (const [id, { untilMs }] of this.#served) if (nowMs >= untilMs) this.#served.delete(id);
    const own = this.#own;
    if (own && isNeeded) own.untilMs = nowMs + RETRY_MS;
    if (own && nowMs >= own.untilMs) this.#own = undefined;
    if (own && (!this.#own || nowMs - own.toldAtMs >= RETRY_MS)) {
      own.toldAtMs = nowMs;
      control.send(own.contact, { type: 'backup', group: this.#group, child: self, wants, isOpen: !!this.#own });
    }
    return this.edges.length < length;
  }
}
