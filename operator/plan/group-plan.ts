/** What the planner has decided for one group. */

import type { GroupConfig } from '../../bus/config.ts';
import type { ExternalNetwork } from '../../crds/external-network.ts';
import type { LayeringPolicy } from '../../crds/layering-policy.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import type { RoutingPolicy } from '../../crds/routing-policy.ts';
import type { Problem } from './inputs/objects.ts';
import type { ExportedGroup } from './peering/advertisement.ts';

export interface GroupPlan {
  key: string;
  object: MulticastGroup;
  address?: string | undefined;
  /** What agents are told. An allocated address is not given to them until it is recorded. */
  config: GroupConfig | undefined;
  routingPolicy?: RoutingPolicy | undefined;
  /** What only a person can put right. */
  problem: Problem | undefined;
  attachment?: Attachment | undefined;
  /** Set if it imports another group, whose config it then has. */
  grant?: Grant;
  /** The peers to which its data goes, or from which it comes. */
  peerFlows?: PeerFlow[] | undefined;
  /** Set if it is a peer's group, which is no resource of this cluster. */
  remote?: RemoteGroup;
  /** It has no address until a claim is held. */
  awaitsPool?: boolean;
  /** Its address lies in another cluster's pool. */
  eviction?: Problem | undefined;
}

export type ServedGroup = GroupPlan & { config: GroupConfig };

export type Side = 'sources' | 'receivers';

export const SIDES = ['sources', 'receivers'] as const;

/** What an importing group has been granted. */
export interface Grant extends Record<Side, boolean> {
  origin: GroupPlan;
}

/** How a group is joined to LANs. */
export interface Attachment {
  networks: ExternalNetwork[];
  takesIn: boolean;
  sendsOut: boolean;
}

/** What a group does with one peer. */
export interface PeerFlow {
  peer: string;
  sends: boolean;
  receives: boolean;
}

/** A peer's group, in the form of this cluster's own resources. */
export interface RemoteGroup {
  object: MulticastGroup;
  policy: LayeringPolicy | undefined;
  offer: ExportedGroup;
  peerFlow: PeerFlow;
}
