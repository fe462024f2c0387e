import {
  DOWN_PING_INTERVAL_MS,
  LOSS_WINDOW_PINGS,
  PEER_MEMORY_MS,
  PING_INTERVAL_MS,
  PINGS_MISSED_UNTIL_DOWN,
  REFRESH_MS,
  RETRY_MS,
  TICK_MS,
} from './constants.ts';
import type { NamedPeer } from './contact.ts';
import type { ControlChannel } from './control-channel.ts';
import { FIRST_SURVEY_SERIAL } from './survey.ts';

export interface LinkQuality {
  roundTripMs: number;
  /** The share of recent pings that got no answer. */
  loss: number;
}

export interface LivenessListener {
  onDown(peer: NamedPeer): void;
  /** The peer is back after being down, or it has restarted. */
  onReturn(peerId: number): void;
}

interface Ping {
  serial: number;
  sentAtMs: number;
  answered: boolean;
}

interface Watch {
  peer: NamedPeer;
  untilMs: number;
  nextPingAtMs: number;
  missed: number;
  /** How many of those may only be on their way. */
  inFlight: number;
  incarnation?: number;
  roundTripMs?: number;
  recentMs: number[];
  pings: Ping[];
}

export const pingIntervalFor = (roundTripMs: number): number =>
  Math.min(Math.max(roundTripMs, PING_INTERVAL_MS), REFRESH_MS);

const recentRoundTrip = ({ recentMs }: Watch): number | undefined =>
  recentMs.length > 0 ? Math.min(...recentMs) : undefined;

const isDown = ({ missed, inFlight }: Watch): boolean => missed > PINGS_MISSED_UNTIL_DOWN + inFlight;

/** Knows which peers answer. One series of pings serves all the groups that depend on a peer. */
export class Liveness {
  readonly #control: ControlChannel;
  readonly #listener: LivenessListener;
  readonly #watches = new Map<number, Watch>();
  readonly #heardAtMs = new Map<number, number>();
  #serial = 0;

  constructor(control: ControlChannel, listener: LivenessListener) {
    this.#control = control;
    this.#listener = listener;
  }

  get size(): number {
    return this.#watches.size + this.#heardAtMs.size;
  }

  /** Pings the peer until a little after the next refresh. */
  watch(peer: NamedPeer, nowMs: number): void {
    const untilMs = nowMs + 1.5 * REFRESH_MS;
    const watch = this.#watches.get(peer.id);
    if (watch?.peer.endpoint === peer.endpoint) watch.untilMs = untilMs;
    else
      this.#watches.set(peer.id, {
        peer,
        untilMs,
        nextPingAtMs: nowMs,
        missed: 0,
        inFlight: this.#inFlightAtFirst(),
        recentMs: [],
        pings: [],
      });
  }

  isDown(peerId: number): boolean {
    const watch = this.#watches.get(peerId);
    return watch !== undefined && isDown(watch);
  }

  /** The least of the last few round trips: it rises with a lasting queue or a longer route, but not with one stall. */
  roundTripMs(peerId: number): number | undefined {
    const watch = this.#watches.get(peerId);
    return watch && recentRoundTrip(watch);
  }

  /** How long to wait for the peer's answer before asking again. It doubles with each try, to spare a full link. */
  retryMs(peerId: number, tries: number, expectedMs = 0): number {
    const roundTripMs = this.#watches.get(peerId)?.roundTripMs ?? expectedMs;
    return Math.min(Math.max(1.5 * roundTripMs, RETRY_MS) * 2 ** Math.max(tries - 2, 0), REFRESH_MS);
  }

  silenceMs(peerId: number, nowMs: number): number {
    return nowMs - (this.#heardAtMs.get(peerId) ?? Number.NEGATIVE_INFINITY);
  }

  quality(peerId: number): LinkQuality | undefined {
    const watch = this.#watches.get(peerId);
    if (watch?.roundTripMs === undefined) return undefined;
    // The newest pings may still be on their way.
    const settled = watch.pings.slice(0, -PINGS_MISSED_UNTIL_DOWN);
    const lost = settled.filter(({ answered }) => !answered).length;
    return { roundTripMs: watch.roundTripMs, loss: lost / Math.max(settled.length, 1) };
  }

  handleHeard(peerId: number, incarnation: number, nowMs: number): void {
    this.#heardAtMs.set(peerId, nowMs);
    const watch = this.#watches.get(peerId);
    if (!watch) return;
    const restarted = (watch.incarnation ?? incarnation) !== incarnation;
    watch.incarnation = incarnation;
    if (restarted) this.#revive(watch, true);
  }

  /** Only a pong shows that both directions work. */
  handlePong(peerId: number, serial: number, nowMs: number): void {
    const watch = this.#watches.get(peerId);
    const ping = watch?.pings.findLast((sent) => sent.serial === serial);
    if (!watch || !ping) return;
    ping.answered = true;
    const wasDown = isDown(watch);
    const sampleMs = nowMs - ping.sentAtMs;
    watch.roundTripMs = 0.875 * (watch.roundTripMs ?? sampleMs) + 0.125 * sampleMs;
    // Fewer where pings are further apart, so that the figure is not long out of date.
    watch.recentMs = [...watch.recentMs, sampleMs].slice(sampleMs > PING_INTERVAL_MS ? -2 : -4);
    watch.inFlight = Math.floor(sampleMs / REFRESH_MS);
    this.#revive(watch, wasDown);
  }

  handleTick(nowMs: number): void {
    for (const [peerId, watch] of this.#watches) {
      if (nowMs > watch.untilMs + PEER_MEMORY_MS) this.#watches.delete(peerId);
      else if (nowMs <= watch.untilMs && nowMs >= watch.nextPingAtMs) this.#ping(watch, nowMs);
    }
  }

  expire(nowMs: number): void {
    for (const [peerId, heardAtMs] of this.#heardAtMs) {
      if (nowMs - heardAtMs > PEER_MEMORY_MS) this.#heardAtMs.delete(peerId);
    }
  }

  /** A peer that has not answered yet may be a few times as far as the farthest that has. */
  #inFlightAtFirst(): number {
    const farthestMs = this.#watches.values().reduce((most, watch) => Math.max(most, recentRoundTrip(watch) ?? 0), 0);
    return Math.max(Math.floor((3 * Math.min(farthestMs, REFRESH_MS)) / PING_INTERVAL_MS) - 2, 0);
  }

  #revive(watch: Watch, returned: boolean): void {
    watch.missed = 0;
    if (returned) this.#listener.onReturn(watch.peer.id);
  }

  #ping(watch: Watch, nowMs: number): void {
    const wasDown = isDown(watch);
    this.#serial = (this.#serial + 1) % FIRST_SURVEY_SERIAL;
    this.#control.send(watch.peer, { type: 'ping', serial: this.#serial });
    watch.pings.push({ serial: this.#serial, sentAtMs: nowMs, answered: false });
    if (watch.pings.length > LOSS_WINDOW_PINGS) watch.pings.shift();
    watch.missed++;
    const intervalMs = pingIntervalFor(recentRoundTrip(watch) ?? 0);
    // Half a tick early, so that a tick that comes a little soon does not put the ping off to the next.
    watch.nextPingAtMs = nowMs + Math.max(intervalMs, isDown(watch) ? DOWN_PING_INTERVAL_MS : 0) - TICK_MS / 2;
    if (!wasDown && isDown(watch)) this.#listener.onDown(watch.peer);
  }
}
