import { ANY_SOURCE, type SourceFilter } from '../../forward/filter/sources.ts';
import { type KernelJoin, readJoins, readNamedSources } from '../../linux/memberships.ts';
import { isSourceSpecific } from '../../wire/ip/address.ts';

/** A join on one of the node's own interfaces. `sockets` are those of programs, and none if only the agent has joined. */
export interface InterfaceJoin extends KernelJoin {
  /** The sources that the kernel may accept there. */
  filter: SourceFilter;
  /** Those that it is known to. It shows how many sockets name each source, but not whether any of them takes all others. */
  certain: SourceFilter;
}

/** Reads the joins that `isWanted` picks. IGMP cannot tell of them: a LAN's other hosts suppress reports, and a LAN gateway's joins look like a program's. */
export function readInterfaceJoins(
  isWanted: (join: KernelJoin) => boolean,
  agentSockets: (join: KernelJoin) => number,
): InterfaceJoin[] {
  const joins = readJoins().filter(isWanted);
  const keyOf = ({ interfaceIndex, address }: Pick<KernelJoin, 'interfaceIndex' | 'address'>): string =>
    `${interfaceIndex} ${address}`;
  const named = Map.groupBy(joins.length > 0 ? readNamedSources() : [], keyOf);
  return joins.map((join) => {
    const { included = [], excluded = [] } = Object.groupBy(named.get(keyOf(join)) ?? [], ({ sockets }) =>
      sockets > 0 ? 'included' : 'excluded',
    );
    const only = { isExclude: false, sources: new Set(included.map(({ source }) => source)) };
    const allBut = { isExclude: true, sources: new Set(excluded.map(({ source }) => source)) };
    const areAllSpecific = included.some(({ sockets }) => sockets >= join.sockets || isSourceSpecific(join.address));
    const isOneForAny = included.reduce((sum, { sockets }) => sum + sockets, 0) < join.sockets;
    return {
      ...join,
      sockets: Math.max(join.sockets - agentSockets(join), 0),
      filter: areAllSpecific ? only : ANY_SOURCE,
      certain: isOneForAny ? allBut : only,
    };
  });
}
