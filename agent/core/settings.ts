import { MAX_FRAME_BYTES } from './constants.ts';
import { type Contact, type NamedPeer, nodeId } from './contact.ts';
import type { Endpoint } from './host.ts';
import { ENVELOPE_BYTES } from './transit/envelopes.ts';
import { gatewayRoutes, type Routes } from './transit/routes.ts';
import type { Level } from './tree/search.ts';

export interface OverlaySettings {
  /** The longest datagram that reaches the other nodes unfragmented. */
  frameBytes: number;
  /** The gateways of this node's domains, narrowest first. */
  gateways: Level[];
  /** Absent if all edges go directly. */
  transit?: { routes: Routes; maxCopies: number } | undefined;
  /** The nodes to which the delay is measured. */
  survey: NamedPeer[];
  groups: { id: number; secret: Buffer; maxFanout: number; refinement: boolean; rendezvous: NamedPeer[] }[];
}

interface Router {
  name: string;
  address: string;
}

/** The part of the operator's config that concerns the overlay. */
export interface Assigned {
  gateways: { depth: number; routers: Router[] }[];
  rendezvous: Record<string, Router[]>;
  transit?:
    | { maxCopies: number; domains: { location: string[]; gateways: (Router & { location: string[] })[] }[] }
    | undefined;
  survey?: Router[] | undefined;
  groups: {
    id: number;
    secret: string;
    maxFanout: number;
    refinement?: boolean | undefined;
    rendezvousPoint: string;
  }[];
}

export function settingsFrom(
  self: Contact,
  { gateways, rendezvous, transit, survey, groups }: Assigned,
  datagramBytes: number,
  endpointAt: (address: string) => Endpoint,
): OverlaySettings {
  const peerOf = ({ name, address }: Router): NamedPeer => ({ name, id: nodeId(name), endpoint: endpointAt(address) });
  const peersOf = (routers: Router[] = []): NamedPeer[] => routers.map(peerOf);
  const domains = transit?.domains.map((domain) => ({
    ...domain,
    gateways: domain.gateways.map((gateway) => ({ ...peerOf(gateway), location: gateway.location })),
  }));
  return {
    frameBytes: Math.min(datagramBytes, MAX_FRAME_BYTES),
    gateways: gateways.map(({ depth, routers }) => ({ depth, routers: peersOf(routers) })),
    transit: transit && { routes: gatewayRoutes(self, domains ?? []), maxCopies: transit.maxCopies },
    survey: peersOf(survey),
    groups: groups.map(({ id, secret, maxFanout, refinement = true, rendezvousPoint }) => ({
      id,
      secret: Buffer.from(secret, 'base64'),
      maxFanout,
      refinement,
      rendezvous: peersOf(rendezvous[rendezvousPoint]),
    })),
  };
}

/** A data frame must still fit when it is put in an envelope. */
export function dataFrameBytes({ frameBytes, transit }: OverlaySettings): number {
  return frameBytes - (transit ? ENVELOPE_BYTES : 0);
}
