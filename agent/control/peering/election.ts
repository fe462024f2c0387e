import { WAY_KINDS } from '../../forward/way.ts';
import { PEERING } from '../../util/constants.ts';
import type { Base } from '../paths/context.ts';
import type { Gateway } from './handshake.ts';
import type { Session } from './session.ts';

export const isUp = (session: Session): boolean => session.hears && session.farOpinion.hears;

const hex = (value: number): string => value.toString(16).padStart(12, '0');

/**
 * Chooses the one session on which two clusters exchange data, with no need for the gateways of either to agree.
 *
 * Both ends give a session the same rank. Each gateway names its best, and one that both ends name carries data, as the best
 * of all must. A gateway that hears of a better one in use elsewhere names none. Older gateways rank first, so one that restarts
 * takes nothing back. Two pairs that cannot reach each other would both carry data, so one yields when it goes on hearing of the
 * other from within its own cluster.
 */
export class Election {
  /** Undefined if this gateway carries nothing for the peer. */
  active: Session | undefined;
  /** That of `active`. */
  rank: string | undefined;
  readonly #base: Base;
  readonly #self: Gateway;
  readonly #upSinceMs = new WeakMap<Session, number>();
  #activeSinceMs = 0;
  #yielding = { rank: '', untilMs: 0 };

  constructor(base: Base, self: Gateway) {
    this.#base = base;
    this.#self = self;
  }

  /** What is heard just after taking over may be the last words of the gateway that has been relieved. */
  handleRival(rank: string): void {
    const { nowMs } = this.#base;
    const isBeaten = this.rank !== undefined && rank < this.rank && nowMs - this.#activeSinceMs > PEERING.rivalMs;
    if (isBeaten || nowMs < this.#yielding.untilMs) this.#yielding = { rank, untilMs: nowMs + PEERING.rivalMs };
  }

  /** `isAble` is false while this gateway reaches no other node of its cluster. */
  review(sessions: Session[], isAble: boolean, bulletinOf: (session: Session) => number): void {
    const { nowMs } = this.#base;
    for (const session of sessions) {
      if (!isUp(session)) this.#upSinceMs.delete(session);
      else if (!this.#upSinceMs.has(session)) this.#upSinceMs.set(session, nowMs);
    }
    // A session that has only just come up displaces no other.
    const fit = sessions.filter(
      (session) =>
        isAble && (session === this.active || nowMs - (this.#upSinceMs.get(session) ?? nowMs) >= PEERING.steadyMs),
    );
    const up = sessions
      .filter(isUp)
      .map((session) => ({ session, rank: this.#rankOf(session, fit.includes(session)) }));
    const [best] = up.toSorted((a, b) => (a.rank < b.rank ? -1 : 1));
    const isOutranked = best && up.some(({ session: { farOpinion } }) => (farOpinion.leader ?? best.rank) < best.rank);
    const yields = best && nowMs < this.#yielding.untilMs && this.#yielding.rank < best.rank;
    const named = isOutranked || yields ? undefined : best;
    if (!this.active) this.#activeSinceMs = nowMs;
    this.active = named?.session.farOpinion.isBest ? named.session : undefined;
    this.rank = this.active && named?.rank;
    for (const session of sessions) {
      session.say({
        hears: session.hears,
        isFit: fit.includes(session),
        isBest: session === named?.session,
        isClosing: false,
        leader: this.active && session !== this.active ? named?.rank : undefined,
        bulletin: bulletinOf(session),
      });
    }
  }

  /** The lowest is the best. */
  #rankOf({ id, far, way, farOpinion }: Session, isFit: boolean): string {
    const ends = this.#self.cluster < far.cluster ? [this.#self, far] : [far, this.#self];
    const flags = [!(isFit && farOpinion.isFit), way.kind === 'relay'].map(Number);
    return [...flags, ...ends.map(({ sinceMs }) => hex(sinceMs)), WAY_KINDS.indexOf(way.kind), hex(id)].join('');
  }
}
