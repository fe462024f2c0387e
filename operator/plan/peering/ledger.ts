import { z } from 'zod';
import { type Bulletin, type Holding, holding, readBulletin } from './bulletin.ts';

/** What the operator must remember of peering, so that a restart during a partition takes no import and no pool away. */
export const ledger = z.object({
  version: z.literal(1),
  own: holding,
  /** The last readable bulletin of each peer, as it came. */
  heard: z.record(z.string(), z.string()),
});

export type Ledger = z.infer<typeof ledger>;

export const EMPTY_LEDGER: Ledger = { version: 1, own: { revisedAtMs: 0, claims: [] }, heard: {} };

/** A ledger, with its bulletins read. */
export interface Knowledge {
  ledger: Ledger;
  bulletins: ReadonlyMap<string, Bulletin>;
}

export function knowledgeOf(stored: Ledger): Knowledge {
  const bulletins = new Map<string, Bulletin>();
  for (const [peer, text] of Object.entries(stored.heard)) {
    const bulletin = readBulletin(text);
    if (bulletin) bulletins.set(peer, bulletin);
  }
  return { ledger: stored, bulletins };
}

/** The latest that any of `bulletins` says of each cluster but this one. */
export function holdingsIn(bulletins: Iterable<Bulletin>, self: string): Map<string, Holding> {
  const all = [...bulletins].flatMap(({ holdings }) => holdings).filter(({ cluster }) => cluster !== self);
  return new Map(all.sort((a, b) => a.revisedAtMs - b.revisedAtMs).map((each) => [each.cluster, each]));
}
