import { qosOf } from '../../control/settings.ts';
import { isReliable } from '../../forward/qos.ts';
import type { PortHost } from '../io/host.ts';
import type { GroupEntry } from './group-table.ts';

const INTERVAL_MS = { layerShed: 10_000, gap: 1_000 };

/** Counts and announces what happens to a group's layers, and not too often. */
export class LayerEvents {
  readonly #host: Pick<PortHost, 'loop' | 'counters' | 'groupCounters' | 'listener'>;
  readonly #announcedAtMs = new WeakMap<GroupEntry, Map<string, number>>();
  readonly #namespaces = new WeakMap<GroupEntry['receivers'], Set<string>>();

  constructor(host: Pick<PortHost, 'loop' | 'counters' | 'groupCounters' | 'listener'>) {
    this.#host = host;
  }

  announceShed(group: GroupEntry, layer: number, cause: 'maxRate' | 'congestion'): void {
    if (this.#isDue(group, `${cause} ${layer}`, INTERVAL_MS.layerShed))
      this.#host.listener.announce({ type: 'layerShed', ...aboutLayer(group, layer), cause });
  }

  announceGap(group: GroupEntry, layer: number, missed: number | undefined): void {
    const isGuaranteed = isReliable(qosOf(group.config), layer);
    const kind = isGuaranteed ? 'guaranteed' : 'other';
    this.#host.counters.gaps[kind]++;
    for (const namespace of this.#namespacesOf(group)) this.#host.groupCounters.in(group, namespace).gaps[kind]++;
    if (!isGuaranteed) return;
    group.gaps.count++;
    group.gaps.lastAtMs = this.#host.loop.nowMs;
    if (this.#isDue(group, `gap ${layer}`, INTERVAL_MS.gap))
      this.#host.listener.announce({ type: 'gap', ...aboutLayer(group, layer), missed });
  }

  /** Those that a gap concerns: the group's own, and the importing ones that have receivers here. */
  #namespacesOf({ config, receivers }: GroupEntry): Set<string> {
    const namespaces =
      this.#namespaces.get(receivers) ??
      new Set([config.namespace, ...[...receivers].flatMap((name) => name.split('/').slice(0, -1))]);
    this.#namespaces.set(receivers, namespaces);
    return namespaces;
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
