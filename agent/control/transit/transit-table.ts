/** This folder routes a tree's edges through the gateways of zones and regions. In it, a gateway is always a zone gateway. */
import { NO_POLICY } from '../../forward/traffic.ts';
import { HOLD_MS, MAX_RETURN_MS, MAX_TRANSIT_HOPS, SOFT_STATE_MS, SWITCH_OVERLAP_MS } from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Preference, SelectedPath } from '../paths/selected-path.ts';
import type { RouterContext } from '../router/context.ts';
import { DIRECT_ROUTES, type Routes } from './routes.ts';

/** The way to one member of one group. */
export interface TransitHop {
  readonly group: number;
  readonly destination: Contact;
  /** The gateway that has agreed to take its frames. Without one they go to the destination itself. */
  gateway: Contact | undefined;
  /** The path to that gateway, or else to the destination. */
  leg: SelectedPath;
  preference: Preference;
  agreedUntilMs: number;
  neededUntilMs: number;
  /** The agents that send through this one. */
  readonly users: Map<number, { peer: Peer; untilMs: number }>;
  readonly decliningUntilMs: Map<number, number>;
  /** By gateway: when it last failed while it carried data, and until when it is held down for flapping. */
  readonly failures: Map<number, { atMs: number; heldUntilMs: number }>;
}

/**
 * Chooses the next hop toward members, as soft state. A gateway is used only while it answers pings and has agreed, so one
 * that is dead or stopping costs the detour through it, but not the stream.
 */
export class TransitTable {
  routes: Routes = DIRECT_ROUTES;
  readonly #context: RouterContext;
  readonly #byGroup = new Map<number, Map<number, TransitHop>>();
  #size = 0;
  #closesAtMs: number | undefined;

  constructor(context: RouterContext) {
    this.#context = context;
  }

  get size(): number {
    return this.#size;
  }

  /** After `close`, whether others may still be sending through this node. */
  get isDraining(): boolean {
    return this.#context.nowMs < (this.#closesAtMs ?? 0);
  }

  get(group: number, destination: number): TransitHop | undefined {
    return this.#byGroup.get(group)?.get(destination);
  }

  preferenceOf(group: number): Preference | undefined {
    return this.#byGroup.get(group)?.values().next().value?.preference;
  }

