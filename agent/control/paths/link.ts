import { NO_LAG } from '../../delivery/congestion/lag.ts';
import {
  CONGESTION,
  IDLE_PROBE_INTERVAL_MS,
  INTERFACE_IDLE_MS,
  MESH_PROBE_INTERVAL_MS,
  PROBE_INTERVAL_MS,
  REFRESH_MS,
  RETRY_MS,
  TICK_MS,
} from '../../util/constants.ts';
import type { Card, Gauge, MessageOf, StatedLag } from '../../wire/messages.ts';
import type { Base } from './context.ts';
import { LossWindow } from './loss-window.ts';
import type { Quality } from './metrics.ts';
import type { Interface } from './neighbors.ts';
import { Prober } from './prober.ts';

/** How often a path is probed: while it is congested, while data depends on it, while an idle tree does, and in the mesh. */
export const Pace = { eager: 0, brisk: 1, steady: 2, slow: 3 } as const;
export type Pace = (typeof Pace)[keyof typeof Pace];
export const INTERVALS_MS = [TICK_MS, PROBE_INTERVAL_MS, IDLE_PROBE_INTERVAL_MS, MESH_PROBE_INTERVAL_MS] as const;

/** A wish to have a path probed lasts until a little after the next refresh. */
export const WATCH_MS = 1.5 * REFRESH_MS;

/** What is known of the direct path to one neighbour. */
export class Link {
  readonly neighbor: Interface;
  readonly prober: Prober;
  readonly inbound = new LossWindow();
  readonly outbound = new LossWindow();
  /** Undefined until it has come. */
  card: Card | undefined;
  /** The longest that the neighbour means to leave between its probes. */
  promisedMs = PROBE_INTERVAL_MS;
  usedAtMs: number;
  readonly #base: Base;
  readonly #untilMs = INTERVALS_MS.map(() => Number.NEGATIVE_INFINITY);
  #isHeard = false;
  #talliedBytes = 0;
  #warned = { lagMs: 0, atMs: Number.NEGATIVE_INFINITY };
  #cardSent = { atMs: Number.NEGATIVE_INFINITY, times: 0 };

  constructor(base: Base, neighbor: Interface, expectedMs: number) {
    this.#base = base;
    this.neighbor = neighbor;
    this.prober = new Prober(base, expectedMs, {
      lagMs: () => neighbor.lag.worstMs,
      isSwamped: () => neighbor.isSwamped && base.nowMs - neighbor.inbound.atMs < REFRESH_MS,
    });
    this.usedAtMs = base.nowMs;
  }

