import { NO_POLICY } from '../../forward/datagram.ts';
import { HOLD_MS, MAX_PASSAGES, MAX_RETURN_MS, SOFT_STATE_MS, SWITCH_OVERLAP_MS } from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Choice, Preference } from '../paths/choice.ts';
import type { Context } from '../router/context.ts';
import { DIRECT_ROUTES, type Routes } from './routes.ts';

/** The way to one member of one group. */
export interface Passage {
  readonly group: number;
  readonly destination: Contact;
  /** The gateway that has agreed to take its frames. Without one they go to the destination itself. */
  gateway: Contact | undefined;
  /** The path to that gateway, or else to the destination. */
  leg: Choice;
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
export class Passages {
  routes: Routes = DIRECT_ROUTES;
  readonly #context: Context;
  readonly #byGroup = new Map<number, Map<number, Passage>>();
  #size = 0;
  #closesAtMs: number | undefined;

  constructor(context: Context) {
    this.#context = context;
  }

  get size(): number {
    return this.#size;
  }

  /** After `close`, whether others may still be sending through this node. */
  get isDraining(): boolean {
    return this.#context.nowMs < (this.#closesAtMs ?? 0);
  }

  get(group: number, destination: number): Passage | undefined {
    return this.#byGroup.get(group)?.get(destination);
  }

  preferenceOf(group: number): Preference | undefined {
    return this.#byGroup.get(group)?.values().next().value?.preference;
  }

  /** Opens the passage, or keeps it for some refreshes more. */
  need(group: number, destination: Contact, preference: Preference): Passage | undefined {
    const neededUntilMs = this.#context.nowMs + SOFT_STATE_MS;
    const known = this.get(group, destination.id);
    if (known) {
      const hasChanged = preference.policy !== known.preference.policy || preference.metric !== known.preference.metric;
      Object.assign(known, { destination, neededUntilMs, preference });
      if (hasChanged) this.#reconsider(known, known.gateway?.id);
      return known;
    }
    if (this.#size >= MAX_PASSAGES) return undefined;
    const passage = {
      group,
      destination,
      gateway: undefined,
      leg: this.#context.paths.choose(destination, preference),
      preference,
      agreedUntilMs: 0,
      neededUntilMs,
      users: new Map(),
      decliningUntilMs: new Map(),
      failures: new Map(),
    };
    this.#byGroup.set(group, (this.#byGroup.get(group) ?? new Map()).set(destination.id, passage));
    this.#size++;
    this.#introduce(passage);
    return passage;
  }

  /** Frames would go to the destination itself, which does not answer or to which the policy leaves no path. */
  isCutOff({ gateway, destination, leg }: Passage): boolean {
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
    const passage = this.#closesAtMs === undefined ? this.need(group, destination, preference) : undefined;
    passage?.users.set(from.id, { peer: from, untilMs: passage.neededUntilMs });
    if (passage?.gateway?.id === from.id) this.#route(passage, undefined);
    this.#answer(from, group, destination, passage !== undefined && !this.isCutOff(passage));
  }

  handleIntroduced(from: Peer, { group, destination, accepted }: MessageOf<'introduced'>): void {
    const { nowMs } = this.#context;
    const passage = this.get(group, destination);
    if (!passage) return;
    if (!accepted) {
      // The sender may be a user too, which is refused in turn, so only news is acted on.
      const isNews = nowMs >= (passage.decliningUntilMs.get(from.id) ?? 0);
      passage.decliningUntilMs.set(from.id, nowMs + SOFT_STATE_MS);
      if (isNews) this.#handleFailure(passage, from.id);
      return;
    }
    const gateway = [this.#bestGateway(passage), passage.gateway].find((each) => each?.id === from.id);
    if (!gateway) return;
    passage.agreedUntilMs = nowMs + SOFT_STATE_MS;
    this.#route(passage, gateway);
  }

  handlePeerDown(peerId: number): void {
    for (const passage of this.#all()) this.#handleFailure(passage, peerId);
  }

  /** A peer that has restarted has forgotten its passages, and its earlier failures no longer count. */
  handlePeerReturn(peerId: number, hasRestarted: boolean): void {
    for (const passage of this.#all()) {
      if (hasRestarted) passage.failures.delete(peerId);
      this.#reconsider(passage, peerId);
    }
  }

  refresh(): void {
    const { nowMs } = this.#context;
    for (const [group, passages] of this.#byGroup) {
      for (const [destination, passage] of passages) {
        for (const [id, { untilMs }] of passage.users) if (nowMs >= untilMs) passage.users.delete(id);
        if (nowMs >= passage.agreedUntilMs) this.#route(passage, undefined);
        if (nowMs < passage.neededUntilMs) this.#introduce(passage);
        else this.#size -= Number(passages.delete(destination));
      }
      if (passages.size === 0) this.#byGroup.delete(group);
    }
  }

  #all(): Iterable<Passage> {
    return this.#byGroup.values().flatMap((passages) => passages.values());
  }

  /** Never one that sends through this node, as it can while configs differ. */
  #bestGateway({ group, destination, users, decliningUntilMs, failures, preference }: Passage): Contact | undefined {
    const { paths, nowMs } = this.#context;
    return this.routes.nextHops(group, destination).find((gateway) => {
      if (users.has(gateway.id) || nowMs < (decliningUntilMs.get(gateway.id) ?? 0)) return false;
      paths.watch(gateway, false);
      if (nowMs < (failures.get(gateway.id)?.heldUntilMs ?? 0)) return false;
      const { reach, isOpen } = paths.choose(gateway, preference);
      const { policy } = preference;
      return !reach.isDown && (policy === NO_POLICY || (isOpen && reach.link.neighbor.isPermitted(policy)));
    });
  }

  #route(passage: Passage, gateway: Contact | undefined): void {
    passage.gateway = gateway;
    passage.leg = this.#context.paths.choose(gateway ?? passage.destination, passage.preference);
  }

  /** An overloaded gateway recovers as soon as the data has left it, so one that fails twice in a short time is held down. */
  #handleFailure(passage: Passage, peerId: number): void {
    const { nowMs } = this.#context;
    const { gateway, leg, failures } = passage;
    if (gateway?.id === peerId && leg.isInUse) {
      const isFlapping = nowMs - (failures.get(peerId)?.atMs ?? Number.NEGATIVE_INFINITY) < MAX_RETURN_MS;
      failures.set(peerId, { atMs: nowMs, heldUntilMs: isFlapping ? nowMs + HOLD_MS.shared : 0 });
    }
    this.#reconsider(passage, peerId);
  }

  #reconsider(passage: Passage, lostId: number | undefined): void {
    if (passage.gateway?.id === lostId) this.#route(passage, undefined);
    if (!passage.gateway) this.#introduce(passage);
  }

  /** The gateway in use is kept until a better one has agreed. */
  #introduce(passage: Passage): void {
    const { control, paths } = this.#context;
    const { group, destination, users, preference } = passage;
    const best = this.#bestGateway(passage);
    this.#route(passage, best && passage.gateway);
    const { gateway } = passage;
    if (best) control.send(best, { type: 'introduce', group, destination, preference });
    if (gateway && gateway.id !== best?.id)
      control.send(gateway, { type: 'introduce', group, destination, preference });
    if (gateway || !best) paths.watch(gateway ?? destination, false);
    if (!best && this.isCutOff(passage))
      for (const { peer } of users.values()) this.#answer(peer, group, destination, false);
  }

  #answer(to: Peer, group: number, destination: Contact, accepted: boolean): void {
    this.#context.control.send(to, { type: 'introduced', group, destination: destination.id, accepted });
  }
}
