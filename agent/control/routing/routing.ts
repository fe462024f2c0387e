/** This folder computes the routes across the mesh of neighbours, with the Extended Bellman-Ford protocol (ExBF). */
import type { PacketHeader } from '../../forward/packet-header.ts';
import type { RouteLookup } from '../../forward/switch.ts';
import { NO_POLICY } from '../../forward/traffic.ts';
import { HOP_COST_MS, MAX_SEARCHED_PARTS } from '../../util/constants.ts';
import { type Contact, closeness, domainsOf, type Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { ControlContext } from '../paths/context.ts';
import type { ControlChannel } from '../paths/control-channel.ts';
import { type Link, ProbeRate } from '../paths/link.ts';
import type { Links } from '../paths/links.ts';
import type { Neighbor } from '../paths/neighbor.ts';
import { computeTable, lookUp, type MeshRoute, type RoutingNeighbor, type RoutingTable, vectorsFor } from './table.ts';
import { BLANK, UpdateReceiver, UpdateSender } from './updates.ts';

/** Distances are whole numbers, so that all nodes add them up alike. */
export const UNITS_PER_MS = 10;

interface Adjacency {
  contact: Contact;
  link: Link;
  /** Undefined while the link is down. */
  cost: number | undefined;
}

/** One neighbour, in the routing of one policy. */
export interface RoutingSession extends RoutingNeighbor {
  adjacency: Adjacency;
  isUsable: boolean;
  sender: UpdateSender;
  listener: UpdateReceiver;
}

interface RoutingInstance {
  sessions: Map<number, RoutingSession>;
  table: RoutingTable<RoutingSession>;
  isStale: boolean;
}

/** Runs ExBF over the mesh: once over all its links, and once for each routing policy over the links that it permits. */
export class Routing implements RouteLookup {
  readonly #context: ControlContext;
  readonly #control: ControlChannel;
  readonly #links: Links;
  #adjacencies = new Map<number, Adjacency>();
  #instances = new Map<number, RoutingInstance>();

  constructor(context: ControlContext, control: ControlChannel, links: Links) {
    this.#context = context;
    this.#control = control;
    this.#links = links;
  }

  get size(): number {
    return this.#instances.values().reduce((sum, { table }) => sum + table.routes.size, 0);
  }

  routes(policy: number): MeshRoute<RoutingSession>[] {
    return [...(this.#instances.get(policy)?.table.routes.values() ?? [])];
  }

  configure(neighbors: Contact[]): void {
    const { self, policyAttributes, host } = this.#context;
    const adjacencies = neighbors
      .toSorted((a, b) => a.id - b.id)
      .map((contact): Adjacency => {
        const known = this.#adjacencies.get(contact.id);
        return JSON.stringify(known?.contact) === JSON.stringify(contact) && known
          ? known
          : { contact, link: this.#links.watch(contact, ProbeRate.slow), cost: undefined };
      });
    this.#adjacencies = new Map(adjacencies.map((adjacency) => [adjacency.contact.id, adjacency]));

    const instanceFor = (policy: number): RoutingInstance => {
      const old = this.#instances.get(policy);
      const sessions = adjacencies.map((adjacency): RoutingSession => {
        const [{ contact }, listener] = [adjacency, new UpdateReceiver(() => host.countDrop('overLimit'))];
        const known = old?.sessions.get(contact.id);
        if (known?.adjacency === adjacency) return known;
        const neighbor = { id: contact.id, closeness: closeness(self, contact), cost: 0, vectors: listener.vectors };
        const sender = new UpdateSender(
          (update) => this.#control.send(contact, update),
          (tries) => adjacency.link.prober.timeoutMs * 2 ** Math.min(tries, 5),
        );
        return { ...neighbor, adjacency, isUsable: false, sender, listener };
      });
      const isSame =
        old?.sessions.size === sessions.length && sessions.every((each) => old.sessions.get(each.id) === each);
      if (isSame) return old;
      const table = old?.table ?? computeTable<RoutingSession>(self.id, domainsOf(self), []);
      return { sessions: new Map(sessions.map((session) => [session.id, session])), table, isStale: true };
    };
    const policies = neighbors.length === 0 ? [] : [NO_POLICY, ...policyAttributes.map(({ policy }) => policy)];
    this.#instances = new Map(policies.map((policy) => [policy, instanceFor(policy)]));
  }

  nextHop(
    destination: number,
    { domains, searched }: NonNullable<PacketHeader['route']>,
    policy: number,
  ): Neighbor | undefined {
    const table = this.#instances.get(policy)?.table;
    const route = table && lookUp(table, destination, domains, searched);
    if (!route || searched.length > MAX_SEARCHED_PARTS) return undefined;
    const { link } = route.via.adjacency;
    link.keepAt(ProbeRate.fast);
    return link.neighbor;
  }

  handleMessage(from: Peer, message: MessageOf<'vectors' | 'vectorsAck'>): void {
    const { policy } = message;
    const instance = this.#instances.get(policy);
    const session = instance?.sessions.get(from.id);
    if (!instance || !session) return;
    if (message.type === 'vectorsAck') return session.sender.handleConfirmation(message.serial);
    const before = session.listener.serial;
    const serial = session.listener.handleUpdate(message);
    instance.isStale ||= session.listener.serial !== before;
    if (serial !== undefined) this.#control.send(from, { type: 'vectorsAck', policy, serial });
  }

  handleTick(refresh: boolean): void {
    const { self } = this.#context;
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
        for (const { sender } of sessions) sender.isBehind = true;
      }
      for (const session of instance.sessions.values())
        if (session.isUsable) this.#tell(policy, instance.table, session, refresh);
    }
  }

  /** A cost follows the delay only when that has moved by a quarter and by a hop's cost, or noise would flood the mesh. */
  #measure(adjacency: Adjacency, refresh: boolean): void {
    if (refresh) adjacency.link = this.#links.watch(adjacency.contact, ProbeRate.slow);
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

  #tell(policy: number, table: RoutingTable, session: RoutingSession, refresh: boolean): void {
    const { nowMs, random } = this.#context;
    const { sender, listener, adjacency } = session;
    if (refresh && listener.serial === BLANK)
      this.#control.send(adjacency.contact, { type: 'vectorsAck', policy, serial: BLANK });
    if (sender.isBehind && !sender.isAwaiting)
      sender.prepare(policy, 1 + Math.floor(random() * (2 ** 32 - 1)), vectorsFor(table, session));
    sender.sendIfDue(nowMs);
  }
}