  /** Undefined while nobody here wants it probed. */
  get intervalMs(): number | undefined {
    return INTERVALS_MS[this.#untilMs.findIndex((untilMs) => this.#base.nowMs <= untilMs)];
  }

  /** Probes fail also when only the way back is cut, or by chance on a lossy path. The neighbour then says, by a detour, that it still hears this node. */
  get carriesOutward(): boolean {
    return (
      !this.prober.isOut || this.neighbor.controller.isCrowded || (this.#isHeard && this.outbound.loss.share < 0.5)
    );
  }

  /** Toward the neighbour. Undefined before its first answer. */
  get quality(): Quality | undefined {
    const { smoothedMs } = this.prober;
    return smoothedMs === undefined ? undefined : { roundTripMs: smoothedMs, ...this.outbound.loss };
  }

  keepAt(pace: Pace, forMs = WATCH_MS): void {
    const { nowMs } = this.#base;
    this.#untilMs[pace] = Math.max(this.#untilMs[pace] as number, nowMs + forMs);
    this.usedAtMs = nowMs;
  }

  /** For a probe that is about to be sent. */
  report(): { gauge: Gauge; lag: StatedLag } {
    const { neighbor, prober, intervalMs = MESH_PROBE_INTERVAL_MS } = this;
    const { nowMs } = this.#base;
    const isFlowing = intervalMs <= PROBE_INTERVAL_MS && nowMs - neighbor.inbound.dataAtMs < REFRESH_MS;
    const gauge = {
      sent: (neighbor.outbound.frames + 1) >>> 0,
      echo: this.inbound.latest,
      card: this.card?.digest ?? 0,
      promisedTicks: Math.ceil(
        ((isFlowing ? 2 : 1) * prober.spacingFor(Math.max(intervalMs, PROBE_INTERVAL_MS))) / TICK_MS,
      ),
      isOut: prober.isOut,
      hears: nowMs - neighbor.inbound.atMs < 2 * prober.timeoutMs,
    };
    return { gauge, lag: this.#base.lag.stated(nowMs) };
  }

  /** Whether to send the neighbour a card that it lacks. Behind a long queue, it asks again while many are on their way. */
  takesCard(): boolean {
    const { nowMs } = this.#base;
    const { atMs, times } = this.#cardSent;
    if (times >= 2 && nowMs - atMs < Math.min(PROBE_INTERVAL_MS * 2 ** times, MESH_PROBE_INTERVAL_MS)) return false;
    this.#cardSent = { atMs: nowMs, times: nowMs - atMs < INTERFACE_IDLE_MS ? times + 1 : 1 };
    return true;
  }

  /** Call when a probe has been completed. */
  judgeRate(): void {
    const { controller } = this.neighbor;
    controller.handleProbe(this.outbound.latest, this.prober.roundTrips);
    if (controller.wantsProbes) this.keepAt(Pace.eager, REFRESH_MS / 2);
  }

  /** Call on each tick. Returns a tally if enough data has come for one. */
  takeTally(): MessageOf<'tally'> | undefined {
    const { bytes, atMs, dataAtMs } = this.neighbor.inbound;
    const { nowMs } = this.#base;
    if (bytes - this.#talliedBytes < CONGESTION.tallyBytes || nowMs - dataAtMs > TICK_MS) return undefined;
    this.#talliedBytes = bytes;
    // Not the present time: after a stall, frames that have arrived since may still be unread.
    return { type: 'tally', bytes: bytes >>> 0, timeMs: atMs >>> 0, lag: this.#base.lag.stated(nowMs) };
  }

  /** Call on each tick. While this node lags, returns a warning twice a second, and whenever the lag has doubled. */
  takeWarning(lagMs: number): MessageOf<'busy'> | undefined {
    const { lag, nowMs } = this.#base;
    const isKnown = lagMs < 2 * this.#warned.lagMs && nowMs - this.#warned.atMs < REFRESH_MS / 2;
    if (lagMs < RETRY_MS || isKnown || !this.card) return undefined;
    this.#warned = { lagMs, atMs: nowMs };
    return { type: 'busy', lag: lag.stated(nowMs) };
  }

  handleTally(tally: MessageOf<'tally'>): void {
    this.handleLag(tally.lag);
    this.neighbor.controller.handleTally(tally);
  }

  /** An agent of the release 9a909bb states none, and knows no MTU probes. */
  handleLag(lag: StatedLag | undefined): void {
    this.neighbor.lag = lag ?? NO_LAG;
    this.neighbor.mtu.setSupported(lag !== undefined);
  }

  handleGauge({ sent, echo, promisedTicks, isOut, hears }: Gauge, cameDirectly: boolean): void {
    this.usedAtMs = this.#base.nowMs;
    const before = this.outbound.latest;
    if (echo.sent <= this.neighbor.outbound.frames >>> 0) this.outbound.add(echo.sent, echo.received);
    const after = this.outbound.latest;
    const covered = after.sent - before.sent;
    if (covered > 0) this.neighbor.mtu.handleLosses(covered - (after.received - before.received), covered);
    if (cameDirectly) this.inbound.add(sent, this.neighbor.inbound.frames >>> 0);
    else if (isOut) this.prober.presumeOut();
    this.promisedMs = promisedTicks * TICK_MS;
    this.#isHeard = hears;
  }
}
