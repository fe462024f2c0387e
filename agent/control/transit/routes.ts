import { type Contact, closeness, rankFor } from '../../wire/contact.ts';

/** This node's view of the way to other nodes. */
export interface Routes {
  /** The agents that can take a group's frames onward, best first. None: they go directly. */
  nextHops(group: number, to: Contact): Contact[];
  /** Names the way by which those frames leave. A copy is worth making here if it leaves another way than its original. */
  exitFor(group: number, to: Contact): string;
}

export const DIRECT_ROUTES: Routes = { nextHops: () => [], exitFor: (_group, to) => to.name };

export interface Domain {
  location: string[];
  gateways: Contact[];
}

/**
 * An edge between two domains leaves through a gateway of the one, and enters through a gateway of the other. Only the
 * widest boundary that it crosses counts, and only if `domains` lists this node's side of it. A gateway in the zone of the edge's
 * own end comes first, so that the edge enters no other zone.
 */
export function gatewayRoutes(self: Contact, domains: Domain[]): Routes {
  const keyOf = (location: string[], depth: number): string => JSON.stringify(location.slice(0, depth));
  const byKey = new Map(domains.map(({ location, gateways }) => [keyOf(location, location.length), gateways]));

  const ranked = (group: number, gateways: Contact[], end: Contact): Contact[] =>
    rankFor(group, gateways).sort((a, b) => closeness(end, b) - closeness(end, a));

  function crossingTo(to: Contact): { depth: number; own: Contact[] | undefined; isGateway: boolean } {
    const depth = closeness(self, to) + 1;
    const own = depth > self.location.length ? undefined : byKey.get(keyOf(self.location, depth));
    return { depth, own, isGateway: own?.some(({ id }) => id === self.id) ?? false };
  }

  return {
    nextHops(group, to): Contact[] {
      const { depth, own, isGateway } = crossingTo(to);
      if (!isGateway) return own ? ranked(group, own, self) : [];
      const far = byKey.get(keyOf(to.location, depth)) ?? [];
      return far.some(({ id }) => id === to.id) ? [] : ranked(group, far, to);
    },
    // All nodes of another domain lie the same way, so that reflection sends no second copy into it.
    exitFor(_group, to): string {
      const { depth, own, isGateway } = crossingTo(to);
      if (depth > self.location.length) return to.name;
      return own && !isGateway ? `out of ${depth}` : keyOf(to.location, depth);
    },
  };
}
