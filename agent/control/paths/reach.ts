import { NO_POLICY } from '../../forward/datagram.ts';
import {
  CHILD_TIMEOUT_MS,
  MAX_DETOURS_PER_PEER,
  PEER_MEMORY_MS,
  SOFT_STATE_MS,
  TICK_MS,
} from '../../util/constants.ts';
import type { Contact, NamedPeer, Peer } from '../../wire/contact.ts';
import { Choice, type Preference } from './choice.ts';
import { Detour } from './detour.ts';
import { type Link, Pace, WATCH_MS } from './link.ts';
import { permits, type Standing, standingIn } from './policy.ts';
import type { Services } from './services.ts';

/** Takes one from each list in turn, so that the first few differ as much as they can. */
function interleaved(lists: readonly Contact[][]): Contact[] {
  const turns = lists.flatMap((list) => list.map((contact, turn) => ({ contact, turn })));
  return turns.sort((a, b) => a.turn - b.turn).map(({ contact }) => contact);
}

/** All the paths to one peer, and whether any of them works. */
export class Reach {
  peer: Contact;
  link: Link;
  isDown = false;
  incarnation: number | undefined;
  /** The neighbour by which the peer's data has last come, if not directly. */
  relayed: { hop: number; atMs: number } | undefined;
  readonly control: Choice;
  readonly #services: Services;
  readonly #detours = new Map<string, Detour>();
  readonly #choices = new Map<number, Choice[]>();
  #watchedUntilMs = Number.NEGATIVE_INFINITY;
  #briskUntilMs = Number.NEGATIVE_INFINITY;
  #neededUntilMs = Number.NEGATIVE_INFINITY;
  #heardAtMs: number;
  /** For how long a probe has been out with no answer by any path, counted in ticks. */
  #doubtMs = 0;

  constructor(services: Services, peer: Contact) {
    this.#services = services;
    this.peer = peer;
    this.link = services.links.to(peer);
    this.#heardAtMs = services.base.nowMs;
    this.control = new Choice(services.base, this, undefined, NO_POLICY);
  }

  get size(): number {
    return 1 + this.#detours.size;
  }

  get isWatched(): boolean {
    return this.#services.base.nowMs <= this.#watchedUntilMs;
  }

  get isActive(): boolean {
    return this.#services.base.nowMs <= Math.max(this.#watchedUntilMs, this.#neededUntilMs);
  }

  get isForgotten(): boolean {
    return (
      this.#services.base.nowMs > Math.max(this.#watchedUntilMs, this.#neededUntilMs, this.#heardAtMs) + PEER_MEMORY_MS
    );
  }

