import { type Contact, closeness, type NamedPeer, rankFor } from '../contact.ts';

/** This node's view of the way to other nodes. */
export interface Routes {
  /** The agents that can take a group's frames onward, best first. None: they go directly. */
  nextHops(group: number, to: Contact): NamedPeer[];
  /** Names the way by which those frames leave. A copy is worth making here if it leaves another way than its original. */
  exitFor(group: number, to: Contact): string;
}

export const DIRECT_ROUTES: Routes = { nextHops: () => [], exitFor: (_group, to) => to.name };

export interface Domain {
  location: string[];
  gateways: NamedPeer[];
}

/**
 * An edge between two domains leaves through a gateway of the one, and enters through a gateway of the other. Only the
 * widest boundary that it crosses counts, and only if `domains` lists this node's side of it.
 */
export function gatewayRoutes(self: Contact, domains: Domain[]): Routes {
  const keyOf = (location: string[], depth: number): string => JSON.stringify(location.slice(0, depth));
  const byKey = new Map(domains.map(({ location, gateways }) => [keyOf(location, location.length), gateways]));

  function nextHops(group: number, to: Contact): NamedPeer[] {
    const depth = closeness(self, to) + 1;
    const own = depth > self.location.length ? undefined : byKey.get(keyOf(self.location, depth));
    if (!own) return [];
    if (own.every(({ id }) => id !== self.id)) return rankFor(group, own);
    const far = byKey.get(keyOf(to.location, depth)) ?? [];
    return far.some(({ id }) => id === to.id) ? [] : rankFor(group, far);
  }

  return {
    nextHops,
    // All nodes of another domain lie the same way, so that reflection sends no second copy into it.
    exitFor(group, to): string {
      const depth = closeness(self, to) + 1;
      return depth > self.location.length ? to.name : (nextHops(group, to)[0]?.name ?? keyOf(to.location, depth));
    },
  };
}
