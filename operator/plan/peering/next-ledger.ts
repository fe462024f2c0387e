import { isDeepStrictEqual } from 'node:util';
import { parseCidr } from '../../../crds/ip.ts';
import type { Situation } from '../assessment.ts';
import { fleetOf } from '../settings.ts';
import { has } from './blocks.ts';
import { readBulletin } from './bulletin.ts';
import { holdingsIn, type Ledger } from './ledger.ts';
import { nextClaims } from './masc.ts';
import { blocksIn, numberIn, offeredIn } from './pool.ts';
import { reportsOn } from './status.ts';

/** Takes in the peers' latest bulletins, and answers their claims in the same step. Undefined if the ledger stands. */
export function nextLedger(situation: Situation, nowMs: number): Ledger | undefined {
  const { peering, peers = [] } = fleetOf(situation.objects);
  const { knowledge, groups } = situation.plan.catalog;
  const { ledger } = knowledge;
  if (!peering) return undefined;

  const heard = peers.flatMap(({ name }) => {
    const [stored, known] = [ledger.heard[name] as string, knowledge.bulletins.get(name)];
    const text = reportsOn(name, situation).find((report) => report.link)?.bulletin;
    const fresh = text !== undefined && text !== stored && readBulletin(text);
    return fresh ? [{ name, text, bulletin: fresh }] : known ? [{ name, text: stored, bulletin: known }] : [];
  });
  const range = parseCidr(peering.sharedRange);
  const own = [...groups.values()].filter(({ object }) => !object.spec.import);
  // A group that is not exported takes up room in a pool, but is no reason to claim one.
  const pools = ledger.own.claims.map(({ prefix }) => parseCidr(prefix));
  const used = own.flatMap(({ address, crossings }) => {
    const number = numberIn(range, address);
    return number !== undefined && (crossings || pools.some((pool) => has(pool, number))) ? [number] : [];
  });
  const ownRanges = own.flatMap(({ address, crossings }) => (crossings && address?.includes('/') ? [address] : []));
  const claimant = {
    cluster: peering.name,
    range,
    waitMs: 1_000 * peering.claimSeconds,
    used: [...new Set(used)],
    waiting: own.filter(({ awaitsPool }) => awaitsPool).length,
    occupied: blocksIn(range, [...offeredIn(heard.map(({ bulletin }) => bulletin)), ...ownRanges]),
    others: holdingsIn(
      heard.map(({ bulletin }) => bulletin),
      peering.name,
    ),
  };
  const claims = nextClaims(ledger.own.claims, claimant, nowMs);
  const revisedAtMs = Math.max(nowMs, ledger.own.revisedAtMs + 1);
  const next: Ledger = {
    version: 1,
    own: isDeepStrictEqual(claims, ledger.own.claims) ? ledger.own : { revisedAtMs, claims },
    heard: Object.fromEntries(heard.map(({ name, text }) => [name, text])),
  };
  return isDeepStrictEqual(next, ledger) ? undefined : next;
}
