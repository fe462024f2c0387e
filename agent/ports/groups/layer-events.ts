import { qosOf } from '../../control/settings.ts';
import { isReliable } from '../../forward/qos.ts';
import type { PortHost } from '../io/host.ts';
import type { GroupEntry } from './group-table.ts';

const INTERVAL_MS = { layerShed: 10_000, gap: 1_000 };

/** Counts and announces what happens to a group's layers, and not too often. */
export class LayerEvents {
  readonly #host: Pick<PortHost, 'loop' | 'counters' | 'listener'>;
  readonly #announcedAtMs = new WeakMap<GroupEntry, Map<string, number>>();

  constructor(host: Pick<PortHost, 'loop' | 'counters' | 'listener'>) {
    this.#host = host;
  }

  announceShed(group: GroupEntry, layer: number, cause: 'maxRate' | 'congestion'): void {
    if (this.#isDue(group, `${cause} ${layer}`, INTERVAL_MS.layerShed))
      this.#host.listener.announce({ type: 'layerShed', ...aboutLayer(group, layer), cause });
  }

  announceGap(group: GroupEntry, layer: number, missed: number | undefined): void {
    const isGuaranteed = isReliable(qosOf(group.config), layer);
    this.#host.counters.gaps[isGuaranteed ? 'guaranteed' : 'other']++;
    if (!isGuaranteed) return;
    group.gaps.count++;
    group.gaps.lastAtMs = this.#host.loop.nowMs;
    if (this.#isDue(group, `gap ${layer}`, INTERVAL_MS.gap))
      this.#host.listener.announce({ type: 'gap', ...aboutLayer(group, layer), missed });
  }

  #isDue(group: GroupEntry, subject: string, intervalMs: number): boolean {
    const times = this.#announcedAtMs.get(group) ?? new Map<string, number>();
    if (this.#host.loop.nowMs - (times.get(subject) ?? Number.NEGATIVE_INFINITY) < intervalMs) return false;
    this.#announcedAtMs.set(group, times.set(subject, this.#host.loop.nowMs));
    return true;
  }
}

function aboutLayer({ config }: GroupEntry, layer: number): { namespace: string; group: string; layer: string } {
  return { namespace: config.namespace, group: config.name, layer: config.layers[layer]?.name ?? 'default' };
}
