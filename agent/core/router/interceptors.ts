import { MAX_QUEUE_BYTES, MAX_QUEUE_MS } from '../constants.ts';
import type { Datagram, Interceptor, Pipelines } from './pipeline.ts';
import { NO_POLICY } from './policy.ts';

/** The last word on routing policies: whatever trees, detours and gateways have decided, nothing bound crosses a forbidden link. */
const firewall: Interceptor =
  ({ base, neighbor }, next) =>
  (datagram) => {
    if (datagram.policy === NO_POLICY || neighbor.admits(datagram.policy)) next(datagram);
    else if (datagram.isData) base.host.countDrop('forbidden');
  };

/** Its counts of frames are compared with the neighbour's, which makes every frame a probe for loss. */
const meter: Interceptor = ({ base, neighbor, direction }, next) => {
  const reading = neighbor[direction];
  return (datagram) => {
    reading.frames++;
    reading.bytes += datagram.length;
    reading.atMs = base.nowMs;
    if (datagram.isData) reading.dataAtMs = base.nowMs;
    next(datagram);
  };
};

/** Holds data while the link has no room, so that control frames, which pass, never find the socket full. */
const queue: Interceptor = ({ base, neighbor, whenRoom }, next) => {
  const waiting: (Datagram & { sinceMs: number })[] = [];
  const release = (): boolean => {
    const datagram = waiting.shift() as (typeof waiting)[number];
    neighbor.queuedBytes -= datagram.length;
    if (base.nowMs - datagram.sinceMs > MAX_QUEUE_MS) base.host.countDrop('queueFull');
    else next(datagram);
    return waiting.length > 0;
  };
  return (datagram) => {
    const { frame, start, length, isData } = datagram;
    if (!isData || (waiting.length === 0 && base.host.link.hasRoom())) return next(datagram);
    if (neighbor.queuedBytes + length > MAX_QUEUE_BYTES) return base.host.countDrop('queueFull');
    if (waiting.length === 0) whenRoom(release);
    neighbor.queuedBytes += length;
    waiting.push({
      ...datagram,
      frame: Buffer.from(frame.subarray(start, start + length)),
      start: 0,
      sinceMs: base.nowMs,
    });
  };
};

/** In the order in which a datagram meets them. The meters stand next to the wire. */
export const PIPELINES: Pipelines = {
  inbound: [meter, firewall],
  outbound: [firewall, queue, meter],
};
