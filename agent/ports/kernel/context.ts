import type { GroupEntry } from '../groups/group-table.ts';
import type { Senders } from '../groups/senders.ts';
import type { PortHost } from '../io/host.ts';
import type { Veths } from '../veth/veths.ts';
import type { FlowSlots } from './flow-slots.ts';
import type { HopReview } from './hops.ts';
import type { KernelPrograms } from './programs.ts';
import type { KernelStreams } from './streams.ts';
import type { UnderlayRoutes } from './underlay.ts';

/** What all groups on the kernel path share. */
export interface KernelContext extends PortHost {
  readonly groups: ReadonlyMap<number, GroupEntry>;
  readonly veths: Veths;
  readonly senders: Senders;
  readonly programs: KernelPrograms;
  readonly slots: FlowSlots;
  readonly streams: KernelStreams;
  readonly underlay: UnderlayRoutes;
  readonly hopReview: HopReview;
}
