import { termsOf } from '../../control/settings.ts';
import { isReliable } from '../../forward/terms.ts';
import type { EdgeHost } from '../pod-edge.ts';
import type { EdgeGroup } from './rights.ts';

const INTERVAL_MS = { layerShed: 10_000, gap: 1_000 };

/** Counts and announces what happens to a group's layers, and not too often. */
export class LayerNews {
  readonly #host: EdgeHost;
  readonly #announcedAtMs = new WeakMap<object, Map<string, number>>();

  constructor(host: EdgeHost) {
    this.#host = host;
  }

  announceShed(group: EdgeGroup, layer: number, cause: 'maxRate' | 'congestion'): void {
    if (this.#isDue(group, `${cause} ${layer}`, INTERVAL_MS.layerShed))
      this.#host.announce({ type: 'layerShed', ...aboutLayer(group, layer), cause });
  }

  announceGap(group: EdgeGroup, layer: number, missed: number | undefined): void {
    const isGuaranteed = isReliable(termsOf(group.config), layer);
    this.#host.counters.gaps[isGuaranteed ? 'guaranteed' : 'other']++;
    if (!isGuaranteed) return;
    group.gaps.count++;
    group.gaps.lastAtMs = this.#host.nowMs;
    if (this.#isDue(group, `gap ${layer}`, INTERVAL_MS.gap))
      this.#host.announce({ type: 'gap', ...aboutLayer(group, layer), missed });
  }

  #isDue({ layers }: EdgeGroup, subject: string, intervalMs: number): boolean {
    const times = this.#announcedAtMs.get(layers) ?? new Map<string, number>();
    if (this.#host.nowMs - (times.get(subject) ?? Number.NEGATIVE_INFINITY) < intervalMs) return false;
    this.#announcedAtMs.set(layers, times.set(subject, this.#host.nowMs));
    return true;
  }
}

function aboutLayer({ config }: EdgeGroup, layer: number): { namespace: string; group: string; layer: string } {
  return { namespace: config.namespace, group: config.name, layer: config.layers[layer]?.name ?? 'default' };
}
