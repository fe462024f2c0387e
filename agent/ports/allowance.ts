import { Bucket } from '../util/token-bucket.ts';

/** The default of the OverlayFleet's `spec.limits.podPacketsPerSecond`. */
export const POD_PACKETS_PER_SECOND = 1_000_000;
/** The fragments of the longest datagram pass at any rate. */
const LEAST_BURST = 128;
const FLOOD_LINGER_MS = 1_000;

/** What one pod may ask of the agent. */
export class Allowance {
  /** A second's worth may come at once, as after a stall of the agent. */
  readonly packets = new Bucket(POD_PACKETS_PER_SECOND, POD_PACKETS_PER_SECOND);
  /** Microseconds of work on IGMP and MLD. */
  readonly reports = new Bucket(100_000, 20_000);
  /** Times that its joins and leaves make the node work out anew who gets what. Further changes are gathered. */
  readonly refreshes = new Bucket(20, 100);
  /** Questions of where the agent listens. The library asks ten a second while it has no connection. */
  readonly discoveries = new Bucket(100, 100);
  /** What it may put into the shared socket before it counts as a steady sender, and beyond that as a heavy one. */
  readonly quiet = new Bucket(50, 100);
  readonly moderate = new Bucket(10_000, 500);
  /** What the client library makes the agent hold: fragments that wait for the rest, and questions for the operator. */
  readonly fragments = { bytes: 0 };
  questions = 0;
  readonly #refusals = new Bucket(50_000, 10_000);
  #floodedAtMs = Number.NEGATIVE_INFINITY;

  setPacketRate(perSecond = POD_PACKETS_PER_SECOND): void {
    this.packets.resize(perSecond, Math.max(perSecond, LEAST_BURST));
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
}
