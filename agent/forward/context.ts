import type { Timers } from '../util/timers.ts';
import type { Contact } from '../wire/contact.ts';
import type { ReplayFloors } from '../wire/replay-floors.ts';
import type { Host } from './host.ts';
import type { Tenants } from './tenants.ts';

/** What all forwarding on one node shares. */
export interface ForwardContext {
  /** It is replaced when the node moves. */
  readonly self: Contact;
  readonly host: Host;
  readonly timers: Timers;
  readonly replayFloors: ReplayFloors;
  readonly tenants: Tenants;
  /** The time that the host gave with the call now being handled. */
  readonly nowMs: number;
}
