import type { PolicyAttributesConfig } from '../../bus/config.ts';
import type { RoutingPolicy } from '../../crds/routing-policy.ts';
import { digestOf, hashOf } from './inputs/derive.ts';
import type { Labels } from './inputs/objects.ts';
import { selects } from './inputs/selector.ts';
import { domainKey, type MeshMember, outsidersAmong } from './neighbors.ts';
import { Ring, ringsBy } from './ring.ts';

/** The tag for a policy that does not exist. No node has attributes under it, so it permits no link. */
export const UNKNOWN_POLICY = 1;

const MIN_RELAYS = 3;
const MAX_ATTRIBUTE_SETS = 8;

export function tagOf({ cliques, deniedLinks }: RoutingPolicy): number {
  const rules = [cliques?.map(({ nodes }) => nodes), deniedLinks];
  return Math.max(Number.parseInt(digestOf(rules).slice(0, 8), 16), UNKNOWN_POLICY + 1);
}

/** A policy without cliques counts as one clique of all nodes. */
export function policyAttributesOf(policy: RoutingPolicy, labels: Labels, tag = tagOf(policy)): PolicyAttributesConfig {
  const { cliques, deniedLinks = [] } = policy;
  const bitsOf = (side: 'between' | 'and'): number =>
    deniedLinks.reduce((bits, link, index) => bits | (Number(selects(link[side], labels)) << index), 0);
  const clique = cliques ? cliques.findIndex(({ nodes }) => selects(nodes, labels)) + 1 : 1;
  return { policy: tag, clique, left: bitsOf('between'), right: bitsOf('and') };
}

export interface PolicyBinding<S> {
  attributes: PolicyAttributesConfig;
  /** A few nodes for each set of attributes in the clique, near and far. Which of them may relay to a peer depends on the peer. */
  relays: { member: S; attributes: PolicyAttributesConfig }[];
}

export function bindPolicy<S extends MeshMember & { labels: Labels }>(
  policy: RoutingPolicy,
  members: S[],
): Map<S, PolicyBinding<S>> {
  const tag = tagOf(policy);
  const all = members.map((member) => ({ member, attributes: policyAttributesOf(policy, member.labels, tag) }));
  const live = all.filter(({ member, attributes }) => member.isLive && attributes.clique !== 0);
  const classes = [...Map.groupBy(live, ({ attributes }) => JSON.stringify(attributes))].map(([key, members]) => {
    const peers = members.map(({ member }) => member);
    const [everywhere, outsidersOf] = [new Ring(peers), outsidersAmong(peers)];
    const inZone = ringsBy(peers, (member) => domainKey(member, 2));
    const relaysFor = (member: S): S[] => {
      const spread = [...(inZone.get(domainKey(member, 2))?.after(member.hash, 1) ?? []), ...outsidersOf(member)];
      return [...new Set([...spread, ...everywhere.after(member.hash, MIN_RELAYS)])].slice(
        0,
        Math.max(spread.length, MIN_RELAYS),
      );
    };
    return { hash: hashOf(key), attributes: members[0]?.attributes as PolicyAttributesConfig, relaysFor };
  });
  const byClique = ringsBy(classes, ({ attributes }) => attributes.clique);
  return new Map(
    all.map(({ member, attributes }) => {
      const chosen = byClique.get(attributes.clique)?.after(member.hash, MAX_ATTRIBUTE_SETS) ?? [];
      const relays = chosen.flatMap((each) =>
        each.relaysFor(member).map((relay) => ({ member: relay, attributes: each.attributes })),
      );
      return [member, { attributes, relays }];
    }),
  );
}
