import { qosOf } from '../../control/settings.ts';
import { isReliable } from '../../forward/qos.ts';
import type { PortHost } from '../io/host.ts';
import type { GroupEntry } from './group-table.ts';
import type { LayerEvents } from './layer-events.ts';

/** Adds counts of missed packets. Undefined is an unknown number. */
export const addMissed = (a: number | undefined, b: number | undefined): number | undefined =>
  a === undefined || b === undefined ? undefined : a + b;

export function reliableLayersOf({ config }: GroupEntry): number[] {
  const qos = qosOf(config);
  return [...qos.layers.keys()].filter((layer) => isReliable(qos, layer));
}

/** What has been lost since a group's last packet, in any of its layers or by layer. */
type UntoldLosses = Map<number | undefined, number | undefined>;

/** Tells a `Reliable` group's receivers, here and on other nodes, of what this node could not send. Losses in a row make one gap. */
export class SourceGaps {
  readonly #host: Pick<PortHost, 'slot'>;
  readonly #events: LayerEvents;
  readonly #pending = new Map<number, { group: GroupEntry; losses: UntoldLosses }>();
  /** The groups whose receivers on other nodes have missed something while there was no overlay. */
  readonly #owed = new Map<number, GroupEntry>();

  constructor(host: Pick<PortHost, 'slot'>, events: LayerEvents) {
    this.#host = host;
    this.#events = events;
  }

  add(group: GroupEntry, missed: number | undefined, layer?: number): void {
    const { id, isReliable } = group;
    if (!isReliable) return;
    const losses: UntoldLosses = this.#pending.get(id)?.losses ?? new Map();
    if (losses.size === 0) this.#pending.set(id, { group, losses });
    losses.set(layer, losses.has(layer) ? addMissed(losses.get(layer), missed) : missed);
  }

  /** Call before each packet of a `Reliable` group. Without an overlay it reaches only the receivers here. */
  beforePacket(group: GroupEntry): void {
    if (this.#pending.size + this.#owed.size > 0) this.#tell(group.id);
    if (!this.#host.slot.overlay) this.#owed.set(group.id, group);
  }

  #tell(id: number): void {
    const { overlay } = this.#host.slot;
    const [owed, pending] = [this.#owed.get(id), this.#pending.get(id)];
    if (owed && overlay) {
      this.#owed.delete(id);
      for (const layer of reliableLayersOf(owed)) overlay.sendGap(id, layer, undefined);
    }
    if (!pending) return;
    const { group, losses } = pending;
    this.#pending.delete(id);
    if (!overlay) this.#owed.set(id, group);
    for (const layer of reliableLayersOf(group)) {
      const unplaced = !losses.has(undefined) ? 0 : group.config.layers.length > 1 ? undefined : losses.get(undefined);
      const missed = addMissed(unplaced, losses.has(layer) ? losses.get(layer) : 0);
      if (missed === 0) continue;
      overlay?.sendGap(id, layer, missed);
      if (group.receivers.size > 0) this.#events.announceGap(group, layer, missed);
      for (const output of group.outputs) output.writeGap?.(layer, missed);
    }
  }

  tellAll(): void {
    for (const id of [...this.#pending.keys(), ...this.#owed.keys()]) this.#tell(id);
  }
}
