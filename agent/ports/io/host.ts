/** This folder holds the ports' input and output: packet sockets, the frames in them, and what the ports need of the process. */

import type { EventBody } from '../../../bus/events.ts';
import type { Overlay } from '../../control/overlay.ts';
import type { Counters } from '../../forward/counters.ts';
import type { Interfaces } from '../../linux/interfaces.ts';
import type { GroupCounterTable } from '../counters/group-counters.ts';

/** All work on packets happens in batches, each of which ends by sending what it has produced. */
export interface BatchLoop {
  /** The time at which the current batch began. */
  readonly nowMs: number;
  batch(work: () => void): void;
}

/** Where the node's overlay is, while it has one. */
export interface OverlaySlot {
  readonly overlay: Overlay | undefined;
  /** The agent is taking over from another, and what pods send must wait. */
  readonly isResuming: boolean;
}

export interface PortListener {
  announce(event: EventBody): void;
  /** Something that reports show has changed. */
  onChange(): void;
  /** Veths may have other pods than before. */
  onBound(): void;
  /** A pod has sent to a `Reliable` group for the first time. */
  onNewSender(): void;
}

/** The services of the process. None of them leads back to a port. */
export interface PortHost {
  readonly node: string;
  readonly loop: BatchLoop;
  readonly counters: Counters;
  readonly groupCounters: GroupCounterTable;
  readonly interfaces: Interfaces;
  readonly slot: OverlaySlot;
  readonly listener: PortListener;
}
