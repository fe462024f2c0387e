import { NO_POLICY } from '../../forward/datagram.ts';
import type { Label } from '../../forward/label.ts';
import type { Tables } from '../../forward/switch.ts';
import { HOP_COST_MS, MAX_SEARCHED_PARTS } from '../../util/constants.ts';
import { type Contact, closeness, domainsOf, type Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Base } from '../paths/context.ts';
import type { ControlChannel } from '../paths/control-channel.ts';
import { type Link, Pace } from '../paths/link.ts';
import type { Links } from '../paths/links.ts';
import type { Interface } from '../paths/neighbors.ts';
import { BLANK, Listener, Teller } from './exchange.ts';
import { computeTable, lookUp, type Neighbor, type Route, type Table, vectorsFor } from './table.ts';

/** Distances are whole numbers, so that all nodes add them up alike. */
export const UNITS_PER_MS = 10;

interface Adjacency {
  contact: Contact;
  link: Link;
  /** Undefined while the link is down. */
  cost: number | undefined;
}

/** One neighbour, in the routing of one policy. */
export interface Session extends Neighbor {
  adjacency: Adjacency;
  isUsable: boolean;
  teller: Teller;
  listener: Listener;
}

interface Instance {
  sessions: Map<number, Session>;
  table: Table<Session>;
  isStale: boolean;
}

/** Runs ExBF over the mesh: once over all its links, and once for each routing policy over the links that it permits. */
export class Routing implements Tables {
  readonly #base: Base;
  readonly #control: ControlChannel;
  readonly #links: Links;
  #adjacencies = new Map<number, Adjacency>();
  #instances = new Map<number, Instance>();

  constructor(base: Base, control: ControlChannel, links: Links) {
    this.#base = base;
    this.#control = control;
    this.#links = links;
  }

  get size(): number {
    return this.#instances.values().reduce((sum, { table }) => sum + table.routes.size, 0);
  }

  routes(policy: number): Route<Session>[] {
    return [...(this.#instances.get(policy)?.table.routes.values() ?? [])];
  }

  configure(neighbors: Contact[]): void {
    const { self, standings, host } = this.#base;
    const adjacencies = neighbors
      .toSorted((a, b) => a.id - b.id)
      .map((contact): Adjacency => {
        const known = this.#adjacencies.get(contact.id);
        return JSON.stringify(known?.contact) === JSON.stringify(contact) && known
          ? known
          : { contact, link: this.#links.watch(contact, Pace.slow), cost: undefined };
      });
    this.#adjacencies = new Map(adjacencies.map((adjacency) => [adjacency.contact.id, adjacency]));

    const instanceFor = (policy: number): Instance => {
      const old = this.#instances.get(policy);
      const sessions = adjacencies.map((adjacency): Session => {
        const [{ contact }, listener] = [adjacency, new Listener(() => host.countDrop('overLimit'))];
        const known = old?.sessions.get(contact.id);
        if (known?.adjacency === adjacency) return known;
        const neighbor = { id: contact.id, closeness: closeness(self, contact), cost: 0, vectors: listener.vectors };
        const teller = new Teller(
          (update) => this.#control.send(contact, update),
          (tries) => adjacency.link.prober.timeoutMs * 2 ** Math.min(tries, 5),
        );
        return { ...neighbor, adjacency, isUsable: false, teller, listener };
      });
      const isSame =
        old?.sessions.size === sessions.length && sessions.every((each) => old.sessions.get(each.id) === each);
      if (isSame) return old;
      const table = old?.table ?? computeTable<Session>(self.id, domainsOf(self), []);
      return { sessions: new Map(sessions.map((session) => [session.id, session])), table, isStale: true };
    };
    const policies = neighbors.length === 0 ? [] : [NO_POLICY, ...standings.map(({ policy }) => policy)];
    this.#instances = new Map(policies.map((policy) => [policy, instanceFor(policy)]));
  }

  nextHop(
    destination: number,
    { domains, searched }: NonNullable<Label['route']>,
    policy: number,
  ): Interface | undefined {
    const table = this.#instances.get(policy)?.table;
    const route = table && lookUp(table, destination, domains, searched);
    if (!route || searched.length > MAX_SEARCHED_PARTS) return undefined;
    const { link } = route.via.adjacency;
    link.keepAt(Pace.brisk);
    return link.neighbor;
  }

  handleMessage(from: Peer, message: MessageOf<'vectors' | 'vectorsHeld'>): void {
    const { policy } = message;
    const instance = this.#instances.get(policy);
    const session = instance?.sessions.get(from.id);
    if (!instance || !session) return;
    if (message.type === 'vectorsHeld') return session.teller.handleConfirmation(message.serial);
    const before = session.listener.serial;
    const serial = session.listener.handleUpdate(message);
    instance.isStale ||= session.listener.serial !== before;
    if (serial !== undefined) this.#control.send(from, { type: 'vectorsHeld', policy, serial });
  }

  handleTick(refresh: boolean): void {
    const { self } = this.#base;
    for (const adjacency of this.#adjacencies.values()) this.#measure(adjacency, refresh);
    for (const [policy, instance] of this.#instances) {
      for (const session of instance.sessions.values()) {
        const { cost, link } = session.adjacency;
        const isUsable = cost !== undefined && link.neighbor.isPermitted(policy);
        instance.isStale ||= isUsable !== session.isUsable || (isUsable && cost !== session.cost);
        session.isUsable = isUsable;
        session.cost = cost ?? 0;
      }
      if (instance.isStale) {
        const sessions = [...instance.sessions.values()];
        instance.table = computeTable(
          self.id,
          domainsOf(self),
          sessions.filter(({ isUsable }) => isUsable),
        );
        instance.isStale = false;
        for (const { teller } of sessions) teller.isBehind = true;
      }
      for (const session of instance.sessions.values())
        if (session.isUsable) this.#tell(policy, instance.table, session, refresh);
    }
  }

  /** A cost follows the delay only when that has moved by a quarter and by a hop's cost, or noise would flood the mesh. */
  #measure(adjacency: Adjacency, refresh: boolean): void {
    if (refresh) adjacency.link = this.#links.watch(adjacency.contact, Pace.slow);
    const { link, cost } = adjacency;
    const { recentMs } = link.prober;
    if (recentMs === undefined || link.prober.isDown) {
      adjacency.cost = undefined;
      return;
    }
    const measured = Math.round(UNITS_PER_MS * (recentMs / 2 + HOP_COST_MS));
    const hasMoved = cost === undefined || Math.abs(measured - cost) > Math.max(cost / 4, UNITS_PER_MS * HOP_COST_MS);
    if (hasMoved) adjacency.cost = measured;
  }

  #tell(policy: number, table: Table, session: Session, refresh: boolean): void {
    const { nowMs, random } = this.#base;
    const { teller, listener, adjacency } = session;
    if (refresh && listener.serial === BLANK)
      this.#control.send(adjacency.contact, { type: 'vectorsHeld', policy, serial: BLANK });
    if (teller.isBehind && !teller.isAwaiting)
      teller.prepare(policy, 1 + Math.floor(random() * (2 ** 32 - 1)), vectorsFor(table, session));
    teller.sendIfDue(nowMs);
  }
}
