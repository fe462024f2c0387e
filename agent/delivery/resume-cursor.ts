/** Where a node's receivers stand in a `Reliable` group, so that its next agent can go on from there. */
export interface ResumeCursor {
  group: number;
  /** Of sources that are not listed, the receivers want what was sent from so long ago on. */
  ageMs: number;
  feeds: SourceCursor[];
}

export interface SourceCursor {
  id: number;
  /** On the source's clock. */
  joinedAtMs: number;
  layers: LayerCursor[];
  /** The source was still being heard, and so may have sent more. */
  isLive: boolean;
}

export interface LayerCursor {
  layer: number;
  /** The first frame that has not been handed on in the source's order, and the first that has been in no other. */
  next: number;
  ahead: number;
  /** Something before `next` is lost and not yet reported, such as the first pieces of a packet. */
  isTorn: boolean;
}

/** Whether going on from it costs no receiver anything. */
export const isClean = ({ feeds }: ResumeCursor): boolean =>
  feeds.every(({ layers }) => layers.every(({ next, ahead, isTorn }) => next === ahead && !isTorn));
