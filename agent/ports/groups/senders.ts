import type { DropReason } from '../../forward/counters.ts';
import type { PortUpcalls } from '../../forward/ports.ts';
import { SENDER_LINGER_MS } from '../../util/constants.ts';
import { Recurrence } from '../../util/recurrence.ts';
import type { PortHost } from '../io/host.ts';
import type { GroupEntry } from './group-table.ts';
import type { LayerEvents } from './layer-events.ts';
import type { SourceGaps } from './source-gaps.ts';

/** Keeps a group's records of its senders and of what they have lost. It takes the pipeline's upcalls. */
export class Senders implements PortUpcalls {
  readonly #host: Pick<PortHost, 'loop' | 'listener'>;
  readonly #gaps: SourceGaps;
  readonly #events: LayerEvents;

  constructor(host: Pick<PortHost, 'loop' | 'listener'>, gaps: SourceGaps, events: LayerEvents) {
    this.#host = host;
    this.#gaps = gaps;
    this.#events = events;
  }

  onFirstPacket(): void {
    this.#host.listener.onChange();
  }

  onReliablePacket(group: GroupEntry): void {
    this.#gaps.beforePacket(group);
  }

  onOverRate(group: GroupEntry, layer: number): void {
    this.noteDrop(group, 'overRate');
    this.#gaps.add(group, 1, layer);
    this.#events.announceShed(group, layer, 'maxRate');
  }

  onUnsplitRun(group: GroupEntry, sender: string): void {
    this.noteLostRun(group, sender);
    this.#gaps.add(group, undefined);
  }

  noteLostRun({ lostRunAtMs }: GroupEntry, sender: string): void {
    if (!lostRunAtMs.has(sender)) this.#host.listener.onChange();
    lostRunAtMs.set(sender, this.#host.loop.nowMs);
  }

  noteDrop({ drops }: GroupEntry, reason: DropReason): void {
    if (!drops.has(reason)) drops.set(reason, new Recurrence());
    drops.get(reason)?.note(this.#host.loop.nowMs);
  }

  /** Forgets the senders that have been silent for long. */
  expire({ sentAtMs, lostRunAtMs }: GroupEntry): void {
    if (sentAtMs.size + lostRunAtMs.size === 0) return;
    for (const times of [sentAtMs, lostRunAtMs])
      for (const [sender, atMs] of times) if (this.#host.loop.nowMs - atMs > SENDER_LINGER_MS) times.delete(sender);
  }
}
