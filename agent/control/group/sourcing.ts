import { longestHistoryMs, type Terms } from '../../forward/terms.ts';
import {
  ATTACH_TIMEOUT_MS,
  CLOSING_MS,
  LAST_PACKETS_MS,
  RECEIVER_GRACE_MS,
  SENDER_LINGER_MS,
} from '../../util/constants.ts';
import type { Tree } from '../tree/tree.ts';

/** The time for which a node is on a group's tree as a source: when it may begin to send, when its streams end, and when it leaves. */
export class Sourcing {
  /** It does not leave before this, whenever it last sent. */
  staysUntilMs = 0;
  #sinceMs: number;
  #usedAtMs: number;
  #attachedAtMs: number | undefined;
  #isReady = false;

  constructor(nowMs: number) {
    this.#sinceMs = this.#usedAtMs = nowMs;
  }

  /** Returns false while a packet sent now could still miss a receiver. */
  prepare(nowMs: number, tree: Tree | undefined, interest: { readonly isKnown: boolean }): boolean {
    this.#usedAtMs = nowMs;
    if (!this.#isReady && tree?.rootpath.rooted && !tree.leaving) {
      this.#attachedAtMs ??= nowMs;
      this.#isReady = tree.targets.length > 0 ? interest.isKnown : nowMs - this.#attachedAtMs >= RECEIVER_GRACE_MS;
    }
    this.#isReady ||= nowMs - this.#sinceMs >= ATTACH_TIMEOUT_MS;
    return this.#isReady;
  }

  /** The node is taking a new place. */
  restart(nowMs: number): void {
    this.#sinceMs = nowMs;
    this.#attachedAtMs = undefined;
    this.#isReady = false;
  }

  /** A group that `isRetired` has no pod left that could send, but some may have packets waiting. */
  closesAtMs(isRetired: boolean): number {
    return this.#usedAtMs + (isRetired ? LAST_PACKETS_MS : SENDER_LINGER_MS);
  }

  /** A `Reliable` source stays for as long as it can repair, and to say that it has ended. */
  leavesAtMs(isRetired: boolean, terms: Terms): number {
    const closesAtMs = this.closesAtMs(isRetired);
    if (terms.delivery !== 'Reliable') return closesAtMs;
    return Math.max(closesAtMs + CLOSING_MS, this.#usedAtMs + Math.max(longestHistoryMs(terms), SENDER_LINGER_MS));
  }
}