  /** Opens the transit hop, or keeps it for some refreshes more. */
  need(group: number, destination: Contact, preference: Preference): TransitHop | undefined {
    const neededUntilMs = this.#context.nowMs + SOFT_STATE_MS;
    const known = this.get(group, destination.id);
    if (known) {
      const hasChanged = preference.policy !== known.preference.policy || preference.metric !== known.preference.metric;
      Object.assign(known, { destination, neededUntilMs, preference });
      if (hasChanged) this.#reconsider(known, known.gateway?.id);
      return known;
    }
    if (this.#size >= MAX_TRANSIT_HOPS) return undefined;
    const transitHop = {
      group,
      destination,
      gateway: undefined,
      leg: this.#context.paths.select(destination, preference),
      preference,
      agreedUntilMs: 0,
      neededUntilMs,
      users: new Map(),
      decliningUntilMs: new Map(),
      failures: new Map(),
    };
    this.#byGroup.set(group, (this.#byGroup.get(group) ?? new Map()).set(destination.id, transitHop));
    this.#size++;
    this.#introduce(transitHop);
    return transitHop;
  }

  /** Frames would go to the destination itself, which does not answer or to which the policy leaves no path. */
  isCutOff({ gateway, destination, leg }: TransitHop): boolean {
    return !gateway && (this.#context.paths.isDown(destination.id) || (leg.policy !== NO_POLICY && !leg.isOpen));
  }

  /** Sends all users elsewhere. */
  close(): void {
    if (this.#closesAtMs !== undefined) return;
    this.#closesAtMs = 0;
    for (const { group, destination, users } of this.#all()) {
      for (const { peer } of users.values()) {
        this.#closesAtMs = this.#context.nowMs + 2 * SWITCH_OVERLAP_MS;
        this.#answer(peer, group, destination, false);
      }
    }
  }

  handleIntroduce(from: Peer, { group, destination, preference }: MessageOf<'introduce'>): void {
    const transitHop = this.#closesAtMs === undefined ? this.need(group, destination, preference) : undefined;
    transitHop?.users.set(from.id, { peer: from, untilMs: transitHop.neededUntilMs });
    if (transitHop?.gateway?.id === from.id) this.#route(transitHop, undefined);
    this.#answer(from, group, destination, transitHop !== undefined && !this.isCutOff(transitHop));
  }

  handleIntroduced(from: Peer, { group, destination, accepted }: MessageOf<'introduced'>): void {
    const { nowMs } = this.#context;
    const transitHop = this.get(group, destination);
    if (!transitHop) return;
    if (!accepted) {
      // The sender may be a user too, which is refused in turn, so only news is acted on.
      const isNews = nowMs >= (transitHop.decliningUntilMs.get(from.id) ?? 0);
      transitHop.decliningUntilMs.set(from.id, nowMs + SOFT_STATE_MS);
      if (isNews) this.#handleFailure(transitHop, from.id);
      return;
    }
    const gateway = [this.#bestGateway(transitHop), transitHop.gateway].find((each) => each?.id === from.id);
    if (!gateway) return;
    transitHop.agreedUntilMs = nowMs + SOFT_STATE_MS;
    this.#route(transitHop, gateway);
  }

  handlePeerDown(peerId: number): void {
    for (const transitHop of this.#all()) this.#handleFailure(transitHop, peerId);
  }

  /** A peer that has restarted has forgotten its transit hops, and its earlier failures no longer count. */
  handlePeerReturn(peerId: number, hasRestarted: boolean): void {
    for (const transitHop of this.#all()) {
      if (hasRestarted) transitHop.failures.delete(peerId);
      this.#reconsider(transitHop, peerId);
    }
  }

  refresh(): void {
    const { nowMs } = this.#context;
    for (const [group, hops] of this.#byGroup) {
      for (const [destination, transitHop] of hops) {
        for (const [id, { untilMs }] of transitHop.users) if (nowMs >= untilMs) transitHop.users.delete(id);
        if (nowMs >= transitHop.agreedUntilMs) this.#route(transitHop, undefined);
        if (nowMs < transitHop.neededUntilMs) this.#introduce(transitHop);
        else this.#size -= Number(hops.delete(destination));
      }
      if (hops.size === 0) this.#byGroup.delete(group);
    }
  }

  #all(): Iterable<TransitHop> {
    return this.#byGroup.values().flatMap((hops) => hops.values());
  }

  /** Never one that sends through this node, as it can while configs differ. */
  #bestGateway({ group, destination, users, decliningUntilMs, failures, preference }: TransitHop): Contact | undefined {
    const { paths, nowMs } = this.#context;
    return this.routes.nextHops(group, destination).find((gateway) => {
      if (users.has(gateway.id) || nowMs < (decliningUntilMs.get(gateway.id) ?? 0)) return false;
      paths.watch(gateway, false);
      if (nowMs < (failures.get(gateway.id)?.heldUntilMs ?? 0)) return false;
      const { peerPaths, isOpen } = paths.select(gateway, preference);
      const { policy } = preference;
      return !peerPaths.isDown && (policy === NO_POLICY || (isOpen && peerPaths.link.neighbor.isPermitted(policy)));
    });
  }

  #route(transitHop: TransitHop, gateway: Contact | undefined): void {
    transitHop.gateway = gateway;
    transitHop.leg = this.#context.paths.select(gateway ?? transitHop.destination, transitHop.preference);
  }

  /** An overloaded gateway recovers as soon as the data has left it, so one that fails twice in a short time is held down. */
  #handleFailure(transitHop: TransitHop, peerId: number): void {
    const { nowMs } = this.#context;
    const { gateway, leg, failures } = transitHop;
    if (gateway?.id === peerId && leg.isInUse) {
      const isFlapping = nowMs - (failures.get(peerId)?.atMs ?? Number.NEGATIVE_INFINITY) < MAX_RETURN_MS;
      failures.set(peerId, { atMs: nowMs, heldUntilMs: isFlapping ? nowMs + HOLD_MS.shared : 0 });
    }
    this.#reconsider(transitHop, peerId);
  }

  #reconsider(transitHop: TransitHop, lostId: number | undefined): void {
    if (transitHop.gateway?.id === lostId) this.#route(transitHop, undefined);
    if (!transitHop.gateway) this.#introduce(transitHop);
  }

  /** The gateway in use is kept until a better one has agreed. */
  #introduce(transitHop: TransitHop): void {
    const { control, paths } = this.#context;
    const { group, destination, users, preference } = transitHop;
    const best = this.#bestGateway(transitHop);
    this.#route(transitHop, best && transitHop.gateway);
    const { gateway } = transitHop;
    if (best) control.send(best, { type: 'introduce', group, destination, preference });
    if (gateway && gateway.id !== best?.id)
      control.send(gateway, { type: 'introduce', group, destination, preference });
    if (gateway || !best) paths.watch(gateway ?? destination, false);
    if (!best && this.isCutOff(transitHop))
      for (const { peer } of users.values()) this.#answer(peer, group, destination, false);
  }

  #answer(to: Peer, group: number, destination: Contact, accepted: boolean): void {
    this.#context.control.send(to, { type: 'introduced', group, destination: destination.id, accepted });
  }
}
