import type { Carrier } from '../../forward/paths.ts';
import { NO_POLICY } from '../../forward/traffic.ts';
import {
  DOWN_PROBE_INTERVAL_MS,
  FAILOVER_RELAYS_PER_ROUND,
  MAX_RELAY_SEARCH_PAUSE_MS,
  MIN_RELAY_SEARCH_PAUSE_MS,
  RELAY_SEARCH_PAUSE_MS,
  WEIGH_INTERVAL_MS,
} from '../../util/constants.ts';
import type { Contact, NamedPeer } from '../../wire/contact.ts';
import type { ControlContext } from './context.ts';
import type { Detour } from './detour.ts';
import type { Link } from './link.ts';

const TRIES_UNDER_POLICY = 5;

/** The direct path to one peer, and its detours. */
export interface PathSet {
  readonly peer: Contact;
  readonly link: Link;
  readonly isDown: boolean;
  detoursFor(policy: number): Detour[];
  through(relay: NamedPeer, policy: number): Detour;
  directly(policy: number): Carrier;
  alongMesh(policy: number): Detour | undefined;
  candidates(policy: number): Contact[];
}

/** Sends first probes through the candidates for a detour, a few at a time. Those that answer are then weighed. */
export class RelaySearch {
  readonly #context: ControlContext;
  readonly #peerPaths: PathSet;
  readonly #policy: number;
  #failover = { index: 0, atMs: Number.NEGATIVE_INFINITY };
  #round = { left: [] as Contact[], tries: 0, cost: 0, atMs: Number.NEGATIVE_INFINITY, pauseMs: 0, nextAtMs: 0 };

  constructor(context: ControlContext, peerPaths: PathSet, policy: number) {
    this.#context = context;
    this.#peerPaths = peerPaths;
    this.#policy = policy;
  }

  /** Call on each tick while any working path would do. After `degradedMs` without one, the peer itself is likely gone. */
  failover(degradedMs: number): void {
    const { nowMs } = this.#context;
    const { timeoutMs, patienceMs } = this.#peerPaths.link.prober;
    const isUrgent = degradedMs < 2 * patienceMs;
    if (nowMs - this.#failover.atMs < (isUrgent ? 0.75 * timeoutMs : Math.max(DOWN_PROBE_INTERVAL_MS, 2 * timeoutMs)))
      return;
    const relays = this.#peerPaths.candidates(this.#policy);
    let index = nowMs - this.#failover.atMs > 4 * patienceMs ? 0 : this.#failover.index;
    if (isUrgent || index % FAILOVER_RELAYS_PER_ROUND === 0 || relays.length === 0)
      this.#peerPaths.alongMesh(this.#policy)?.ping();
    for (let left = Math.min(isUrgent ? FAILOVER_RELAYS_PER_ROUND : 1, relays.length); left > 0; left--) {
      this.#peerPaths.through(relays[index++ % relays.length] as Contact, this.#policy).ping();
    }
    this.#failover = { index, atMs: nowMs };
  }

  /** Call on each tick while a better path than one of this cost could exist. Rounds grow rarer, unless the cost rises. */
  explore(cost: number): void {
    const { nowMs } = this.#context;
    const round = this.#round;
    if (nowMs < round.nextAtMs) return;
    const hasWorsened = cost > 1.5 * round.cost;
    if (round.left.length === 0 && nowMs - round.atMs >= (hasWorsened ? MIN_RELAY_SEARCH_PAUSE_MS : round.pauseMs)) {
      const pauseMs = Math.min(Math.max(2 * round.pauseMs, RELAY_SEARCH_PAUSE_MS), MAX_RELAY_SEARCH_PAUSE_MS);
      Object.assign(round, { left: this.#peerPaths.candidates(this.#policy), cost, atMs: nowMs, pauseMs });
    }
    round.nextAtMs = nowMs + WEIGH_INTERVAL_MS;
    const detour = round.left[0] && this.#peerPaths.through(round.left[0], this.#policy);
    const hasAnswered = detour && detour.prober.answeredAtMs >= round.atMs;
    if (!hasAnswered) detour?.ping();
    // Under a policy the first probes may do no more than make the firewalls on their way ask for their neighbours' hellos.
    if (detour && !hasAnswered && this.#policy !== NO_POLICY && ++round.tries < TRIES_UNDER_POLICY) return;
    round.left.shift();
    round.tries = 0;
  }
}
