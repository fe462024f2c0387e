import { NO_POLICY } from '../../forward/traffic.ts';
import { MAX_IGNORED, SOFT_STATE_MS } from '../../util/constants.ts';
import type { Contact } from '../../wire/contact.ts';
import type { Preference } from '../paths/selected-path.ts';
import type { RouterContext } from '../router/context.ts';

/** Holds a tree to its routing policy: an edge may exist only while a permitted path joins its ends. */
export class PolicyCheck {
  preference: Preference;
  readonly #context: RouterContext;
  readonly #blocked = new Map<number, { peer: Contact; untilMs: number }>();

  constructor(context: RouterContext, preference: Preference) {
    this.#context = context;
    this.preference = preference;
  }

  /** The members that this node would have as its parent, were there a permitted path. */
  get blockedNames(): string[] {
    return [...this.#blocked.values().map(({ peer }) => peer.name)];
  }

  check(peer: Contact): 'open' | 'pending' | 'blocked' {
    const { paths, nowMs } = this.#context;
    if (this.preference.policy === NO_POLICY) return 'open';
    const { isTwoWay, isBlocked } = paths.select(peer, this.preference);
    if (!isBlocked) this.#blocked.delete(peer.id);
    else if (this.#blocked.size < MAX_IGNORED || this.#blocked.has(peer.id)) {
      this.#blocked.set(peer.id, { peer, untilMs: nowMs + 2 * SOFT_STATE_MS });
    }
    return isBlocked ? 'blocked' : isTwoWay ? 'open' : 'pending';
  }

  /** Keeps looking for paths to those that are blocked, so that they are still known to be when they are met again. */
  refresh(): void {
    const { paths, nowMs } = this.#context;
    for (const [id, { peer, untilMs }] of this.#blocked) {
      if (nowMs >= untilMs || paths.isDown(id) || !paths.select(peer, this.preference).isBlocked)
        this.#blocked.delete(id);
    }
  }
}
