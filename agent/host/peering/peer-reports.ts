import type { PeerReport } from '../../../bus/report.ts';
import type { PeerCluster } from '../../control/peering/peer-cluster.ts';
import { PEERING } from '../../util/constants.ts';
import type { PeeringSockets } from './sockets.ts';

/** The delay goes into the OverlayFleet's status, so it is restated only when it has moved by both of these. */
const MIN_CHANGE = { share: 0.15, ms: 2 };

function problemOf({ settings, sessions }: PeerCluster, sockets: PeeringSockets, nowMs: number): string | undefined {
  if (sessions.confirmed.length > 0) return undefined;
  if (nowMs - sessions.refusedAtMs < 2 * PEERING.patienceMs)
    return 'it calls with another key; both clusters need the Secret of the same invitation';
  const attempts = settings.endpoints.map(
    (endpoint) => `${endpoint} (${sockets.troubleWith(endpoint) ?? 'no answer'})`,
  );
  const cause =
    attempts.length > 0 ? `cannot reach ${attempts.join(', ')}` : 'it has no endpoints here and has not called';
  return sockets.failure ?? cause;
}

export function reportOn(
  peerCluster: PeerCluster,
  sockets: PeeringSockets,
  nowMs: number,
  previous?: PeerReport,
): PeerReport {
  const { settings, active, heard } = peerCluster;
  const { name } = settings;
  if (!active) return { name, problem: problemOf(peerCluster, sockets, nowMs) };
  const [ms, stated] = [active.link.prober.recentMs ?? 0, previous?.link?.roundTripMs ?? Number.NaN];
  const isSteady = Math.abs(ms - stated) < Math.max(MIN_CHANGE.share * stated, MIN_CHANGE.ms);
  const roundTripMs = isSteady ? stated : Number(ms.toPrecision(3));
  const link = { way: active.transport.kind, at: active.transport.name, gateway: active.far.name, roundTripMs };
  return { name, link, bulletin: heard?.advertisement.toString() };
}
