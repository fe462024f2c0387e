import { ANY_SOURCE, type SourceFilter } from '../../forward/filter/sources.ts';
import { type KernelJoin, readIncludedSources, readJoins } from '../../linux/memberships.ts';
import { isSourceSpecific } from '../../wire/ip/address.ts';

/** A join on one of the node's own interfaces. `sockets` are those of programs, and none if only the agent has joined. */
export interface InterfaceJoin extends KernelJoin {
  filter: SourceFilter;
}

/**
 * Reads the joins that `isWanted` picks. IGMP cannot tell of them: a LAN's other hosts suppress reports, and a LAN gateway's joins look
 * like a program's. The kernel does not show which sources a socket excludes, so those count as wanted, and it filters them itself.
 */
export function readInterfaceJoins(
  isWanted: (join: KernelJoin) => boolean,
  agentSockets: (join: KernelJoin) => number,
): InterfaceJoin[] {
  const joins = readJoins().filter(isWanted);
  const keyOf = ({ interfaceIndex, address }: Pick<KernelJoin, 'interfaceIndex' | 'address'>): string =>
    `${interfaceIndex} ${address}`;
  const included = Map.groupBy(joins.length > 0 ? readIncludedSources() : [], keyOf);
  return joins.map((join) => {
    const named = included.get(keyOf(join)) ?? [];
    const areAllSpecific = named.some(({ sockets }) => sockets >= join.sockets || isSourceSpecific(join.address));
    const filter = areAllSpecific
      ? { isExclude: false, sources: new Set(named.map(({ source }) => source)) }
      : ANY_SOURCE;
    return { ...join, sockets: Math.max(join.sockets - agentSockets(join), 0), filter };
  });
}
