import {
  DOWN_MS,
  DOWN_PROBE_INTERVAL_MS,
  LAG,
  LATENCY_ALPHA,
  MAX_DOWN_PROBE_INTERVAL_MS,
  OUTAGE_PROBES,
  PROBE_INTERVAL_MS,
  REFRESH_MS,
  RETRY_MS,
  ROUND_TRIP_SAMPLES,
  TICK_MS,
} from '../../util/constants.ts';
import { Samples } from '../../util/samples.ts';
import type { ControlContext } from './context.ts';

const REMEMBERED_PROBES = 16;
/** Pings are numbered below this. The survey's go out with it added. */
export const PROBE_SERIALS = 0x8000;

/** What the processors along a path do to its probes. */
export interface ProcessingDelay {
  /** How long a ping may wait for other nodes. */
  lagMs(): number;
  /** A socket at one end is overflowing, which loses probes, while other frames show that the far end is there. */
  isOverloaded(): boolean;
}

/**
 * RON's probe on one path: a ping, a pong and an ack give each end a round trip. It says when a ping is due, and what the
 * answers show. Loss is counted in probes and not in time, so that a stall of our own never condemns a peer.
 */
export class Prober {
  readonly roundTrips = new Samples(ROUND_TRIP_SAMPLES);
  /** The least of the last few round trips: it rises with a lasting queue or a longer route, but not with one stall. */
  recentMs: number | undefined;
  /** When a probe was last completed, whichever end began it. */
  answeredAtMs = Number.NEGATIVE_INFINITY;
  /** Probes in a row whose time has run out. */
  lost = 0;
  readonly #context: ControlContext;
  readonly #delay: ProcessingDelay;
  #expectedMs: number;
  #pings: { serial: number; atMs: number }[] = [];
  #pongs: { serial: number; atMs: number }[] = [];
  #serial: number;
  #startedAtMs = Number.NEGATIVE_INFINITY;
  #failedAtMs = 0;
  #isAwaiting = false;
  #jitter = 1;

  /** `expectedMs` stands in for the round trip until there is one. */
  constructor(
    context: ControlContext,
    expectedMs: number,
    delay: ProcessingDelay = { lagMs: () => 0, isOverloaded: () => false },
  ) {
    this.#delay = delay;
    this.#context = context;
    this.#expectedMs = expectedMs;
    this.#serial = Math.floor(context.random() * PROBE_SERIALS);
  }

  get smoothedMs(): number | undefined {
    return this.roundTrips.size > 0 ? this.roundTrips.ewma(LATENCY_ALPHA) : undefined;
  }

