import { isDeepStrictEqual } from 'node:util';
import { channelsIn } from '../core/interest/channels.ts';
import { isAnySource, mergeSources, NO_SOURCE, type SourceFilter } from '../core/interest/sources.ts';
import { EVERYTHING, NOTHING, type Wish } from '../core/interest/wish.ts';
import type { Address } from './address.ts';
import type { Audience } from './injector.ts';
import type { EdgeGroup } from './policy.ts';
import type { Veth } from './veths.ts';

/** The permitted joins of one group. */
export interface Joins {
  byAddress: Map<Address, Veth[]>;
  sources: SourceFilter;
  members: Set<string>;
}

export const noJoins = (): Joins => ({ byAddress: new Map(), sources: NO_SOURCE, members: new Set() });

export function gatherJoins(veths: Veth[]): Map<EdgeGroup, Joins> {
  const gathered = new Map<EdgeGroup, Joins>();
  for (const veth of veths) {
    for (const [address, filter] of veth.memberships.all()) {
      const group = veth.pod?.groups.get(address);
      const member = group && veth.pod?.receives.get(group);
      if (!group || member === undefined) continue;
      const joins = gathered.get(group) ?? noJoins();
      gathered.set(group, joins);
      joins.byAddress.set(address, [...(joins.byAddress.get(address) ?? []), veth]);
      joins.sources = mergeSources(joins.sources, filter);
      joins.members.add(member);
    }
  }
  return gathered;
}

export function audiencesOf({ byAddress }: Joins): Map<Address, Audience> {
  return new Map(
    byAddress
      .entries()
      .map(([address, outlets]) => [address, { outlets, mtu: Math.min(...outlets.map(({ link }) => link.mtu)) }]),
  );
}

/** The group's present wish if nothing has changed, so that the overlay has nothing to do. */
export function wishOf({ span, subscribers, wish: old }: EdgeGroup, { byAddress, sources }: Joins): Wish {
  if (subscribers.size > 0) return EVERYTHING;
  if (byAddress.size === 0) return NOTHING;
  if (span.size === 1 && isAnySource(sources)) return EVERYTHING;
  const channels = channelsIn(
    byAddress.keys().map((address): [number, number] => [span.channelOf(address), span.channelOf(address) + 1]),
  );
  return isDeepStrictEqual(old, { sources, channels }) ? old : { sources, channels };
}
