import { CONGESTION } from '../constants.ts';
import type { Base } from '../context.ts';
import type { Samples } from '../paths/samples.ts';

interface Counts {
  sent: number;
  received: number;
}

interface Sample {
  loss: number;
  /** More was lost than the path loses by chance. */
  isLossy: boolean;
  queueMs: number;
  isQueued: boolean;
}

const SEGMENT_BYTES = 1_448;
const TCP_TIMEOUT_MS = 200;

/** What a TCP flow gets on such a path, in bytes a millisecond (RFC 5348, 3.1). */
function tcpRate(roundTripMs: number, loss: number): number {
  const timeouts = TCP_TIMEOUT_MS * 3 * Math.sqrt((3 * loss) / 8) * loss * (1 + 32 * loss ** 2);
  return SEGMENT_BYTES / (roundTripMs * Math.sqrt((2 * loss) / 3) + timeouts);
}

/**
 * Finds the rate that the path to one neighbour can carry, from the probes' counts and round trips. There is no limit until the
 * path shows congestion: loss beyond its usual, together with a queue or too much to be chance. Loss alone limits nothing, and
 * neither does delay alone unless there are layers to shed, so a lossy link and a busy processor keep their speed.
 */
export class Controller {
  /** Infinite while there is no limit. */
  bytesPerMs = Number.POSITIVE_INFINITY;
  /** Set by the shedder: all that is offered to the path, and the part of it that cannot be shed. */
  demand = { all: 0, fixed: 0 };
  /** Changes with each cut. */
  cuts = 0;
  readonly #base: Base;
  #last: (Counts & { atMs: number; bytes: number }) | undefined;
  /** The rates at which data has lately arrived. */
  #delivered: { atMs: number; bytesPerMs: number }[] = [];
  #floor = { presentMs: Number.POSITIVE_INFINITY, formerMs: Number.POSITIVE_INFINITY, untilMs: 0 };
  #usualLoss = 0;
  #recentLoss = 0;
  #strikes = 0;
  #watchfulUntilMs = 0;
  /** Loss among the frames up to `sent` is the old rate's doing. `blind` counts the cuts in a row that saw no queue. */
  #cut = { atMs: Number.NEGATIVE_INFINITY, sent: 0, blind: 0, loss: 0 };

  constructor(base: Base) {
    this.#base = base;
  }

  get isLimited(): boolean {
    return this.bytesPerMs !== Number.POSITIVE_INFINITY;
  }

  /** Probes should come as often as they can, unless they would be a load themselves. */
  get wantsFeedback(): boolean {
    return this.isLimited ? this.bytesPerMs > CONGESTION.eagerBytesPerMs : this.#base.nowMs < this.#watchfulUntilMs;
  }

