import { Controller } from '../../delivery/congestion/controller.ts';
import { NO_LAG } from '../../delivery/congestion/lag.ts';
import { Shedder } from '../../delivery/congestion/shedder.ts';
import type { Endpoint } from '../../forward/host.ts';
import { Queue } from '../../forward/queue.ts';
import { empty } from '../../util/collections.ts';
import { INTERFACE_IDLE_MS, LAG, PATH_MTU } from '../../util/constants.ts';
import type { Peer } from '../../wire/contact.ts';
import type { MtuNote } from '../../wire/mtu.ts';
import { chain, type Datagram, type Pipelines, type Site, type Stage } from '../router/pipeline.ts';
import type { Base } from './context.ts';
import { PathMtu } from './path-mtu.ts';
import { permits, type Standing, standingIn } from './policy.ts';

export class Reading {
  frames = 0;
  bytes = 0;
  /** When the last frame passed, and the last with data. */
  atMs = Number.NEGATIVE_INFINITY;
  dataAtMs = Number.NEGATIVE_INFINITY;
}

/** What lies between the interfaces' meters and the link, to deal with the paths' MTUs. */
export interface Underside {
  /** The longest datagram that the settings allow. Zero if the paths need no probes. */
  readonly ceilingBytes: number;
  sendNote(to: Peer, note: MtuNote): void;
  /** Absent if datagrams are cut to size before the pipeline. */
  split?(to: Peer, datagram: Datagram, limitBytes: number): void;
}

/** This node's end of the direct path to one neighbour. */
export class Interface implements Peer {
  readonly id: number;
  readonly endpoint: Endpoint;
  readonly inbound = new Reading();
  readonly outbound = new Reading();
  readonly controller: Controller;
  readonly shedder: Shedder;
  readonly queue: Queue;
  readonly mtu: PathMtu;
  /** These two are as the neighbour has stated them. */
  lag = NO_LAG;
  standings: readonly Standing[] | undefined;
  /** Bound traffic has come this way, so the neighbour's standings must be kept up to date. */
  isVetted = false;
  /** The groups whose frames it has been given to pass on, since it was last told whose they are. */
  readonly entrusted = new Set<number>();
  neededAtMs = 0;
  readonly receive: Stage;
  readonly send: Stage;
  readonly #base: Base;

  constructor(
    base: Base,
    { id, endpoint }: Peer,
    underside: Underside,
    stagesFor: (neighbor: Interface) => [Stage, Stage],
  ) {
    this.#base = base;
    this.id = id;
    this.endpoint = endpoint;
    this.controller = new Controller(base, this);
    this.shedder = new Shedder(base, this.controller);
    this.queue = new Queue(base, this.controller);
    this.mtu = new PathMtu(base, {
      ceilingBytes: () => underside.ceilingBytes,
      send: (note) => underside.sendNote(this, note),
      onNarrowed: () => this.controller.handleNarrowing(),
    });
    [this.receive, this.send] = stagesFor(this);
  }

  /** How much of a round trip may lately have been spent waiting for the processors at its two ends. */
  get lagMs(): number {
    return this.#base.lag.recentMs(this.#base.nowMs) + this.lag.recentMs;
  }

  /** The socket at one end has lately overflowed, or is about to. */
  get isSwamped(): boolean {
    return this.lagMs >= LAG.maxMs;
  }

