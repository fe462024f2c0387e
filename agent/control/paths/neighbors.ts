import { Controller } from '../../delivery/congestion/controller.ts';
import { NO_LAG } from '../../delivery/congestion/lag.ts';
import { Shedder } from '../../delivery/congestion/shedder.ts';
import { NO_POLICY } from '../../forward/datagram.ts';
import { NeighborEntry } from '../../forward/neighbors.ts';
import { LAG } from '../../util/constants.ts';
import type { Peer } from '../../wire/contact.ts';
import type { MtuNote } from '../../wire/mtu.ts';
import type { Base } from './context.ts';
import { PathMtu } from './path-mtu.ts';
import type { Standing } from './policy.ts';
import { permits, standingIn } from './policy.ts';

/** How the probes of a path's MTU are sent. */
export interface MtuProbing {
  /** The longest datagram that the settings allow. Zero if the paths need no probes. */
  readonly ceilingBytes: number;
  sendNote(to: Peer, note: MtuNote): void;
}

/** A row of the neighbour table, with what works out its rate, its layers, its MTU and its policies. */
export class Interface extends NeighborEntry {
  readonly controller: Controller;
  readonly shedder: Shedder;
  readonly mtu: PathMtu;
  /** These two are as the neighbour has stated them. */
  lag = NO_LAG;
  standings: readonly Standing[] | undefined;
  readonly #base: Base;

  constructor(base: Base, peer: Peer, probing: MtuProbing) {
    super(base, peer);
    this.#base = base;
    this.controller = new Controller(base, this);
    this.shedder = new Shedder(base, this);
    this.mtu = new PathMtu(base, this, {
      ceilingBytes: () => probing.ceilingBytes,
      send: (note) => probing.sendNote(this, note),
      onNarrowed: () => this.controller.handleNarrowing(),
    });
  }

  /** How much of a round trip may lately have been spent waiting for the processors at its two ends. */
  get lagMs(): number {
    return this.#base.lag.recentMs(this.#base.nowMs) + this.lag.recentMs;
  }

  /** The socket at one end has lately overflowed, or is about to. */
  get isSwamped(): boolean {
    return this.lagMs >= LAG.maxMs;
  }

  /** Call also when this node's own have changed. */
  setStandings(standings: readonly Standing[] | undefined): void {
    this.standings = standings;
    this.policies = this.#base.standings
      .filter((own) => permits(own, standingIn(standings, own.policy)))
      .map(({ policy }) => policy);
  }

  isPermitted(policy: number): boolean {
    return policy === NO_POLICY || this.policies.includes(policy);
  }
}
