import { shedder } from '../../delivery/congestion/shedder.ts';
import { queue } from '../../forward/queue.ts';
import { NO_POLICY } from '../paths/policy.ts';
import type { Interceptor, Pipelines } from './pipeline.ts';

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

/** In the order in which a datagram meets them. The meters stand next to the wire. */
export const PIPELINES: Pipelines = {
  inbound: [meter, firewall],
  outbound: [firewall, shedder, queue, meter],
};
