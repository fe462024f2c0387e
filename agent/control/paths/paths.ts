/** This folder probes neighbours, writes the neighbour table, and selects the direct path or a detour to each peer, as RON does. */
import { NO_POLICY } from '../../forward/traffic.ts';
import { FRESH_MS, MAX_PEERS, PEER_MEMORY_MS, PROBE_INTERVAL_MS, REFRESH_MS } from '../../util/constants.ts';
import { retryDelayMs } from '../../util/resender.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Detour } from './detour.ts';
import { WATCH_MS } from './link.ts';
import type { ProbeMessage } from './links.ts';
import { UNMEASURED } from './metrics.ts';
import type { PathContext } from './path-context.ts';
import { PeerPaths } from './peer-paths.ts';
import type { Preference, SelectedPath } from './selected-path.ts';

export interface PathsListener {
  /** No path to a watched peer answers. */
  onDown(peer: Contact): void;
  /** A peer that is watched closely has been silent for a moment. */
  onSuspect(peerId: number): void;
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
  /** How often a peer has become suspect. */
  suspicions = 0;
  readonly #services: PathContext;
  readonly #listener: PathsListener;
  readonly #byPeer = new Map<number, PeerPaths>();
  readonly #heardAtMs = new Map<number, number>();

  constructor(services: PathContext, listener: PathsListener) {
    this.#services = services;
    this.#listener = listener;
  }

  get size(): number {
    return this.#byPeer.values().reduce((sum, { size }) => sum + size, 0);
  }

  get(peerId: number): PeerPaths | undefined {
    return this.#byPeer.get(peerId);
  }

  all(): Iterable<PeerPaths> {
    return this.#byPeer.values();
  }

  /** Probes the peer until a little after the next refresh: quickly if asked, or while data is sent to it. */
  watch(peer: Contact, isFast: boolean): void {
    this.#peerPaths(peer).watch(isFast);
  }

  /** For a peer on which a busy stream depends, for as long as `watch`. */
  watchClosely(peer: Contact): void {
    this.#peerPaths(peer).silence.keepUntil(this.#services.context.nowMs + WATCH_MS);
  }

  /** The peer is suspect, or its last probe was lost. */
  isInDoubt(peerId: number): boolean {
    const { silence, control } = this.#byPeer.get(peerId) ?? {};
    return silence?.isSuspect || (control?.prober.lost ?? 0) > 0;
  }

  /** The result is kept up to date for some refreshes more. */
  select(peer: Contact, preference: Preference): SelectedPath {
    return this.#peerPaths(peer).select(preference);
  }

  isDown(peerId: number): boolean {
    return this.#byPeer.get(peerId)?.isDown ?? false;
  }

  roundTripMs(peerId: number): number | undefined {
    return this.#byPeer.get(peerId)?.control.prober.recentMs;
  }

  /** How much of a round trip to the peer may lately have been spent waiting for the two nodes' processors. */
  lagMs(peerId: number): number {
    const { context, links } = this.#services;
    return links.get(peerId)?.neighbor.lagMs ?? context.lag.recentMs(context.nowMs);
  }

  /** When a probe was last completed on the path that control messages take. */
  answeredAtMs(peerId: number): number {
    return this.#byPeer.get(peerId)?.control.prober.answeredAtMs ?? Number.NEGATIVE_INFINITY;
  }

