import {
  type Channels,
  channelsIn,
  countWithin,
  hasChannel,
  mergeChannels,
  runsOf,
} from '../../forward/filter/channels.ts';
import { AGGREGATION } from '../../util/constants.ts';

/**
 * Radoslavov's leaky aggregation, for what a node asks of one neighbour. The holes between the wanted channels are filled in order
 * of increasing rate, for as long as what leaks through them is within the budget. A channel's rate is known only once it has been
 * let through. Until then it is presumed to be that of the average wanted one, so each round explores as much as the budget allows.
 */
export class Aggregator {
  readonly #size: number;
  /** By channel: what has come since the last round, and the estimate of its bytes for a round. */
  #counts = new Map<number, { frames: number; bytes: number }>();
  readonly #rates = new Map<number, number>();
  /** What has been asked for all through this round, what is now, and what has ever been measured. */
  #measuring: Channels = [];
  #asked: Channels = [];
  #explored: Channels = [];
  #wanted: Channels = [];
  /** The share that may leak by the estimates. Those of the holes that are filled err low, so it follows what does leak. */
  #allowance: number = AGGREGATION.targetLeak;

  constructor(rangeBits: number) {
    this.#size = 2 ** rangeBits;
  }

  count(channel: number, bytes: number): void {
    const count = this.#counts.get(channel) ?? { frames: 0, bytes: 0 };
    if (count.frames++ === 0 && this.#counts.size < AGGREGATION.maxRates) this.#counts.set(channel, count);
    count.bytes += bytes;
  }

  /** As in the thesis an estimate rises at once, but not for a stray frame of a quiet channel. That of one which is shut out hardly falls. */
  endRound(): void {
    for (const [channel, old] of this.#rates) {
      const rate = old * (hasChannel(this.#measuring, channel) ? AGGREGATION.memory : AGGREGATION.shutOutMemory);
      if (rate < 0.1) this.#rates.delete(channel);
      else this.#rates.set(channel, rate);
    }
    const total = { wanted: 0, leaked: 0 };
    for (const [channel, { frames, bytes }] of this.#counts) {
      total[hasChannel(this.#wanted, channel) ? 'wanted' : 'leaked'] += bytes;
      const rate = Math.max(
        frames >= AGGREGATION.burstFrames ? bytes : 0,
        (this.#rates.get(channel) ?? 0) + (1 - AGGREGATION.memory) * bytes,
      );
      if (this.#rates.size < AGGREGATION.maxRates || this.#rates.has(channel)) this.#rates.set(channel, rate);
    }
    const excess = total.wanted > 0 ? total.leaked / total.wanted - AGGREGATION.targetLeak : 0;
    this.#allowance = Math.min(Math.max(this.#allowance - excess / 4, 0), AGGREGATION.targetLeak);
    this.#counts = new Map();
    this.#explored = mergeChannels(this.#explored, this.#measuring);
    this.#measuring = this.#asked;
  }

  /** Returns what to ask for, which includes all that is wanted. */
  widen(wanted: Channels): Channels {
    const isFew = wanted.length <= 2 * AGGREGATION.exactRuns || this.#rates.size >= AGGREGATION.maxRates;
    this.#wanted = wanted;
    this.#asked = isFew ? wanted : this.#fillHoles(wanted);
    return this.#asked;
  }

  #fillHoles(wanted: Channels): Channels {
    const holes = [...runsOf([0, ...wanted, this.#size])].map((run) => ({ run, rate: 0 }));
    let [wantedRate, index] = [0, 0];
    for (const [channel, rate] of [...this.#rates].sort((a, b) => a[0] - b[0])) {
      while ((holes[index]?.run[1] ?? Number.POSITIVE_INFINITY) <= channel) index++;
      const hole = holes[index];
      if (hole && hole.run[0] <= channel) hole.rate += rate;
      else wantedRate += rate;
    }
    const presumed = Math.max(wantedRate, 1) / countWithin(wanted, 0, this.#size);
    for (const hole of holes)
      hole.rate += presumed * (hole.run[1] - hole.run[0] - countWithin(this.#explored, ...hole.run));
    let budget = this.#allowance * wantedRate;
    const filled = holes
      .sort((a, b) => a.rate - b.rate)
      .filter(({ run: [first, end], rate }) => {
        budget -= rate;
        return budget >= 0 && first < end;
      });
    return channelsIn([...runsOf(wanted), ...filled.map(({ run }) => run)]);
  }
}
