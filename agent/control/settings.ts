import { ENVELOPE_BYTES } from '../forward/envelopes.ts';
import type { DeliveryMode, Terms } from '../forward/terms.ts';
import { NO_POLICY } from '../forward/traffic.ts';
import { MAX_FRAME_BYTES, ORDERED_HISTORY, PEERING, RELIABLE_HISTORY } from '../util/constants.ts';
import type { Endpoint } from '../wire/contact.ts';
import { type Contact, digestOf, type NamedPeer, nodeId, rankFor } from '../wire/contact.ts';
import type { Keys } from '../wire/encryption.ts';
import { LayerBits } from '../wire/frame.ts';
import type { PathMetric } from '../wire/messages.ts';
import { PLACE_BYTES } from '../wire/peering.ts';
import type { ListedGroup } from './group/groups.ts';
import type { Relays } from './paths/path-context.ts';
import type { PolicyAttributes } from './paths/policy.ts';
import type { PeeringSettings } from './peering/peering.ts';
import type { GroupShare } from './peering/shared-group.ts';
import { gatewayRoutes, type Routes } from './transit/routes.ts';

export interface OverlaySettings {
  /** The fleet's. Absent: they stay. */
  keys?: Keys | undefined;
  /** The longest datagram that reaches the other nodes unfragmented. */
  frameBytes: number;
  /** Absent if all edges go directly. */
  transit?: { routes: Routes; maxCopies: number } | undefined;
  /** The nodes to which the delay is measured. */
  survey: NamedPeer[];
  relays: Relays;
  policyAttributes: PolicyAttributes[];
  /** Absent unless the node is a peering gateway. */
  peering?: PeeringSettings | undefined;
  groups: ListedGroup[];
}

interface NodeAddress {
  name: string;
  address: string;
  location?: string[] | undefined;
}

/** The part of the operator's config that concerns the overlay. */
export interface Assigned {
  controlSecret?: string | undefined;
  epoch?: number | undefined;
  spare?: { epoch: number; controlSecret: string } | undefined;
  gateways: { depth: number; routers: NodeAddress[] }[];
  rendezvous: Record<string, NodeAddress[]>;
  transit?: { maxCopies: number; domains: { location: string[]; gateways: NodeAddress[] }[] } | undefined;
  survey?: NodeAddress[] | undefined;
  neighbors?: NodeAddress[] | undefined;
  outsiders?: NodeAddress[] | undefined;
  policies?: { standing: PolicyAttributes; relays: (NodeAddress & { standing: PolicyAttributes })[] }[] | undefined;
  peering?:
    | {
        cluster: string;
        siblings?: NodeAddress[] | undefined;
        mtu?: number | undefined;
        peers: {
          name: string;
          secret: string;
          endpoints: string[];
          via: string[];
          transit: boolean;
          shares: Omit<GroupShare, 'rangeBits'>[];
          bulletin: string;
        }[];
      }
    | undefined;
  groups: {
    id: number;
    namespace?: string | undefined;
    shared?: { mtu?: number | undefined } | undefined;
    address?: string | undefined;
    attachment?: { takesIn: boolean } | undefined;
    secret: string;
    spareSecret?: string | undefined;
    maxFanout: number;
    refinement?: boolean | undefined;
    rendezvousPoint: string;
    metric?: PathMetric | undefined;
    policy?: number | undefined;
    delivery?: DeliveryMode | undefined;
    layers?:
      | { guaranteed?: boolean | undefined; historyMs?: number | undefined; historyBytes?: number | undefined }[]
      | undefined;
  }[];
}

/** Unless its policy says otherwise, a `Reliable` group guarantees its first layer and no other. */
export function termsOf({
  delivery = 'BestEffort',
  layers = [],
}: Pick<Assigned['groups'][number], 'delivery' | 'layers'>): Terms {
  const isReliable = delivery === 'Reliable';
  return {
    delivery,
    layers: (layers.length > 0 ? layers.slice(0, LayerBits.layers) : [{}]).map((layer, index) => {
      const { guaranteed = isReliable && index === 0, historyMs, historyBytes } = layer;
      const usual = guaranteed && isReliable ? RELIABLE_HISTORY : ORDERED_HISTORY;
      return { guaranteed, history: { ms: historyMs ?? usual.ms, bytes: historyBytes ?? usual.bytes } };
    }),
  };
}

export function keysOf(
  { epoch = 0, spare }: Pick<Assigned, 'epoch' | 'spare'>,
  secret: string,
  spareSecret: string | undefined,
): Keys {
  const others = spare && spareSecret ? [{ epoch: spare.epoch, secret: Buffer.from(spareSecret, 'base64') }] : [];
  return [{ epoch, secret: Buffer.from(secret, 'base64') }, ...others];
}

