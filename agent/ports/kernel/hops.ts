import type { Router } from '../../control/router/router.ts';
import type { NextHop } from '../../forward/trees.ts';
import type { Contact, Endpoint } from '../../wire/contact.ts';
import { LEASE_MS } from './flow-slots.ts';

/** A node's agent takes less than this to find its place on a tree again. */
const REJOIN_MS = 3_000;
/** A link stays the agent's for this long after the last sign of congestion. */
const CONGESTED_MS = 10_000;
const LOSSY_SHARE = 0.05;

/**
 * The neighbours that have left one tree, and to which the kernel goes on sending. The tree is repaired around a node whose agent is
 * frozen or restarting, though its kernel still forwards. Replay windows remove the duplicates that the extra edges cause.
 */
export class FormerHops {
  /** One of an earlier agent has no `contact`. `silentAtMs` is when its agent was last seen not to answer. */
  readonly #former = new Map<Endpoint, { contact?: Contact | undefined; sinceMs: number; silentAtMs: number }>();
  #present: readonly NextHop[] = [];

  get endpoints(): Endpoint[] {
    return [...this.#former.keys()];
  }

  inherit(endpoint: Endpoint, nowMs: number): void {
    this.#former.set(endpoint, { sinceMs: nowMs, silentAtMs: nowMs });
  }

  /** Returns whether the endpoints have changed. */
  follow(nextHops: readonly NextHop[], { paths }: Router, nowMs: number): boolean {
    const { size } = this.#former;
    const hasChanged = nextHops !== this.#present;
    if (hasChanged) {
      for (const { id, endpoint, path, transit } of this.#present)
        if (!path.detour && !transit?.gateway)
          this.#former.set(endpoint, { contact: paths.get(id)?.peer, sinceMs: nowMs, silentAtMs: nowMs });
      this.#present = nextHops;
    }
    if (this.#former.size > 0) for (const { endpoint } of nextHops) this.#former.delete(endpoint);
    for (const [endpoint, hop] of this.#former) {
      const { contact, sinceMs } = hop;
      if (contact) paths.watch(contact, false);
      if (contact && paths.isDown(contact.id)) hop.silentAtMs = nowMs;
      const answeredAtMs = contact ? paths.answeredAtMs(contact.id) : nowMs;
      if (answeredAtMs - hop.silentAtMs > REJOIN_MS || nowMs - sinceMs > LEASE_MS) this.#former.delete(endpoint);
    }
    return hasChanged || this.#former.size !== size;
  }
}

/**
 * Tells which next hops the kernel can serve. Its frames pass no queue or meter of the agent, so a link goes back to the agent at the
 * first sign of congestion, and the agent's own control then finds its rate.
 */
export class HopReview {
  readonly #congestedAtMs = new Map<Endpoint, number>();

  /** The node's own interface has refused a frame. */
  noteRefusal(endpoint: Endpoint, nowMs: number): void {
    this.#congestedAtMs.set(endpoint, nowMs);
  }

  /** Undefined if it can. */
  obstacleOf({ id, endpoint, path, transit }: NextHop, { links, paths }: Router, nowMs: number): string | undefined {
    const name = paths.get(id)?.peer.name ?? endpoint;
    if (transit?.gateway) return `frames to ${name} go through a zone gateway`;
    if (path.detour || !path.direct) return `frames to ${name} take a detour`;
    const link = links.get(id);
    const { controller, queue } = link?.neighbor ?? {};
    const isLossy = (link?.outbound.loss.share ?? 0) >= LOSSY_SHARE;
    if (isLossy || controller?.isLimited || controller?.hasStandingQueue || queue?.bytes)
      this.noteRefusal(endpoint, nowMs);
    const isCongested = nowMs - (this.#congestedAtMs.get(endpoint) ?? Number.NEGATIVE_INFINITY) < CONGESTED_MS;
    return isCongested ? `the link to ${name} is congested or lossy` : undefined;
  }

  expire(nowMs: number): void {
    for (const [endpoint, atMs] of this.#congestedAtMs)
      if (nowMs - atMs >= CONGESTED_MS) this.#congestedAtMs.delete(endpoint);
  }
}
