import { groupOf, HEADER_BYTES, LAYER_OFFSET } from '../wire/frame.ts';

/** The tag of traffic under no routing policy. */
export const NO_POLICY = 0;

/** What the firewall, the shedder and the queue need to know of a frame. */
export interface Traffic {
  /** It carries pods' data, and not the agents' own messages. */
  isData: boolean;
  /** The tag of its routing policy. */
  policy: number;
  /** Those of the data frame that it is or holds, with the layer's flags. Otherwise zero. */
  group: number;
  layer: number;
  /** It is a piece of a packet other than the first, and of no use without those before it. */
  isContinuation?: boolean;
}

export const CONTROL_TRAFFIC: Traffic = { isData: false, policy: NO_POLICY, group: 0, layer: 0 };

/** Of the data frame that begins at `start`. */
export function trafficOf(frame: Buffer, start: number, policy: number): Traffic {
  if (frame.length - start < HEADER_BYTES) return { ...CONTROL_TRAFFIC, isData: true, policy };
  return { isData: true, policy, group: groupOf(frame, start), layer: frame[start + LAYER_OFFSET] as number };
}

/** An encrypted frame on its way to a neighbour. Its buffer is reused, so copy what you keep. */
export interface OutboundFrame extends Traffic {
  frame: Buffer;
  start: number;
  length: number;
}
