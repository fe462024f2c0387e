import type { CatchUp } from '../../delivery/catch-up/catch-up.ts';
import { CATCH_UP } from '../../util/constants.ts';
import { TokenBucket } from '../../util/token-bucket.ts';

/** The default of the OverlayFleet's `spec.limits.podPacketsPerSecond`. */
export const POD_PACKETS_PER_SECOND = 1_000_000;
/** The fragments of the longest datagram pass at any rate. */
const LEAST_BURST = 128;
const FLOOD_LINGER_MS = 1_000;

/** What one pod may ask of the agent. Rates are per millisecond. */
export class PodLimits {
  #catchUps: CatchUp[] = [];
  /** A second's worth may come at once, as after a stall of the agent. */
  readonly packets = new TokenBucket(POD_PACKETS_PER_SECOND / 1_000, POD_PACKETS_PER_SECOND);
  /** Microseconds of work on IGMP and MLD. */
  readonly reports = new TokenBucket(100, 20_000);
  /** Times that its joins and leaves make the node work out anew who gets what. Further changes are gathered. */
  readonly refreshes = new TokenBucket(20 / 1_000, 100);
  /** Questions of where the agent listens. The library asks ten a second while it has no connection. */
  readonly discoveries = new TokenBucket(100 / 1_000, 100);
  /** What it may put into the shared socket before it counts as a steady sender, and beyond that as a heavy one. */
  readonly quiet = new TokenBucket(50 / 1_000, 100);
  readonly moderate = new TokenBucket(10, 500);
  /** What the client library makes the agent hold: fragments that wait for the rest, and questions for the operator. */
  readonly fragments = { bytes: 0, maxBytes: 32 * 2 ** 20 };
  questions = 0;
  /** The size of `packets`. */
  burst = POD_PACKETS_PER_SECOND;
  readonly #refusals = new TokenBucket(50, 10_000);
  #floodedAtMs = Number.NEGATIVE_INFINITY;

  setPacketRate(perSecond = POD_PACKETS_PER_SECOND): void {
    this.burst = Math.max(perSecond, LEAST_BURST);
    this.packets.resize(perSecond / 1_000, this.burst);
  }

  /** Notes a packet that was read only to be refused. */
  refuse(nowMs: number): void {
    this.#refusals.spend(1, nowMs);
    if (!this.#refusals.has(nowMs)) this.#floodedAtMs = nowMs;
  }

  /** After too many of those, the pod's socket is left unread for a moment. */
  isWorthReading(nowMs: number): boolean {
    return this.#refusals.has(nowMs);
  }

  /** Whether that has happened lately. */
  isFlooding(nowMs: number): boolean {
    return nowMs - this.#floodedAtMs < FLOOD_LINGER_MS;
  }

  /** Undefined if the pod has too many, and must wait. */
  startCatchUp(start: () => CatchUp | undefined): CatchUp | undefined {
    this.#catchUps = this.#catchUps.filter(({ isOver }) => !isOver);
    const catchUp = this.#catchUps.length < CATCH_UP.maxOfPod ? start() : undefined;
    if (catchUp) this.#catchUps.push(catchUp);
    return catchUp;
  }
}
