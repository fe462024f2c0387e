import { groupOf, HEADER_BYTES, LAYER_OFFSET } from '../../wire/frame.ts';
import type { Base } from '../paths/context.ts';
import type { Interface } from '../paths/neighbors.ts';
import { NO_POLICY } from '../paths/policy.ts';

export interface Traffic {
  /** It carries pods' data, and not the agents' own messages. */
  isData: boolean;
  /** The tag of the routing policy that binds it. */
  policy: number;
  /** On the way out, those of the data frame that it is or holds, with the layer's flags. Otherwise zero. */
  group: number;
  layer: number;
  /** It is a piece of a packet other than the first, and of no use without those before it. */
  isSequel?: boolean;
}

export const CONTROL_TRAFFIC: Traffic = { isData: false, policy: NO_POLICY, group: 0, layer: 0 };

/** Of the data frame that begins at `start`. */
export function trafficOf(frame: Buffer, start: number, policy: number): Traffic {
  if (frame.length - start < HEADER_BYTES) return { ...CONTROL_TRAFFIC, isData: true, policy };
  return { isData: true, policy, group: groupOf(frame, start), layer: frame[start + LAYER_OFFSET] as number };
}

/** A sealed frame on its way to or from a neighbour. The object and its buffer are reused, so copy what you keep. */
export interface Datagram extends Traffic {
  frame: Buffer;
  start: number;
  length: number;
}

export type Stage = (datagram: Datagram) => void;

/** Where a pipeline stands: on one interface, in one direction. */
export interface Site {
  readonly base: Base;
  readonly neighbor: Interface;
  readonly direction: 'inbound' | 'outbound';
  /** Calls `step` at the end of turns, taking turns with other interfaces, while the link has room and it returns true. */
  whenRoom(step: () => boolean): void;
}

/**
 * Makes one stage for one site. The stage passes a datagram on by calling `next`, and drops it by not. An outbound
 * stage may also keep a copy and pass that on later.
 */
export type Interceptor = (site: Site, next: Stage) => Stage;

export interface Pipelines {
  inbound: readonly Interceptor[];
  outbound: readonly Interceptor[];
}

export function chain(interceptors: readonly Interceptor[], site: Site, end: Stage): Stage {
  return interceptors.reduceRight((next, interceptor) => interceptor(site, next), end);
}
