import type { Bus } from '../../bus/bus.ts';
import type { InspectionReply, InspectionRequest } from '../../bus/inspection.ts';
import { subjects } from '../../bus/subjects.ts';
import type { PingOutcome } from '../control/ping/pinger.ts';
import { IP_HEADER_BYTES, UDP_HEADER_BYTES } from '../wire/ip/ipv4.ts';
import { IPV6_HEADER_BYTES } from '../wire/ip/ipv6.ts';
import type { DataPlane } from './data-plane.ts';
import { rounded } from './reporter.ts';

function replyOf(outcome: PingOutcome | undefined): InspectionReply<'ping'> {
  if (!outcome) return { version: 1, problem: 'its agent does not serve the group just now' };
  if (outcome === 'busy') return { version: 1, problem: 'it is busy with other pings; try again in a few seconds' };
  const nodes = [...outcome.roundTripsMs].map(([name, times]) => ({
    name,
    roundTripMs: {
      replies: times.length,
      min: rounded(Math.min(...times)),
      average: rounded(times.reduce((sum, ms) => sum + ms, 0) / times.length),
      max: rounded(Math.max(...times)),
    },
  }));
  return { version: 1, sent: { id: outcome.id, nodes } };
}

function ping(plane: DataPlane, request: InspectionRequest<'ping'>): Promise<PingOutcome | undefined> {
  const { group, count, size, replyEvery } = request;
  const { overlay } = plane;
  const span = plane.ports.groups.byId.get(group)?.span;
  if (!overlay || !span) return Promise.resolve(undefined);
  const packetBytes = (span.isIpv6 ? IPV6_HEADER_BYTES : IP_HEADER_BYTES) + UDP_HEADER_BYTES + size;
  return new Promise((resolve) =>
    plane.loop.batch(() => overlay.ping(group, { count, packetBytes, replyEvery }, resolve)),
  );
}

/** Does what `grovecast ping` asks of the node that sends the probes, and of the members. */
export function servePings(bus: Bus, node: string, plane: DataPlane): void {
  bus.serve(subjects.inspect('ping', node), async (request) => replyOf(await ping(plane, request)));
  bus.serve(subjects.inspect('probes', node), ({ group, id }) => ({
    version: 1 as const,
    ...(plane.overlay?.pingTally(group, id) ?? { received: 0, hasReceivers: false }),
  }));
}
