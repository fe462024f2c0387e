import { NO_POLICY } from '../../forward/datagram.ts';
import { FRESH_MS, MAX_PEERS, PEER_MEMORY_MS, PROBE_INTERVAL_MS, REFRESH_MS } from '../../util/constants.ts';
import { retryDelayMs } from '../../util/resender.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Choice, Preference } from './choice.ts';
import type { Detour } from './detour.ts';
import type { ProbeMessage } from './links.ts';
import { Reach } from './reach.ts';
import type { Services } from './services.ts';

export interface PathsListener {
  /** No path to a watched peer answers. */
  onDown(peer: Contact): void;
  /** The peer is back after being down, or it has restarted. */
  onReturn(peerId: number, hasRestarted: boolean): void;
}

export interface EdgeQuality {
  roundTripMs: number;
  /** Of the worse direction. */
  loss: number;
  /** The neighbour by which the peer is reached, or its data comes, if not directly. */
  via: string | undefined;
}

/** Knows which peers answer, and how best to reach each. One series of probes serves all the groups that depend on a peer. */
export class Paths {
  readonly #services: Services;
  readonly #listener: PathsListener;
  readonly #reaches = new Map<number, Reach>();
  readonly #heardAtMs = new Map<number, number>();

  constructor(services: Services, listener: PathsListener) {
    this.#services = services;
    this.#listener = listener;
  }

  get size(): number {
    return this.#reaches.values().reduce((sum, { size }) => sum + size, 0);
  }

  get(peerId: number): Reach | undefined {
    return this.#reaches.get(peerId);
  }

  all(): Iterable<Reach> {
    return this.#reaches.values();
  }

  /** Probes the peer until a little after the next refresh: briskly if asked, or while data is sent to it. */
  watch(peer: Contact, isBrisk: boolean): void {
    this.#reach(peer).watch(isBrisk);
  }

  /** The result is kept up to date for some refreshes more. */
  choose(peer: Contact, preference: Preference): Choice {
    return this.#reach(peer).choose(preference);
  }

  isDown(peerId: number): boolean {
    return this.#reaches.get(peerId)?.isDown ?? false;
  }

  roundTripMs(peerId: number): number | undefined {
    return this.#reaches.get(peerId)?.control.prober.recentMs;
  }

  /** How much of a round trip to the peer may lately have been spent waiting for the two nodes' processors. */
  lagMs(peerId: number): number {
    const { base, links } = this.#services;
    return links.get(peerId)?.neighbor.lagMs ?? base.lag.recentMs(base.nowMs);
  }

  /** When a probe was last completed on the path that control messages take. */
  answeredAtMs(peerId: number): number {
    return this.#reaches.get(peerId)?.control.prober.answeredAtMs ?? Number.NEGATIVE_INFINITY;
  }

  /** How long to wait for the peer's answer before asking again. */
  retryMs(peerId: number, tries: number, expectedMs = 0): number {
    return retryDelayMs(this.#reaches.get(peerId)?.control.prober.smoothedMs ?? expectedMs, tries);
  }

  /** Whether a peer that watches this node has left out two probes. It is a guess, but comes before those who watch it know. */
  seemsSilent(peerId: number, roundTripMs: number): boolean {
    const { base, links } = this.#services;
    const spacingMs = Math.min(Math.max(roundTripMs, PROBE_INTERVAL_MS), REFRESH_MS);
    const promisedMs = Math.max(links.get(peerId)?.promisedMs ?? 0, spacingMs);
    const silenceMs = base.nowMs - (this.#heardAtMs.get(peerId) ?? Number.NEGATIVE_INFINITY);
    return silenceMs >= promisedMs + 1.5 * spacingMs + this.lagMs(peerId);
  }

  quality(peerId: number): EdgeQuality | undefined {
    const { base, links } = this.#services;
    const reach = this.#reaches.get(peerId);
    const roundTripMs = reach?.control.prober.smoothedMs;
    if (!reach || roundTripMs === undefined) return undefined;
    const { link, relayed, control, choices } = reach;
    const hop = relayed && base.nowMs - relayed.atMs < FRESH_MS ? links.get(relayed.hop) : undefined;
    const detour = choices.find(({ isInUse, detour }) => isInUse && detour)?.detour ?? control.detour;
    const loss = hop
      ? hop.inbound.loss.share
      : (detour?.quality?.share ?? Math.max(link.inbound.loss.share, link.outbound.loss.share));
    return { roundTripMs, loss, via: hop?.card?.contact.name ?? detour?.name };
  }

  /** Notes the way by which a control packet has come. Undefined if too many peers are known. */
  handleDetoured(from: Contact, hop: Peer | 'mesh', policy: number, isProbe: boolean): Detour | undefined {
    if (!this.#reaches.has(from.id) && this.#reaches.size >= MAX_PEERS) return undefined;
    const reach = this.#reach(from);
    const name = hop !== 'mesh' && (this.#services.links.get(hop.id)?.card?.contact.name ?? hop.endpoint);
    const detour = reach.through(
      hop === 'mesh' ? hop : { id: hop.id, endpoint: hop.endpoint, name: name || '' },
      policy,
    );
    reach.handleDetoured();
    // A peer that nobody here watches, such as a painter, is answered the way that it has come.
    if (!isProbe && !reach.isActive && reach.link.prober.isOut && policy === NO_POLICY) reach.control.take(detour);
    return detour;
  }

  handleHeard(peerId: number, incarnation: number): void {
    this.#heardAtMs.set(peerId, this.#services.base.nowMs);
    const reach = this.#reaches.get(peerId);
    if (!reach) return;
    const hasRestarted = (reach.incarnation ?? incarnation) !== incarnation;
    reach.incarnation = incarnation;
    if (!hasRestarted) return;
    reach.handleAnswer();
    this.#listener.onReturn(peerId, true);
  }

  /** Only a whole probe shows that both directions work. */
  handleProbe(from: Peer, message: ProbeMessage, detour: Detour | undefined): void {
    const isAnswer = this.#services.links.handleProbe(from, message, detour);
    const reach = this.#reaches.get(from.id);
    if (detour || message.type === 'card') reach?.reconsider();
    if (isAnswer && reach?.handleAnswer()) this.#listener.onReturn(from.id, false);
  }

  handleLinkTable(from: Peer, { rows }: MessageOf<'linkTable'>): void {
    for (const { id, ...row } of rows) this.#reaches.get(id)?.handleRows(from.id, row);
  }

  handleTick(refresh: boolean): void {
    const { base, links, tables } = this.#services;
    for (const [peerId, reach] of this.#reaches) {
      if (refresh && reach.isForgotten) this.#reaches.delete(peerId);
      else reach.keepLink();
    }
    links.handleTick(refresh);
    for (const reach of this.#reaches.values())
      if (reach.handleTick(refresh) && reach.isWatched) this.#listener.onDown(reach.peer);
    tables.flush();
    if (!refresh) return;
    for (const [peerId, heardAtMs] of this.#heardAtMs)
      if (base.nowMs - heardAtMs > PEER_MEMORY_MS) this.#heardAtMs.delete(peerId);
  }

  #reach(peer: Contact): Reach {
    let reach = this.#reaches.get(peer.id);
    if (reach?.peer.endpoint !== peer.endpoint) {
      reach = new Reach(this.#services, peer);
      this.#reaches.set(peer.id, reach);
    }
    if (peer.location.length > 0) reach.peer = peer;
    return reach;
  }
}