  isPermitted(policy: number): boolean {
    return permits(standingIn(this.#base.standings, policy), standingIn(this.standings, policy));
  }

  admits(policy: number): boolean {
    this.isVetted = true;
    return this.isPermitted(policy);
  }
}

/** An interface is added when a frame is first sent to a neighbour or a genuine one comes from it, and removed when idle. */
export class Interfaces {
  readonly #base: Base;
  readonly #pipelines: Pipelines;
  readonly #underside: Underside;
  readonly #deliver: Stage;
  readonly #byEndpoint = new Map<Endpoint, Interface>();
  readonly #byId = new Map<number, Interface>();
  /** Takes the frames of those who have no interface. */
  readonly #stranger: Interface;
  /** The datagram that is being sent, and those whose pipelines have let it through. */
  readonly #batch: { datagram: Datagram | undefined; to: Endpoint[] } = { datagram: undefined, to: [] };
  readonly #awaitingRoom: (() => boolean)[] = [];

  constructor(base: Base, pipelines: Pipelines, underside: Underside, deliver: Stage) {
    this.#base = base;
    this.#pipelines = pipelines;
    this.#underside = underside;
    this.#deliver = deliver;
    this.#stranger = this.#create({ id: 0, endpoint: '' });
  }

  get size(): number {
    return this.#byId.size;
  }

  all(): Iterable<Interface> {
    return this.#byId.values();
  }

  get(id: number): Interface | undefined {
    return this.#byId.get(id);
  }

  at(endpoint: Endpoint): Interface {
    return this.#byEndpoint.get(endpoint) ?? this.#stranger;
  }

  /** Whether a genuine frame has come from there, or this node has turned to it. */
  knows(endpoint: Endpoint): boolean {
    return this.#byEndpoint.has(endpoint) || this.#byId.values().some((neighbor) => neighbor.endpoint === endpoint);
  }

  /** Adds the interface, or keeps it. */
  to(peer: Peer): Interface {
    let neighbor = this.#byId.get(peer.id);
    if (neighbor?.endpoint !== peer.endpoint) {
      if (neighbor) this.#remove(neighbor);
      neighbor = this.#create(peer);
      this.#byId.set(peer.id, neighbor);
    }
    neighbor.neededAtMs = this.#base.nowMs;
    return neighbor;
  }

  /** For a genuine frame. A node that has gone may still be listed with the address, so only this decides whose it is. */
  from(peer: Peer): Interface {
    const neighbor = this.to(peer);
    this.#byEndpoint.set(peer.endpoint, neighbor);
    return neighbor;
  }

  /** The link gets the frame once, however many of the pipelines let it through. */
  send(datagram: Datagram, neighbors: readonly Interface[]): void {
    const batch = this.#batch;
    batch.datagram = datagram;
    empty(batch.to);
    for (const neighbor of neighbors) neighbor.send(datagram);
    batch.datagram = undefined;
    this.#base.host.link.send(datagram.frame, datagram.start, datagram.length, batch.to);
  }

  flush(): void {
    while (this.#awaitingRoom.length > 0 && this.#base.host.link.hasRoom()) {
      const step = this.#awaitingRoom.shift() as () => boolean;
      if (step()) this.#awaitingRoom.push(step);
    }
  }

  expire(): void {
    for (const neighbor of this.#byId.values()) {
      const usedAtMs = Math.max(neighbor.neededAtMs, neighbor.outbound.atMs, neighbor.inbound.atMs);
      if (this.#base.nowMs - usedAtMs > INTERFACE_IDLE_MS) this.#remove(neighbor);
    }
  }

  #remove(neighbor: Interface): void {
    this.#byId.delete(neighbor.id);
    if (this.#byEndpoint.get(neighbor.endpoint) === neighbor) this.#byEndpoint.delete(neighbor.endpoint);
  }

  #create(peer: Peer): Interface {
    const [base, batch, underside, alone] = [this.#base, this.#batch, this.#underside, [peer.endpoint]];
    return new Interface(base, peer, underside, (neighbor) => {
      const { mtu } = neighbor;
      const transmit: Stage = (datagram) => {
        if (datagram.length > PATH_MTU.baseBytes) mtu.noteSent(datagram.length);
        if (datagram.length > mtu.bytes && underside.split) underside.split(peer, datagram, mtu.bytes);
        else if (datagram === batch.datagram) batch.to.push(peer.endpoint);
        else base.host.link.send(datagram.frame, datagram.start, datagram.length, alone);
      };
      const whenRoom = (step: () => boolean): void => void this.#awaitingRoom.push(step);
      const site = (direction: Site['direction']): Site => ({ base, neighbor, direction, whenRoom });
      return [
        chain(this.#pipelines.inbound, site('inbound'), this.#deliver),
        chain(this.#pipelines.outbound, site('outbound'), transmit),
      ];
    });
  }
}