  /** `counts` are the neighbour's latest echo. `outbound` is what the meter has counted by now. */
  handleFeedback(
    counts: Counts,
    outbound: { frames: number; bytes: number; dataAtMs: number },
    roundTrips: Samples,
  ): void {
    const { nowMs } = this.#base;
    const last = this.#last;
    const floorMs = this.#floorAfter(roundTrips.latest());
    const frames = counts.sent - (last?.sent ?? 0);
    const isIdle = nowMs - outbound.dataAtMs > CONGESTION.releaseMs;
    if (last && frames >= 0 && !isIdle && (frames < CONGESTION.sampleFrames || nowMs - last.atMs < CONGESTION.sampleMs))
      return;
    this.#last = { ...counts, atMs: nowMs, bytes: outbound.bytes };
    if (isIdle) this.bytesPerMs = Number.POSITIVE_INFINITY;
    if (!last || frames <= 0 || isIdle || roundTrips.size === 0) return;

    const elapsedMs = nowMs - last.atMs;
    const lost = Math.max(frames - (counts.received - last.received), 0);
    const expected = frames * this.#usualLoss;
    const queueMs = roundTrips.min(2) - floorMs;
    const isQueued = queueMs > Math.max(CONGESTION.queueMs, floorMs / 10);
    const sample = { loss: lost / frames, isLossy: lost > expected + 2 * Math.sqrt(expected), queueMs, isQueued };
    this.#recentLoss += (sample.loss - this.#recentLoss) * Math.min(elapsedMs / CONGESTION.lossMemoryMs, 1);
    this.#delivered = this.#delivered.filter(({ atMs }) => nowMs - atMs < CONGESTION.lossMemoryMs / 2);
    this.#delivered.push({ atMs: nowMs, bytesPerMs: ((outbound.bytes - last.bytes) * (1 - sample.loss)) / elapsedMs });
    if (last.sent < this.#cut.sent && nowMs - this.#cut.atMs < CONGESTION.lossMemoryMs) return;

    const roundTripMs = roundTrips.latest();
    const isHeavy = sample.isLossy && sample.loss > this.#usualLoss + CONGESTION.heavyLoss;
    const isBloated =
      this.demand.all > this.demand.fixed && queueMs > CONGESTION.longQueueMs && roundTripMs >= roundTrips.earliest(2);
    const isCongested = (sample.isLossy && isQueued) || isHeavy || isBloated;
    this.#strikes = isCongested ? this.#strikes + 1 : 0;
    if (isCongested && !this.isLimited) this.#watchfulUntilMs = nowMs + CONGESTION.lossMemoryMs / 2;
    if (this.#strikes >= (this.isLimited ? 1 : CONGESTION.strikes)) this.#reduce(sample, outbound.frames, roundTripMs);
    else if (!isCongested) this.#relax(sample, frames, elapsedMs);
  }

  /** The least round trip of the last minute or half, so that a longer route is not taken for a queue for good. */
  #floorAfter(roundTripMs: number): number {
    const { nowMs } = this.#base;
    const { presentMs, untilMs } = this.#floor;
    if (nowMs >= untilMs)
      this.#floor = {
        presentMs: Number.POSITIVE_INFINITY,
        formerMs: presentMs,
        untilMs: nowMs + CONGESTION.floorMemoryMs,
      };
    if (roundTripMs < this.#floor.presentMs) this.#floor.presentMs = roundTripMs;
    return Math.min(this.#floor.presentMs, this.#floor.formerMs);
  }

  /** Goes below what has been arriving, but no lower than keeps a fair share beside TCP flows, which fill any queue. */
  #reduce({ loss, isLossy, isQueued }: Sample, sentFrames: number, roundTripMs: number): void {
    const { nowMs } = this.#base;
    const old = this.#cut;
    const blind = isQueued ? 0 : old.blind + 1;
    // Loss that halving the rate has not lessened comes from no full link.
    if (blind > CONGESTION.blindCuts && this.#recentLoss > 0.6 * old.loss) {
      this.#usualLoss = this.#recentLoss;
      this.#cut = { ...old, blind: 0 };
      this.#strikes = 0;
      this.bytesPerMs = Number.POSITIVE_INFINITY;
      return;
    }
    const delivered = Math.max(...this.#delivered.map(({ bytesPerMs }) => bytesPerMs));
    const share =
      CONGESTION.tcpShare * tcpRate(roundTripMs, Math.max(this.#recentLoss - this.#usualLoss, loss / 4, 0.001));
    const least = Math.min(isLossy ? share : 1.1 * this.demand.fixed, this.bytesPerMs, delivered * (isLossy ? 1 : 2));
    this.bytesPerMs = Math.max(CONGESTION.cut * Math.min(this.bytesPerMs, delivered), least, CONGESTION.minBytesPerMs);
    const draining = (roundTripMs * this.bytesPerMs) / SEGMENT_BYTES;
    this.#cut = { atMs: nowMs, sent: (sentFrames >>> 0) + draining, blind, loss: blind <= 1 ? loss : old.loss };
    this.cuts++;
  }

  /** Growth by the square root lets a slow flow gain on a fast one, and it quickens for as long as nothing goes wrong. */
  #relax({ loss, isQueued }: Sample, frames: number, elapsedMs: number): void {
    const calmMs = this.#base.nowMs - this.#cut.atMs;
    if (!isQueued && calmMs > CONGESTION.lossMemoryMs)
      this.#usualLoss += (loss - this.#usualLoss) * Math.min(frames / 400, 0.5);
    if (!this.isLimited) return;
    if (calmMs > CONGESTION.lossMemoryMs) this.#cut.blind = 0;
    const perSecond = CONGESTION.growth * Math.sqrt(this.bytesPerMs) * (1 + calmMs / 1_000);
    this.bytesPerMs += (perSecond * Math.min(elapsedMs, 500)) / 1_000;
    if (calmMs > CONGESTION.releaseMs && this.bytesPerMs > 2 * this.demand.all)
      this.bytesPerMs = Number.POSITIVE_INFINITY;
  }
}