  get timeoutMs(): number {
    return Math.min(Math.max(1.25 * (this.recentMs ?? this.#expectedMs) + this.#delay.lagMs(), RETRY_MS), REFRESH_MS);
  }

  /** How long the peer may leave probes unanswered before it counts as down, which a busy processor does not reach. */
  get patienceMs(): number {
    return Math.max(DOWN_MS, OUTAGE_PROBES * this.timeoutMs) + this.#inFlight * REFRESH_MS;
  }

  /** A ping is on its way, or the last was lost. */
  get isInDoubt(): boolean {
    return (this.#isAwaiting || this.lost > 0) && !this.#isExcused;
  }

  /** It is time to look for another path. */
  get isDegraded(): boolean {
    return this.lost * this.timeoutMs >= 2 * RETRY_MS + this.#inFlight * REFRESH_MS;
  }

  /** Reason enough to take another path that answers. */
  get isOut(): boolean {
    return this.lost >= OUTAGE_PROBES + this.#inFlight;
  }

  get isDown(): boolean {
    return this.lost * this.timeoutMs >= this.patienceMs;
  }

  get #isExcused(): boolean {
    return this.#delay.isOverloaded() && this.#context.nowMs - this.answeredAtMs < LAG.patienceMs;
  }

  get #inFlight(): number {
    return Math.floor((this.recentMs ?? 0) / REFRESH_MS);
  }

  /** A lost probe is followed by another at once, until the peer is down. `heardAtMs` is when traffic last came. */
  isDue(intervalMs: number, heardAtMs = Number.NEGATIVE_INFINITY): boolean {
    // Half a tick early, so that a tick that comes a little soon does not put the ping off to the next.
    const sinceMs = this.#context.nowMs + TICK_MS / 2 - this.#startedAtMs;
    if (this.#isAwaiting && sinceMs < this.timeoutMs) return false;
    if (this.#isAwaiting && !this.#isExcused && this.lost++ === 0) this.#failedAtMs = this.#context.nowMs;
    this.#isAwaiting = false;
    if (this.lost > 0) return sinceMs >= this.#retryMs(intervalMs);
    const spacingMs = this.#jitter * this.spacingFor(intervalMs);
    // Traffic stands in for every other ping, and one is due as soon as it stops.
    const isFlowing = this.#context.nowMs - heardAtMs < spacingMs / 2;
    return sinceMs >= (isFlowing ? 2 * spacingMs : spacingMs);
  }

  /** On a long path, pings are no less than a round trip apart. */
  spacingFor(intervalMs: number): number {
    return Math.max(intervalMs, Math.min(this.recentMs ?? PROBE_INTERVAL_MS, REFRESH_MS));
  }

  /** Returns the ping's serial. */
  ping(): number {
    this.#serial = (this.#serial + 1) % PROBE_SERIALS;
    this.#pings = [...this.#pings, { serial: this.#serial, atMs: this.#context.nowMs }].slice(-REMEMBERED_PROBES);
    this.#restart();
    this.#isAwaiting = true;
    return this.#serial;
  }

  handlePing(serial: number): void {
    this.#pongs = [...this.#pongs, { serial, atMs: this.#context.nowMs }].slice(-REMEMBERED_PROBES);
  }

  /** Returns whether it answers a ping. */
  handlePong(serial: number): boolean {
    const index = this.#pings.findIndex((ping) => ping.serial === serial);
    return this.#complete(this.#pings.splice(0, index + 1).at(-1)?.atMs);
  }

  /** The other end's probe has done what one of ours would, so ours is put off. */
  handleAck(serial: number): boolean {
    const index = this.#pongs.findIndex((pong) => pong.serial === serial);
    const isAnswer = this.#complete(this.#pongs.splice(0, index + 1).at(-1)?.atMs);
    if (isAnswer) this.#restart();
    return isAnswer;
  }

  /** The other end has lost its probes, and a round trip that fails for the one fails for both. */
  presumeOut(): void {
    if (this.#context.nowMs - this.answeredAtMs <= this.timeoutMs) return;
    if (this.lost === 0) this.#failedAtMs = this.#context.nowMs;
    this.lost = Math.max(this.lost, OUTAGE_PROBES + this.#inFlight);
  }

  /** The peer may be silent because the probes of all who miss it fill its link, so they become ever rarer. */
  #retryMs(intervalMs: number): number {
    const queuedMs = this.#inFlight > 0 ? (this.recentMs as number) / 2 : 0;
    const downMs = Math.max(intervalMs, DOWN_PROBE_INTERVAL_MS, (this.#context.nowMs - this.#failedAtMs) / 5);
    return Math.min(Math.max(queuedMs, this.isDown ? downMs : 0), Math.max(MAX_DOWN_PROBE_INTERVAL_MS, intervalMs));
  }

  #restart(): void {
    this.#startedAtMs = this.#context.nowMs;
    this.#jitter = 1 - this.#context.random() / 4;
  }

  #complete(sentAtMs: number | undefined): boolean {
    if (sentAtMs === undefined) return false;
    const sampleMs = this.#context.nowMs - sentAtMs;
    this.roundTrips.add(sampleMs);
    // Fewer where probes are further apart, so that the figure is not long out of date.
    this.recentMs = this.roundTrips.min(sampleMs > PROBE_INTERVAL_MS ? 2 : 4);
    this.answeredAtMs = this.#context.nowMs;
    this.lost = 0;
    this.#isAwaiting = false;
    return true;
  }
}
