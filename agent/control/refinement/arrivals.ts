import { keepNewest } from '../../util/collections.ts';
import { SAMPLES_PER_SECOND } from '../../util/constants.ts';

export interface ArrivalSample {
  stream: number;
  sequence: number;
  atMs: number;
}

/** How far a candidate is ahead, averaged over the streams by their rates. Both are NaN while there is nothing to compare. */
export interface Lead {
  samples: number;
  /** What four in five samples show, and what the best does. */
  assuredMs: number;
  hopedMs: number;
}

export const REMEMBERED_SAMPLES = 16 * SAMPLES_PER_SECOND;

/**
 * When the latest sampled frames came from the parent. Samples go directly, so where frames pass through zone gateways every
 * candidate would seem to lead by the detour. There the parent sends samples too, and the earlier of the two counts.
 */
export class Arrivals {
  viaGateway = false;
  readonly #times = new Map<string, { frame?: number; sample?: number }>();

  get size(): number {
    return this.#times.size;
  }

  note(what: 'frame' | 'sample', { stream, sequence, atMs }: ArrivalSample): void {
    const key = `${stream}/${sequence}`;
    this.#times.set(key, { ...this.#times.get(key), [what]: atMs });
    keepNewest(this.#times, REMEMBERED_SAMPLES);
  }

  leadOf(samples: ArrivalSample[]): Lead {
    const leads = samples.flatMap(({ stream, sequence, atMs }) => {
      const { frame, sample = this.viaGateway ? undefined : frame } = this.#times.get(`${stream}/${sequence}`) ?? {};
      return frame === undefined || sample === undefined ? [] : [{ stream, leadMs: Math.min(frame, sample) - atMs }];
    });
    const byStream = [...Map.groupBy(leads, ({ stream }) => stream).values()].map((ofStream) =>
      ofStream.map(({ leadMs }) => leadMs).sort((a, b) => a - b),
    );
    // Every stream is sampled at the same interval of frames.
    const mean = (leadOf: (sorted: number[]) => number | undefined): number =>
      byStream.reduce((sum, sorted) => sum + sorted.length * (leadOf(sorted) as number), 0) / leads.length;
    return {
      samples: leads.length,
      assuredMs: mean((sorted) => sorted[Math.floor(sorted.length / 5)]),
      hopedMs: mean((sorted) => sorted.at(-1)),
    };
  }
}
