import type { Network } from './network.ts';
import type { Random } from './random.ts';
import type { AccessLine } from './underlay.ts';

/** What every simulated path carries unfragmented. */
export const DATAGRAM_BYTES = 1_472;

/** Agents that are configured and running, none of which has joined yet. */
export interface Deployment {
  network: Network;
  group: number;
  /** In the order in which they are to join. */
  members: string[];
  source: string;
  /** What else there is to say of a member. */
  describe(member: string): { router?: string; region?: string | undefined; zone?: string | undefined };
  /** The agents that hold a post now. */
  posts(): { rendezvous: string[]; gateways: string[] };
}

export interface AccessLink {
  /** Each member's link, with the topology's own delay unless one is given. */
  line: Partial<AccessLine>;
  /** The source and this share of the members are behind another kind of link. */
  slow?: { share: number; line: Partial<AccessLine> } | undefined;
}

export function linesFor(
  hosts: string[],
  source: string,
  delayMs: number,
  access: AccessLink,
  random: Random,
): Map<string, AccessLine> {
  const { line, slow } = access;
  const others = random.shuffled(hosts.filter((host) => host !== source));
  const slowHosts = new Set(slow ? [source, ...others.slice(0, Math.round(slow.share * hosts.length))] : []);
  return new Map(hosts.map((host) => [host, { delayMs, ...line, ...(slowHosts.has(host) && slow?.line) }]));
}