  /** How long to wait for the peer's answer before asking again. */
  retryMs(peerId: number, tries: number, expectedMs = 0): number {
    return retryDelayMs(this.#byPeer.get(peerId)?.control.prober.smoothedMs ?? expectedMs, tries);
  }

  /** Whether a peer that watches this node has left out two probes. It is a guess, but comes before those who watch it know. */
  seemsSilent(peerId: number, roundTripMs: number): boolean {
    const { context, links } = this.#services;
    const spacingMs = Math.min(Math.max(roundTripMs, PROBE_INTERVAL_MS), REFRESH_MS);
    const promisedMs = Math.max(links.get(peerId)?.promisedMs ?? 0, spacingMs);
    const silenceMs = context.nowMs - (this.#heardAtMs.get(peerId) ?? Number.NEGATIVE_INFINITY);
    return silenceMs >= promisedMs + 1.5 * spacingMs + this.lagMs(peerId);
  }

  quality(peerId: number): EdgeQuality | undefined {
    const { context, links } = this.#services;
    const peerPaths = this.#byPeer.get(peerId);
    const roundTripMs = peerPaths?.control.prober.smoothedMs;
    if (!peerPaths || roundTripMs === undefined) return undefined;
    const { link, relayed, control, selectedPaths } = peerPaths;
    const hop = relayed && context.nowMs - relayed.atMs < FRESH_MS ? links.get(relayed.hop) : undefined;
    const detour = selectedPaths.find(({ isInUse, detour }) => isInUse && detour)?.detour ?? control.detour;
    const loss = hop
      ? hop.inbound.loss.share
      : (detour?.quality?.share ?? Math.max(link.inbound.loss.share, link.outbound.loss.share));
    return { roundTripMs, loss, via: hop?.hello?.contact.name ?? detour?.name };
  }

  /** Notes the way by which a control packet has come. Undefined if too many peers are known. */
  handleDetoured(from: Contact, hop: Peer | 'mesh', policy: number, isProbe: boolean): Detour | undefined {
    if (!this.#byPeer.has(from.id) && this.#byPeer.size >= MAX_PEERS) return undefined;
    const peerPaths = this.#peerPaths(from);
    const name = hop !== 'mesh' && (this.#services.links.get(hop.id)?.hello?.contact.name ?? hop.endpoint);
    const detour = peerPaths.through(
      hop === 'mesh' ? hop : { id: hop.id, endpoint: hop.endpoint, name: name || '' },
      policy,
    );
    peerPaths.handleDetoured();
    // A peer that nobody here watches, such as a painter, is answered the way that it has come.
    if (!isProbe && !peerPaths.isActive && peerPaths.link.prober.isOut && policy === NO_POLICY)
      peerPaths.control.take(detour);
    return detour;
  }

  handleHeard(peerId: number, incarnation: number): void {
    this.#heardAtMs.set(peerId, this.#services.context.nowMs);
    const peerPaths = this.#byPeer.get(peerId);
    if (!peerPaths) return;
    const hasRestarted = (peerPaths.incarnation ?? incarnation) !== incarnation;
    peerPaths.incarnation = incarnation;
    if (!hasRestarted) return;
    peerPaths.handleAnswer();
    this.#listener.onReturn(peerId, true);
  }

  /** Only a whole probe shows that both directions work. */
  handleProbe(from: Peer, message: ProbeMessage, detour: Detour | undefined): void {
    const isAnswer = this.#services.links.handleProbe(from, message, detour);
    const peerPaths = this.#byPeer.get(from.id);
    if (detour || message.type === 'hello') peerPaths?.reconsider();
    if (isAnswer && peerPaths?.handleAnswer()) this.#listener.onReturn(from.id, false);
  }

  handleLinkTable(from: Peer, { rows, rooms = [] }: MessageOf<'linkTable'>): void {
    for (const { id, ...row } of rows)
      this.#byPeer.get(id)?.handleRows(from.id, { ...row, room: rooms.find((room) => room.id === id) ?? UNMEASURED });
  }

  handleTick(refresh: boolean): void {
    const { context, links, tables } = this.#services;
    for (const [peerId, peerPaths] of this.#byPeer) {
      if (refresh && peerPaths.isForgotten) this.#byPeer.delete(peerId);
      else peerPaths.keepLink();
    }
    links.handleTick(refresh);
    for (const [peerId, peerPaths] of this.#byPeer) {
      if (peerPaths.handleTick(refresh) && peerPaths.isWatched) this.#listener.onDown(peerPaths.peer);
      if (!peerPaths.reviewSilence(this.#heardAtMs.get(peerId) ?? 0)) continue;
      this.suspicions++;
      this.#listener.onSuspect(peerId);
    }
    tables.flush();
    if (!refresh) return;
    for (const [peerId, heardAtMs] of this.#heardAtMs)
      if (context.nowMs - heardAtMs > PEER_MEMORY_MS) this.#heardAtMs.delete(peerId);
  }

  #peerPaths(peer: Contact): PeerPaths {
    let peerPaths = this.#byPeer.get(peer.id);
    if (peerPaths?.peer.endpoint !== peer.endpoint) {
      peerPaths = new PeerPaths(this.#services, peer);
      this.#byPeer.set(peer.id, peerPaths);
    }
    if (peer.location.length > 0) peerPaths.peer = peer;
    return peerPaths;
  }
}