  get choices(): Choice[] {
    return [...this.#choices.values()].flat();
  }

  watch(isBrisk: boolean): void {
    this.#watchedUntilMs = this.#services.base.nowMs + WATCH_MS;
    if (isBrisk) this.#briskUntilMs = this.#watchedUntilMs;
  }

  choose({ metric, policy }: Preference): Choice {
    const { base } = this.#services;
    const ofPolicy = this.#choices.get(policy) ?? [];
    const choice = ofPolicy.find((each) => each.metric === metric) ?? new Choice(base, this, metric, policy);
    if (!ofPolicy.includes(choice)) this.#choices.set(policy, [...ofPolicy, choice]);
    choice.neededUntilMs = this.#neededUntilMs = base.nowMs + SOFT_STATE_MS;
    return choice;
  }

  detoursFor(policy: number): Detour[] {
    return [...this.#detours.values().filter((detour) => detour.policy === policy)];
  }

  through(relay: NamedPeer | 'mesh', policy: number): Detour {
    const key = `${relay === 'mesh' ? relay : `${relay.id}@${relay.endpoint}`}/${policy}`;
    const detour =
      this.#detours.get(key) ?? new Detour(this.#services, () => this.link, { to: this.peer, through: relay, policy });
    if (this.#detours.size < MAX_DETOURS_PER_PEER) this.#detours.set(key, detour);
    return detour;
  }

  alongMesh(policy: number): Detour | undefined {
    return this.#services.relays.neighbors.length > 0 && this.peer.location.length > 0
      ? this.through('mesh', policy)
      : undefined;
  }

  /** The nodes that could relay: both ends' neighbours in the mesh, and those that the operator has named. */
  candidates(policy: number): Contact[] {
    const { base, links, relays } = this.#services;
    const [own, theirs] = [standingIn(base.standings, policy), standingIn(this.link.card?.standings, policy)];
    const suits = (standing: Standing | undefined): boolean =>
      permits(own, standing) && (!theirs || permits(standing, theirs));
    const mayServe = ({ id }: Contact): boolean => {
      const { standings } = links.get(id)?.card ?? {};
      return policy === NO_POLICY || !standings || suits(standingIn(standings, policy));
    };
    const near = interleaved([relays.neighbors, relays.outsiders, this.link.card?.neighbors ?? []]).filter(mayServe);
    const all = [...relays.bound.filter(({ standing }) => suits(standing)), ...near];
    const distinct = new Map(all.map((contact) => [contact.id, contact]));
    return [...distinct.values()].filter(
      ({ id }) => id !== base.self.id && id !== this.peer.id && !links.get(id)?.prober.isDown,
    );
  }

  handleRows(relay: number, row: Parameters<Detour['handleRow']>[0]): void {
    for (const detour of this.#detours.values())
      if (detour.through !== 'mesh' && detour.through.id === relay) detour.handleRow(row);
  }

  handleDetoured(): void {
    this.#heardAtMs = this.#services.base.nowMs;
  }

  handleRelayed(hop: Peer): void {
    this.relayed = { hop: hop.id, atMs: this.#services.base.nowMs };
  }

  /** Returns whether the peer was down. */
  handleAnswer(): boolean {
    const wasDown = this.isDown;
    this.#doubtMs = 0;
    this.isDown = false;
    return wasDown;
  }

  /** Acts at once on what a probe has shown. */
  reconsider(): void {
    this.control.avoidOutage();
    for (const choices of this.#choices.values()) for (const choice of choices) choice.avoidOutage();
  }

  /** Call before the links' tick. */
  keepLink(): void {
    const { base, links } = this.#services;
    this.link = links.to(this.peer);
    this.link.usedAtMs = base.nowMs;
    if (this.isActive) this.link.keepAt(this.#isBrisk ? Pace.brisk : Pace.steady, 4 * TICK_MS);
  }

  /** Returns whether the peer has just gone down. */
  handleTick(refresh: boolean): boolean {
    const { nowMs } = this.#services.base;
    const { isActive, control } = this;
    const isBrisk = this.#isBrisk;
    control.handleTick(isActive, isBrisk);
    for (const [policy, choices] of this.#choices) {
      for (const choice of choices) choice.handleTick(isActive, isBrisk);
      if (!refresh) continue;
      const needed = choices.filter(({ neededUntilMs }) => nowMs < neededUntilMs + PEER_MEMORY_MS);
      if (needed.length > 0) this.#choices.set(policy, needed);
      else this.#choices.delete(policy);
    }
    if (refresh) for (const [key, detour] of this.#detours) if (detour.isForgotten) this.#detours.delete(key);

    if (!isActive || this.isDown || !control.prober.isInDoubt) return false;
    // Its answers may wait behind a backlog that it has had no time to announce.
    const isFeeding = nowMs - this.link.neighbor.inbound.dataAtMs < TICK_MS;
    if (isFeeding && nowMs - control.prober.answeredAtMs < CHILD_TIMEOUT_MS) this.#doubtMs = 0;
    this.isDown = this.#doubtMs >= control.prober.patienceMs;
    this.#doubtMs += TICK_MS;
    return this.isDown;
  }

  get #isBrisk(): boolean {
    if (this.#services.base.nowMs <= this.#briskUntilMs) return true;
    if (!this.isWatched) return false;
    for (const choices of this.#choices.values()) if (choices.some(({ isInUse }) => isInUse)) return true;
    return false;
  }
}
