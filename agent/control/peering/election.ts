import { TRANSPORT_KINDS } from '../../forward/peering-transport.ts';
import { PEERING } from '../../util/constants.ts';
import type { ControlContext } from '../paths/context.ts';
import type { PeeringGateway } from './handshake.ts';
import type { PeeringSession } from './session.ts';

export const isUp = (session: PeeringSession): boolean => session.hears && session.farState.hears;

const hex = (value: number): string => value.toString(16).padStart(12, '0');

/**
 * Chooses the one session on which two clusters exchange data, with no need for the gateways of either to agree.
 *
 * Both ends give a session the same rank. Each gateway names its best, and one that both ends name carries data, as the best
 * of all must. A gateway that hears of a better one in use elsewhere names none. Older gateways rank first, so one that restarts
 * takes nothing back. Two pairs that cannot reach each other would both carry data, so one yields when it goes on hearing of the
 * other from within its own cluster.
 */
export class SessionElection {
  /** Undefined if this gateway carries nothing for the peer. */
  active: PeeringSession | undefined;
  /** That of `active`. */
  rank: string | undefined;
  readonly #context: ControlContext;
  readonly #self: PeeringGateway;
  readonly #upSinceMs = new WeakMap<PeeringSession, number>();
  #activeSinceMs = 0;
  #yielding = { rank: '', untilMs: 0 };

  constructor(context: ControlContext, self: PeeringGateway) {
    this.#context = context;
    this.#self = self;
  }

  /** What is heard just after taking over may be a late message of the previous gateway. */
  handleRival(rank: string): void {
    const { nowMs } = this.#context;
    const isBeaten = this.rank !== undefined && rank < this.rank && nowMs - this.#activeSinceMs > PEERING.rivalMs;
    if (isBeaten || nowMs < this.#yielding.untilMs) this.#yielding = { rank, untilMs: nowMs + PEERING.rivalMs };
  }

  /** `isAble` is false while this gateway reaches no other node of its cluster. */
  review(sessions: PeeringSession[], isAble: boolean, advertisementOf: (session: PeeringSession) => number): void {
    const { nowMs } = this.#context;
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
    const isOutranked = best && up.some(({ session: { farState } }) => (farState.leader ?? best.rank) < best.rank);
    const yields = best && nowMs < this.#yielding.untilMs && this.#yielding.rank < best.rank;
    const named = isOutranked || yields ? undefined : best;
    if (!this.active) this.#activeSinceMs = nowMs;
    this.active = named?.session.farState.isBest ? named.session : undefined;
    this.rank = this.active && named?.rank;
    for (const session of sessions) {
      session.say({
        hears: session.hears,
        isFit: fit.includes(session),
        isBest: session === named?.session,
        isClosing: false,
        leader: this.active && session !== this.active ? named?.rank : undefined,
        advertisement: advertisementOf(session),
      });
    }
  }

  /** The lowest is the best. */
  #rankOf({ id, far, transport, farState }: PeeringSession, isFit: boolean): string {
    const ends = this.#self.cluster < far.cluster ? [this.#self, far] : [far, this.#self];
    const flags = [!(isFit && farState.isFit), transport.kind === 'relay'].map(Number);
    return [
      ...flags,
      ...ends.map(({ sinceMs }) => hex(sinceMs)),
      TRANSPORT_KINDS.indexOf(transport.kind),
      hex(id),
    ].join('');
  }
}
