import type { DataStream, TreeEntry } from '../../forward/trees.ts';
import { MAX_LOSSPRINT_WINDOWS, REPLAY_WINDOW_FRAMES } from '../../util/constants.ts';
import type { Endpoint } from '../../wire/contact.ts';
import { LayerBits } from '../../wire/frame.ts';
import type { MessageOf } from '../../wire/messages.ts';

export type Lossprint = MessageOf<'lossprint'>['windows'];

/** Of the frames that a lossprint spans: how many this node had to pass on, and how many of those arrived. */
export interface Comparison {
  span: number;
  sent: number;
  received: number;
}

/** Its frames may be missing on purpose, so they say nothing of an edge. */
const isSheddable = ({ bits }: DataStream): boolean =>
  (bits & (LayerBits.sequenced | LayerBits.guaranteed)) === LayerBits.sequenced && (bits & LayerBits.index) > 0;

/** For each neighbour from which data has come since the last call, a lossprint of the busiest streams. */
export function takeLossprints({ streams }: TreeEntry): Map<Endpoint | undefined, Lossprint> {
  const prints = new Map<Endpoint | undefined, Lossprint>();
  for (const [id, stream] of streams.byId) {
    const { upstream, newest, unreported = newest, window } = stream;
    if (unreported > newest || isSheddable(stream)) continue;
    const span = Math.min(newest + 1 - unreported, REPLAY_WINDOW_FRAMES / 2);
    const first = newest + 1 - span;
    stream.unreported = newest + 1;
    const print = prints.get(upstream) ?? [];
    prints.set(upstream, print);
    print.push({ stream: id, first, span, received: window.countSeen(first, span) });
  }
  for (const print of prints.values()) print.sort((a, b) => b.span - a.span).splice(MAX_LOSSPRINT_WINDOWS);
  return prints;
}

/** Frames that this node has missed itself do not count against the edge, which is what locates a loss. */
export function compareLossprint({ streams }: TreeEntry, print: Lossprint): Comparison {
  const total = { span: 0, sent: 0, received: 0 };
  for (const { stream, first, span, received } of print.slice(0, MAX_LOSSPRINT_WINDOWS)) {
    const sent = streams.own.has(stream) ? span : streams.byId.get(stream)?.window.countSeen(first, span);
    if (sent === undefined) continue;
    total.span += span;
    total.sent += sent;
    total.received += Math.min(received, sent);
  }
  return total;
}
