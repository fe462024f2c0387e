import type { PeerReport } from '../../../bus/report.ts';
import type { Partner } from '../../control/peering/partner.ts';
import { PEERING } from '../../util/constants.ts';
import type { PeeringSockets } from './sockets.ts';

/** The delay goes into the OverlayFleet's status, so it is restated only when it has moved by both of these. */
const MIN_CHANGE = { share: 0.15, ms: 2 };

function problemOf({ settings, sessions }: Partner, sockets: PeeringSockets, nowMs: number): string | undefined {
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

export function reportOn(partner: Partner, sockets: PeeringSockets, nowMs: number, previous?: PeerReport): PeerReport {
  const { settings, active, heard } = partner;
  const { name } = settings;
  if (!active) return { name, problem: problemOf(partner, sockets, nowMs) };
  const [ms, stated] = [active.link.prober.recentMs ?? 0, previous?.link?.roundTripMs ?? Number.NaN];
  const isSteady = Math.abs(ms - stated) < Math.max(MIN_CHANGE.share * stated, MIN_CHANGE.ms);
  const roundTripMs = isSteady ? stated : Number(ms.toPrecision(3));
  const link = { way: active.way.kind, at: active.way.name, gateway: active.far.name, roundTripMs };
  return { name, link, bulletin: heard?.bulletin.toString() };
}
