/** This folder holds what clusters advertise to each other, and their claims to shared addresses (MASC). */

import { z } from 'zod';
import { type Advertisement, type ClusterClaims, clusterClaims, readAdvertisement } from './advertisement.ts';

/** What the operator must remember of peering, so that a restart during a partition takes no import and no pool away. */
export const peeringState = z.object({
  version: z.literal(1),
  own: clusterClaims,
  /** The last readable advertisement of each peer, as it came. */
  heard: z.record(z.string(), z.string()),
});

export type PeeringState = z.infer<typeof peeringState>;

export const EMPTY_PEERING_STATE: PeeringState = { version: 1, own: { revisedAtMs: 0, claims: [] }, heard: {} };

/** The stored state, with its advertisements parsed. */
export interface ParsedPeeringState {
  stored: PeeringState;
  advertisements: ReadonlyMap<string, Advertisement>;
}

export function parsePeeringState(stored: PeeringState): ParsedPeeringState {
  const advertisements = new Map<string, Advertisement>();
  for (const [peer, text] of Object.entries(stored.heard)) {
    const advertisement = readAdvertisement(text);
    if (advertisement) advertisements.set(peer, advertisement);
  }
  return { stored, advertisements };
}

/** The latest that any of `advertisements` says of each cluster but this one. */
export function claimsByCluster(advertisements: Iterable<Advertisement>, self: string): Map<string, ClusterClaims> {
  const all = [...advertisements].flatMap(({ holdings }) => holdings).filter(({ cluster }) => cluster !== self);
  return new Map(all.sort((a, b) => a.revisedAtMs - b.revisedAtMs).map((each) => [each.cluster, each]));
}
