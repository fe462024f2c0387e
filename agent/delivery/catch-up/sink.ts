/** `expired`: the history does not reach back as far as was asked. */
export type CatchUpGapCause = 'lost' | 'expired';

/** A receiver that is given past packets, and none of the live stream until `goLive`. */
export interface CatchUpSink {
  /** The bit of `Order` in which it will take the live stream, and how many layers it takes. */
  readonly order: number;
  readonly layers: number;
  /** It has no flow control, and only a socket's buffer. */
  readonly isPaced: boolean;
  readonly hasRoom: boolean;
  /** Returns whether it wanted the packet. `isLocal`: it was sent on this node. The buffer is reused on return. */
  write(packet: Buffer, start: number, length: number, flags: number, layer: number, isLocal: boolean): boolean;
  writeGap(layer: number, missed: number | undefined, cause: CatchUpGapCause): void;
  /** It has had all that the live stream has, and must take that from the next packet on. */
  goLive(): void;
}

/** Where a catch-up stands in one stream, so that the node's next agent can go on from there. */
export interface StreamPosition {
  stream: number;
  /** Absent while its beginning is being looked for. */
  next?: number | undefined;
  /** There is more of it to hand on. */
  isBehind: boolean;
  /** Something before `next` is lost and not yet reported, such as the first pieces of a packet. */
  isTorn: boolean;
}

export interface CatchUpStart {
  /** On this node's clock. */
  sinceMs: number;
  positions?: StreamPosition[] | undefined;
}
