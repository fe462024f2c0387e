import type { Switch } from '../../forward/switch.ts';
import type { Contact } from '../../wire/contact.ts';
import type { ControlContext } from './context.ts';
import type { ControlChannel } from './control-channel.ts';
import type { LinkTables } from './link-tables.ts';
import type { Links } from './links.ts';
import type { PolicyAttributes } from './policy.ts';

/** The nodes that the operator has named as candidates for detours. */
export interface Relays {
  /** How willing this node is to be one for others. Absent: fully. */
  willingness?: number;
  neighbors: Contact[];
  /** A few in other zones and regions. */
  outsiders: Contact[];
  /** For each policy, a few with each set of attributes. */
  ofPolicies: (Contact & { attributes: PolicyAttributes })[];
}

/** What the paths to all peers share. */
export interface PathContext {
  readonly context: ControlContext;
  readonly control: ControlChannel;
  readonly switch: Switch;
  readonly links: Links;
  readonly tables: LinkTables;
  relays: Relays;
}