function rangeBitsOf(address = ''): number {
  const [, prefixLength] = address.split('/');
  return prefixLength === undefined ? 0 : (address.includes(':') ? 128 : 32) - Number(prefixLength);
}

/** A given MTU leaves room for the headers of IPv6 and UDP. */
const farDatagramBytes = (mtu: number | undefined, datagramBytes: number): number =>
  mtu === undefined ? Math.min(datagramBytes, PEERING.datagramBytes) : mtu - 48;

function peeringFrom(
  { peering, groups }: Assigned,
  datagramBytes: number,
  siblings: Contact[],
): PeeringSettings | undefined {
  if (!peering) return undefined;
  const addresses = new Map(groups.map(({ id, address }) => [id, address]));
  return {
    cluster: peering.cluster,
    siblings,
    datagramBytes: farDatagramBytes(peering.mtu, datagramBytes),
    peers: peering.peers.map(({ secret, shares, bulletin, ...peer }) => ({
      ...peer,
      secret: Buffer.from(secret, 'base64'),
      shares: shares.map((share) => ({ ...share, rangeBits: rangeBitsOf(addresses.get(share.group)) })),
      bulletin: Buffer.from(bulletin),
    })),
  };
}

export function settingsFrom(
  self: Contact,
  assigned: Assigned,
  datagramBytes: number,
  endpointAt: (address: string) => Endpoint,
): OverlaySettings {
  const { gateways, rendezvous, transit, survey, neighbors, outsiders, policies = [], groups } = assigned;
  const peerOf = ({ name, address, location = [] }: NodeAddress): Contact => ({
    name,
    id: nodeId(name),
    endpoint: endpointAt(address),
    location,
  });
  const peersOf = (routers: NodeAddress[] = []): Contact[] => routers.map(peerOf);
  const peering = peeringFrom(assigned, datagramBytes, peersOf(assigned.peering?.siblings));
  const atBorder = new Set(peering?.peers.flatMap(({ shares }) => shares.map(({ group }) => group)));
  const frameBytes = Math.min(datagramBytes, MAX_FRAME_BYTES);
  // A data frame must still fit when it is put in an envelope.
  const dataBytes = frameBytes - (transit ? ENVELOPE_BYTES : 0);
  const routersAt = (point: string): NodeAddress[] | undefined =>
    Object.hasOwn(rendezvous, point) ? rendezvous[point] : [];
  const shared = [assigned.epoch, assigned.spare?.epoch, datagramBytes, dataBytes, gateways, [...atBorder]];
  const bases = new Map(
    [undefined, ...Object.keys(rendezvous)].map((point) => [
      point,
      JSON.stringify([shared, point && routersAt(point)]),
    ]),
  );
  const settingsOf = (group: Assigned['groups'][number]): ReturnType<ListedGroup['settings']> => ({
    tenant: digestOf(group.namespace ?? ''),
    keys: keysOf(assigned, group.secret, group.spareSecret),
    maxFanout: group.maxFanout,
    refinement: group.refinement ?? true,
    preference: { metric: group.metric ?? 'Latency', policy: group.policy ?? NO_POLICY },
    terms: termsOf(group),
    rangeBits: rangeBitsOf(group.address),
    // A LAN gateway joins on its LAN each channel that it is asked for.
    mayLeak: !group.attachment?.takesIn,
    levels: [...gateways, { depth: 0, routers: routersAt(group.rendezvousPoint) }].map(({ depth, routers }) => ({
      depth,
      routers: rankFor(group.id, peersOf(routers)),
    })),
    isAtBorder: atBorder.has(group.id),
    frameBytes: Math.min(
      dataBytes,
      group.shared ? farDatagramBytes(group.shared.mtu, datagramBytes) - PLACE_BYTES : dataBytes,
    ),
  });
  const domains = transit?.domains.map((domain) => ({ ...domain, gateways: peersOf(domain.gateways) }));
  return {
    keys:
      assigned.controlSecret === undefined
        ? undefined
        : keysOf(assigned, assigned.controlSecret, assigned.spare?.controlSecret),
    frameBytes,
    transit: transit && { routes: gatewayRoutes(self, domains ?? []), maxCopies: transit.maxCopies },
    survey: peersOf(survey),
    relays: {
      neighbors: peersOf(neighbors),
      outsiders: peersOf(outsiders),
      bound: policies.flatMap(({ relays }) => relays.map((relay) => ({ ...peerOf(relay), standing: relay.standing }))),
    },
    policyAttributes: policies.map(({ standing }) => standing),
    peering,
    groups: groups.map((config) => ({
      id: config.id,
      config,
      basis: bases.get(config.rendezvousPoint) ?? bases.get(undefined) ?? '',
      settings: () => settingsOf(config),
    })),
  };
}
