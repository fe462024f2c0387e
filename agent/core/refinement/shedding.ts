import {
  HIGH_LOSS,
  HIGH_QUEUE_MS,
  HOLD_MS,
  KICK_PATIENCE_MS,
  LONE_STRIKES,
  MAX_HOLD_MS,
  MIN_JUDGED_FRAMES,
  SHARED_STRIKES,
  SOFT_STATE_MS,
  TOLERANCE_MS,
} from '../constants.ts';
import { closeness } from '../contact.ts';
import type { Context } from '../context.ts';
import type { Comparison } from '../stream/streams.ts';
import type { Child } from '../tree/children.ts';
import type { Tree } from '../tree/tree.ts';

/** What the lossprints of one downstream neighbour say about the edge to it. */
interface Edge {
  pending: Comparison;
  loss: number;
  /** Verdicts in a row with high loss, and with a long queue. */
  strikes: number;
  queueStrikes: number;
  floorMs: number;
  queueMs: number;
  printedAtMs: number;
}

const meanLoss = (edges: Edge[]): number => edges.reduce((sum, { loss }) => sum + loss, 0) / (edges.length || 1);

/**
 * The upstream side of Yoid's loss refinement. Loss that most downstream neighbours share means that this node's own link
 * is full, so it kicks out as many children as it must. A child that has the loss alone first gets time to shed its own.
 */
export class Shedding {
  readonly #context: Context;
  readonly #tree: Tree;
  readonly #edges = new Map<number, Edge>();
  /** The last kick-out, until its effect is known. */
  #action: { atMs: number; victims: Child[]; sharedLoss: number; loss: number } | undefined;
  /** Round trips that are reported until then were measured before the last kick-out took effect. */
  #deafUntilMs = 0;
  #hold = { sinceMs: Number.NEGATIVE_INFINITY, forMs: 0, untilMs: 0 };
  /** Loss that a kick-out has not cured, and that is therefore put up with for a while. */
  #tolerated = { loss: 0, untilMs: 0 };

  constructor(context: Context, tree: Tree) {
    this.#context = context;
    this.#tree = tree;
  }

  get size(): number {
    return this.#edges.size;
  }

