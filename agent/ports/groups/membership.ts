import { isDeepStrictEqual } from 'node:util';
import { channelsIn } from '../../forward/filter/channels.ts';
import { joinsIn } from '../../forward/filter/joins.ts';
import { isAnySource, mergeSources, NO_SOURCE, type SourceFilter } from '../../forward/filter/sources.ts';
import { EVERYTHING, joinsOf, mergeWishes, NOTHING, type Wish } from '../../forward/filter/wish.ts';
import { type Address, parseAddress } from '../../wire/ip/address.ts';
import type { JoinedRun } from '../../wire/messages.ts';
import type { Audience } from '../io/injector.ts';
import type { Veth } from '../veth/veths.ts';
import type { EdgeGroup } from './rights.ts';

/** The permitted joins of one group. */
export interface Joined {
  byAddress: Map<Address, Veth[]>;
  sources: SourceFilter;
  members: Set<string>;
  /** Each by itself, if the group takes in from a LAN. */
  exact: JoinedRun[];
}

export const noJoins = (): Joined => ({ byAddress: new Map(), sources: NO_SOURCE, members: new Set(), exact: [] });

export function gatherJoins(veths: Veth[]): Map<EdgeGroup, Joined> {
  const gathered = new Map<EdgeGroup, Joined>();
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
      if (!group.config.attachment?.takesIn) continue;
      const channel = group.span.channelOf(address);
      for (const source of filter.isExclude ? [undefined] : filter.sources)
        joins.exact.push({ source, first: channel, last: channel });
    }
  }
  return gathered;
}

export interface PodAudience extends Audience {
  /** Its pods by their IPv4 addresses, if the group is shared with other clusters. */
  readonly bySource: ReadonlyMap<Address, Veth> | undefined;
}

export function audiencesOf({ config }: EdgeGroup, { byAddress }: Joined): Map<Address, PodAudience> {
  const bySource = (veths: Veth[]): Map<Address, Veth> =>
    new Map(veths.flatMap((veth) => (veth.pod?.config.addresses ?? []).map((each) => [parseAddress(each), veth])));
  return new Map(
    byAddress.entries().map(([address, outlets]) => [
      address,
      {
        outlets,
        mtu: Math.min(...outlets.map(({ link }) => link.mtu)),
        bySource: config.shared && bySource(outlets),
      },
    ]),
  );
}

/** The group's present wish if nothing has changed, so that the overlay has nothing to do. */
export function wishOf(group: EdgeGroup, joined: Joined): Wish {
  const own = joinedWish(group, joined);
  const wish = group.subscribers.size > 0 ? mergeWishes(own, EVERYTHING) : own;
  return wish !== EVERYTHING && isDeepStrictEqual(group.wish, wish) ? group.wish : wish;
}

/** A gateway that sends to a LAN takes everything, which must not make another join everything there. */
export const outletWishOf = ({ config, wish }: EdgeGroup): Wish =>
  config.attachment?.takesIn ? { ...EVERYTHING, joins: joinsOf(wish) } : EVERYTHING;

function joinedWish({ span }: EdgeGroup, { byAddress, sources, exact }: Joined): Wish {
  if (byAddress.size === 0) return NOTHING;
  if (span.size === 1 && isAnySource(sources) && exact.length === 0) return EVERYTHING;
  const channels = channelsIn(
    byAddress.keys().map((address): [number, number] => [span.channelOf(address), span.channelOf(address) + 1]),
  );
  return { sources, channels, joins: exact.length > 0 ? joinsIn(exact) : undefined };
}
