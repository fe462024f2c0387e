import { termsOf } from '../../control/settings.ts';
import { isReliable } from '../../forward/terms.ts';
import type { EdgeHost } from '../pod-edge.ts';
import { addMissed } from '../veth/backlog.ts';
import type { LayerNews } from './layer-events.ts';
import type { EdgeGroup } from './rights.ts';

export function reliableLayersOf({ config }: EdgeGroup): number[] {
  const terms = termsOf(config);
  return [...terms.layers.keys()].filter((layer) => isReliable(terms, layer));
}

/** What has been lost since a group's last packet, in any of its layers or by layer. */
type Pending = Map<number | undefined, number | undefined>;

/** Tells a `Reliable` group's receivers, here and on other nodes, of what this node could not send. Losses in a row make one gap. */
export class SourceGaps {
  readonly #host: EdgeHost;
  readonly #news: LayerNews;
  readonly #pending = new Map<number, { group: EdgeGroup; losses: Pending }>();
  /** The groups whose receivers on other nodes have missed something while there was no overlay. */
  readonly #owed = new Map<number, EdgeGroup>();

  constructor(host: EdgeHost, news: LayerNews) {
    this.#host = host;
    this.#news = news;
  }

  get isEmpty(): boolean {
    return this.#pending.size === 0 && this.#owed.size === 0;
  }

  add(group: EdgeGroup, missed: number | undefined, layer?: number): void {
    const { id, delivery } = group.config;
    if (delivery !== 'Reliable') return;
    const losses: Pending = this.#pending.get(id)?.losses ?? new Map();
    if (losses.size === 0) this.#pending.set(id, { group, losses });
    losses.set(layer, losses.has(layer) ? addMissed(losses.get(layer), missed) : missed);
  }

  /** A packet has reached only the receivers here. */
  owe(group: EdgeGroup): void {
    if (group.config.delivery === 'Reliable') this.#owed.set(group.config.id, group);
  }

  /** Call before each packet of the group. */
  tell(id: number): void {
    const { overlay } = this.#host;
    const [owed, pending] = [this.#owed.get(id), this.#pending.get(id)];
    if (owed && overlay) {
      this.#owed.delete(id);
      for (const layer of reliableLayersOf(owed)) overlay.sendGap(id, layer, undefined);
    }
    if (!pending) return;
    const { group, losses } = pending;
    this.#pending.delete(id);
    if (!overlay) this.owe(group);
    for (const layer of reliableLayersOf(group)) {
      const unplaced = !losses.has(undefined) ? 0 : group.config.layers.length > 1 ? undefined : losses.get(undefined);
      const missed = addMissed(unplaced, losses.has(layer) ? losses.get(layer) : 0);
      if (missed === 0) continue;
      overlay?.sendGap(id, layer, missed);
      if (group.receivers.size > 0) this.#news.announceGap(group, layer, missed);
      for (const subscriber of group.subscribers) subscriber.takeGap(layer, missed);
    }
  }

  tellAll(): void {
    for (const id of [...this.#pending.keys(), ...this.#owed.keys()]) this.tell(id);
  }
}
