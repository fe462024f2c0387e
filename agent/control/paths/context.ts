import type { Lag } from '../../delivery/congestion/lag.ts';
import type { DeliveryContext } from '../../delivery/context.ts';
import type { PolicyAttributes } from './policy.ts';

/** What all of control on one node shares. */
export interface ControlContext extends DeliveryContext {
  /** This node's own, under each routing policy. */
  readonly policyAttributes: PolicyAttributes[];
  readonly lag: Lag;
  /** How often a rate toward a neighbour or a peer has been set or lowered. */
  readonly congestion: { cuts: number };
  /** From 0 up to 1. Not for secrets. */
  readonly random: () => number;
}