  handleLossprint(peerId: number, { span, sent, received }: Comparison): void {
    const { liveness, nowMs } = this.#context;
    const child = this.#tree.children.get(peerId);
    if (!child && peerId !== this.#tree.parent?.id) return;
    const pending = { span: 0, sent: 0, received: 0 };
    const blank = {
      pending,
      loss: 0,
      strikes: 0,
      queueStrikes: 0,
      queueMs: 0,
      floorMs: Number.POSITIVE_INFINITY,
      printedAtMs: 0,
    };
    const edge = this.#edges.get(peerId) ?? blank;
    this.#edges.set(peerId, edge);
    edge.printedAtMs = nowMs;
    const sum = {
      span: edge.pending.span + span,
      sent: edge.pending.sent + sent,
      received: edge.pending.received + received,
    };
    edge.pending = sum.sent < MIN_JUDGED_FRAMES ? sum : pending;
    if (sum.sent < MIN_JUDGED_FRAMES) return;

    edge.loss = 1 - sum.received / sum.sent;
    // A node that loses much itself is on a lossy network, or below the real trouble.
    const excused = 1 - sum.sent / sum.span + (nowMs < this.#tolerated.untilMs ? this.#tolerated.loss : 0);
    edge.strikes = edge.loss > HIGH_LOSS + excused ? edge.strikes + 1 : 0;
    const roundTripMs = child ? child.roundTripMs : liveness.roundTripMs(peerId);
    if (!roundTripMs || nowMs < this.#deafUntilMs) return;
    edge.floorMs = Math.min(edge.floorMs, roundTripMs);
    edge.queueMs = roundTripMs - edge.floorMs;
    edge.queueStrikes = edge.queueMs > HIGH_QUEUE_MS ? edge.queueStrikes + 1 : 0;
  }

  /** Returns true if only a new parent can help: the edge to the present one loses this node's own frames. */
  review(): boolean {
    const { nowMs } = this.#context;
    const { children, parent } = this.#tree;
    if (nowMs >= this.#hold.untilMs) {
      children.capacity = children.capacity + 1 < children.maxFanout ? children.capacity + 1 : Number.POSITIVE_INFINITY;
      this.#hold.untilMs = nowMs + HOLD_MS.lone;
    }
    for (const [id, { printedAtMs }] of this.#edges) {
      if (nowMs - printedAtMs > SOFT_STATE_MS || (!children.get(id) && id !== parent?.id)) this.#edges.delete(id);
    }
    if (this.#action && !this.#concludeAction()) return false;

    const holders = children.holdingPlaces();
    const served = holders.filter(({ contact }) => this.#edges.has(contact.id));
    const upward = parent && this.#edges.get(parent.id);
    const edges = [...served.map((child) => this.#edgeOf(child)), ...(upward ? [upward] : [])];
    const isShared = (strained: Edge[]): boolean => strained.length >= 2 && 2 * strained.length > edges.length;
    children.strained = isShared(edges.filter(({ strikes, queueMs }) => strikes > 0 || queueMs > HIGH_QUEUE_MS / 2));
    const lossy = edges.filter(({ strikes }) => strikes >= SHARED_STRIKES);
    if (isShared(lossy) || isShared(edges.filter(({ queueStrikes }) => queueStrikes >= SHARED_STRIKES))) {
      const carried = Math.floor(edges.length * (1 - meanLoss(edges)));
      const count = Math.min(Math.max(edges.length - carried, 1), edges.length - 1);
      this.#kick(this.#leastMissedFirst(served).slice(0, count), meanLoss(edges), 'shared');
      return false;
    }

    const usualLoss = Math.min(...edges.map(({ loss }) => loss));
    const worst = lossy.find(
      ({ strikes, loss }) => strikes >= LONE_STRIKES && (edges.length === 1 || loss > 2 * usualLoss),
    );
    if (!worst) return false;
    // When the parent is the one that suffers, the child that feeds this node should feed the tree elsewhere.
    const victims =
      worst === upward ? holders.filter(({ feeds }) => feeds) : served.filter((child) => this.#edgeOf(child) === worst);
    if (victims.length > 0) this.#kick(victims, worst.loss, 'lone');
    worst.strikes = 0;
    return victims.length === 0;
  }

  #edgeOf({ contact }: Child): Edge {
    return this.#edges.get(contact.id) as Edge;
  }

  /** Those of other domains, so that none gets a second way in; then those with the worst loss; then the newest. */
  #leastMissedFirst(children: Child[]): Child[] {
    const nearness = ({ contact }: Child): number => closeness(this.#context.self, contact);
    const tenths = (child: Child): number => Math.round(10 * this.#edgeOf(child).loss);
    return children.toReversed().sort((a, b) => nearness(a) - nearness(b) || tenths(b) - tenths(a));
  }

  #kick(victims: Child[], loss: number, kind: keyof typeof HOLD_MS): void {
    const { nowMs } = this.#context;
    const { children } = this.#tree;
    for (const victim of victims) victim.kicked = true;
    children.capacity = children.holdingPlaces().length;
    const { sinceMs, forMs: lastMs } = this.#hold;
    const heldMs = nowMs - sinceMs;
    const forMs = Math.max(
      HOLD_MS[kind],
      heldMs < lastMs ? lastMs : heldMs < 4 * lastMs ? Math.min(2 * lastMs, MAX_HOLD_MS) : 0,
    );
    this.#hold = { sinceMs: nowMs, forMs, untilMs: nowMs + forMs };
    this.#action = { atMs: nowMs, victims, loss, sharedLoss: kind === 'shared' && loss > HIGH_LOSS ? loss : 0 };
  }

  /** Waits for the victims to go and then for new verdicts. Undoes a kick-out that was in vain. Returns whether it is over. */
  #concludeAction(): boolean {
    const { nowMs } = this.#context;
    const { children } = this.#tree;
    const action = this.#action;
    if (!action) return true;
    const remaining = action.victims.filter((victim) => children.get(victim.contact.id) === victim);
    // The victims hear of it only through the queue.
    const lagMs = 2 * Math.max(0, ...action.victims.map(({ roundTripMs }) => roundTripMs));
    const hasWaited = nowMs - action.atMs >= KICK_PATIENCE_MS + lagMs;
    if (action.victims.length > 0) {
      if (remaining.length > 0 && !hasWaited) return false;
      for (const victim of remaining) victim.kicked = false;
      if (remaining.length === action.victims.length) this.#tolerate(action.loss);
      this.#edges.clear();
      this.#deafUntilMs = nowMs + 1.5 * lagMs;
      this.#action =
        remaining.length === 0 && action.sharedLoss > 0 ? { ...action, atMs: nowMs, victims: [] } : undefined;
      return false;
    }
    const edges = [...this.#edges.values()];
    if (!hasWaited && edges.every(({ strikes }) => strikes < SHARED_STRIKES)) return false;
    const [before, after] = [action.sharedLoss, meanLoss(edges)];
    if (after > 0.75 * before && 1 - after < 1.2 * (1 - before)) {
      this.#tolerate(after);
      children.capacity = Number.POSITIVE_INFINITY;
      this.#edges.clear();
    }
    this.#action = undefined;
    return true;
  }

  #tolerate(loss: number): void {
    this.#tolerated = { loss: 1.5 * loss, untilMs: this.#context.nowMs + TOLERANCE_MS };
  }
}
