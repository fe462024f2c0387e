import { MAX_PASSAGES, SOFT_STATE_MS, SWITCH_OVERLAP_MS } from '../constants.ts';
import type { Contact, NamedPeer, Peer } from '../contact.ts';
import type { Context } from '../context.ts';
import type { MessageOf } from '../wire/messages.ts';
import { DIRECT_ROUTES, type Routes } from './routes.ts';

/** The way to one member of one group. */
export interface Passage {
  readonly group: number;
  readonly destination: Contact;
  /** The gateway that has agreed to take its frames. Without one they go directly. */
  gateway: NamedPeer | undefined;
  agreedUntilMs: number;
  neededUntilMs: number;
  /** The agents that send through this one. */
  readonly users: Map<number, { peer: Peer; untilMs: number }>;
  readonly decliningUntilMs: Map<number, number>;
}

/**
 * Chooses the next hop toward members, as soft state. A gateway is used only while it answers pings and has agreed, so one
 * that is dead, stopping or of an earlier release costs the detour through it, but not the stream.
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

  /** Opens the passage, or keeps it for some refreshes more. */
  need(group: number, destination: Contact): Passage | undefined {
    const neededUntilMs = this.#context.nowMs + SOFT_STATE_MS;
    const known = this.get(group, destination.id);
    if (known) return Object.assign(known, { destination, neededUntilMs });
    if (this.#size >= MAX_PASSAGES) return undefined;
    const passage = {
      group,
      destination,
      gateway: undefined,
      agreedUntilMs: 0,
      neededUntilMs,
      users: new Map(),
      decliningUntilMs: new Map(),
    };
    this.#byGroup.set(group, (this.#byGroup.get(group) ?? new Map()).set(destination.id, passage));
    this.#size++;
    this.#introduce(passage);
    return passage;
  }

  /** Frames would go directly, and the destination does not answer. */
  isCutOff({ gateway, destination }: Passage): boolean {
    return !gateway && this.#context.liveness.isDown(destination.id);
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

  handleIntroduce(from: Peer, { group, destination }: MessageOf<'introduce'>): void {
    const passage = this.#closesAtMs === undefined ? this.need(group, destination) : undefined;
    passage?.users.set(from.id, { peer: from, untilMs: passage.neededUntilMs });
    if (passage?.gateway?.id === from.id) passage.gateway = undefined;
    this.#answer(from, group, destination, passage !== undefined && !this.isCutOff(passage));
  }

  handleIntroduced(from: Peer, { group, destination, accepted }: MessageOf<'introduced'>): void {
    const { nowMs } = this.#context;
    const passage = this.get(group, destination);
    if (!passage) return;
    if (!accepted) {
      passage.decliningUntilMs.set(from.id, nowMs + SOFT_STATE_MS);
      return this.#reconsider(passage, from.id);
    }
    const gateway = [this.#bestGateway(passage), passage.gateway].find((each) => each?.id === from.id);
    if (gateway) Object.assign(passage, { gateway, agreedUntilMs: nowMs + SOFT_STATE_MS });
  }

  /** The peer is down or back, or it has restarted and so forgotten its passages. */
  handlePeerChange(peerId: number): void {
    for (const passage of this.#all()) this.#reconsider(passage, peerId);
  }

  refresh(): void {
    const { nowMs } = this.#context;
    for (const [group, passages] of this.#byGroup) {
      for (const [destination, passage] of passages) {
        for (const [id, { untilMs }] of passage.users) if (nowMs >= untilMs) passage.users.delete(id);
        if (nowMs >= passage.agreedUntilMs) passage.gateway = undefined;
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
  #bestGateway({ group, destination, users, decliningUntilMs }: Passage): NamedPeer | undefined {
    const { liveness, nowMs } = this.#context;
    return this.routes.nextHops(group, destination).find((gateway) => {
      if (users.has(gateway.id) || nowMs < (decliningUntilMs.get(gateway.id) ?? 0)) return false;
      liveness.watch(gateway, nowMs);
      return !liveness.isDown(gateway.id);
    });
  }

  #reconsider(passage: Passage, lostId: number): void {
    if (passage.gateway?.id === lostId) passage.gateway = undefined;
    if (!passage.gateway) this.#introduce(passage);
  }

  /** The gateway in use is kept until a better one has agreed. */
  #introduce(passage: Passage): void {
    const { control, liveness, nowMs } = this.#context;
    const { group, destination, users } = passage;
    const best = this.#bestGateway(passage);
    if (!best) passage.gateway = undefined;
    const { gateway } = passage;
    if (best) control.send(best, { type: 'introduce', group, destination });
    if (gateway && gateway.id !== best?.id) control.send(gateway, { type: 'introduce', group, destination });
    if (gateway || !best) liveness.watch(gateway ?? destination, nowMs);
    if (!best && this.isCutOff(passage))
      for (const { peer } of users.values()) this.#answer(peer, group, destination, false);
  }

  #answer(to: Peer, group: number, destination: Contact, accepted: boolean): void {
    this.#context.control.send(to, { type: 'introduced', group, destination: destination.id, accepted });
  }
}
