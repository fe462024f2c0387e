import type { Lag } from '../../delivery/congestion/lag.ts';
import type { OwnFeeds } from '../../delivery/own-feeds.ts';
import type { Host } from '../../forward/host.ts';
import type { Tenants } from '../../forward/tenants.ts';
import type { Timers } from '../../util/timers.ts';
import type { Contact } from '../../wire/contact.ts';
import type { Marks } from '../../wire/marks.ts';
import type { ControlChannel } from './control-channel.ts';
import type { Paths } from './paths.ts';
import type { Standing } from './policy.ts';

/** What all parts of one node's overlay share. */
export interface Base {
  /** It is replaced when the node moves, and so are `control` and `paths`. */
  readonly self: Contact;
  readonly host: Host;
  /** This node's own, under each routing policy. */
  standings: Standing[];
  readonly timers: Timers;
  readonly marks: Marks;
  readonly lag: Lag;
  readonly tenants: Tenants;
  readonly ownFeeds: OwnFeeds;
  /** What all histories of the node hold. */
  readonly history: { bytes: number };
  /** How often a rate toward a neighbour or a peer has been set or lowered. */
  readonly congestion: { cuts: number };
  /** No neighbour answered at the last refresh. */
  isCutOff: boolean;
  /** From 0 up to 1. Not for secrets. */
  random(): number;
  /** The time that the host gave with the call now being handled. */
  nowMs: number;
}

/** What the parts above the router share. */
export interface Context extends Base {
  readonly control: ControlChannel;
  readonly paths: Paths;
}
