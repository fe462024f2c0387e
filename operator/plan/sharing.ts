import type { PeerConfig } from '../../bus/config.ts';
import { DEFAULT_NAME } from '../../crds/common.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import { PEERING_PORT, type PeeringSpec, type PeerSpec, secretNameOf } from '../../crds/peering.ts';
import type { GroupPlan, RemoteGroup } from './group-plan.ts';
import { hashOf } from './inputs/derive.ts';
import { byAge, fleetOf, keyOf, type Objects, type Problem } from './inputs/objects.ts';
import { ADVERTISEMENT_BYTES, type Advertisement, type ExportedGroup } from './peering/advertisement.ts';
import { SharedPool } from './peering/pool.ts';
import type { ParsedPeeringState } from './peering/state.ts';

/** No namespace of this cluster has such a name. */
export const remoteNamespace = (cluster: string, namespace: string): string => `${cluster}:${namespace}`;

/** With the address in it, nothing crosses while the two clusters disagree on that. */
const linkId = (cluster: string, { namespace, name, address }: ExportedGroup): number =>
  hashOf(`${cluster}/${namespace}/${name}/${address}`);

function withPort(endpoint: string): string {
  const [, bracketed, plain, port = PEERING_PORT] = /^(?:\[(.+)\]|([^:]+))(?::(\d+))?$/.exec(endpoint) ?? [];
  return `${bracketed ?? plain}:${port}`;
}

function remoteGroupOf(peer: string, offer: ExportedGroup): RemoteGroup {
  const { name, address, ports, noticePort, delivery, replay, tree, metric, layers, sources, receivers } = offer;
  const metadata = { namespace: remoteNamespace(peer, offer.namespace), name };
  const sides = { sources: { podSelector: sources }, receivers: { podSelector: receivers } };
  return {
    object: {
      metadata,
      spec: {
        address,
        ports,
        noticePort,
        delivery,
        replay,
        tree,
        routing: { metric },
        rendezvousPoint: DEFAULT_NAME,
        ...sides,
      },
    },
    policy: layers && { metadata, spec: { layers } },
    offer,
    peerFlow: { peer, sends: offer.writes, receives: offer.reads },
  };
}

/** Works out what crosses to and from each peer. Only this cluster's own resources decide what leaves it or is written into it. */
export class Sharing {
  readonly spec: PeeringSpec | undefined;
  readonly pool: SharedPool | undefined;
  readonly advertisements: ReadonlyMap<string, Advertisement>;
  readonly #objects: Objects;
  readonly #peeringState: ParsedPeeringState;
  readonly #links: Map<
    string,
    { peer: PeerSpec; offers: ExportedGroup[]; bytes: number; shares: PeerConfig['shares'] }
  >;

  constructor(objects: Objects, { stored, advertisements }: ParsedPeeringState) {
    const { peering, peers = [] } = fleetOf(objects);
    this.#objects = objects;
    this.#links = new Map(peers.map((peer) => [peer.name, { peer, offers: [], bytes: 0, shares: [] }]));
    this.spec = peering;
    this.advertisements = new Map([...advertisements].filter(([name]) => this.#links.has(name)));
    this.#peeringState = { stored, advertisements: this.advertisements };
    this.pool = peering && new SharedPool(peering, this.#peeringState);
  }

  /** Whether the fleet lets the namespace export to that cluster and import from it. */
  permits(cluster: string, namespace = ''): boolean {
    const peer = this.#links.get(cluster)?.peer;
    return peer !== undefined && (peer.namespaces?.includes(namespace) ?? true);
  }

  isExported({ metadata, spec }: MulticastGroup): boolean {
    return spec.export?.some(({ cluster }) => this.permits(cluster, metadata.namespace)) ?? false;
  }

  refusalOf({ metadata, spec }: MulticastGroup): Problem | undefined {
    const refused = spec.export?.find(({ cluster }) => !this.permits(cluster, metadata.namespace));
    if (!refused) return undefined;
    const message = `the OverlayFleet has no peer ${refused.cluster} that this namespace may use; ask its administrator, or remove that cluster from spec.export`;
    return { reason: 'ExportNotAllowed', message };
  }

  /** The groups that the peers offer. */
  remoteGroups(): RemoteGroup[] {
    return [...this.advertisements].flatMap(([peer, { offers }]) => offers.map((offer) => remoteGroupOf(peer, offer)));
  }

  /** Gives the plans their peerFlows. Where an advertisement is full, the oldest groups are in it. */
  offer(plans: GroupPlan[]): void {
    for (const plan of plans.filter(({ object }) => object.spec.export).sort((a, b) => byAge(a.object, b.object))) {
      const { metadata, spec } = plan.object;
      for (const { cluster, namespaces = [metadata.namespace ?? ''], access = 'Read' } of spec.export ?? []) {
        const link = this.permits(cluster, metadata.namespace) ? this.#links.get(cluster) : undefined;
        if (!link || !plan.config) continue;
        const rights = { namespaces, reads: access !== 'Write', writes: access !== 'Read' };
        const offer = { ...this.#describe(plan.object, plan.config.address), ...rights };
        const bytes = Buffer.byteLength(JSON.stringify(offer)) + 1;
        if (link.bytes + bytes > ADVERTISEMENT_BYTES.offers) {
          const message = `the groups that are exported to ${cluster} already fill the ${ADVERTISEMENT_BYTES.offers} bytes that can describe them; export fewer, or one range in place of many addresses`;
          plan.problem ??= { reason: 'ExportLimit', message };
          continue;
        }
        const flow = { sends: offer.reads, receives: offer.writes };
        link.bytes += bytes;
        link.offers.push(offer);
        link.shares.push({ group: plan.config.id, id: linkId(this.spec?.name ?? '', offer), ...flow, isImport: false });
        plan.peerFlows = [...(plan.peerFlows ?? []), { peer: cluster, ...flow }];
        plan.config.shared = { mtu: this.spec?.mtu };
      }
    }
  }

  /** A peer's group is imported, under this id. */
  accept({ offer, peerFlow: { peer, ...flow } }: RemoteGroup, group: number): void {
    this.#links.get(peer)?.shares.push({ group, id: linkId(peer, offer), ...flow, isImport: true });
  }

  /** For the peering gateways. A peer without a key is left out. */
  peerConfigs(): PeerConfig[] {
    const own = { cluster: this.spec?.name ?? '', ...this.#peeringState.stored.own };
    const heard = [...this.advertisements].flatMap(
      ([peer, { holdings }]) => holdings.find(({ cluster }) => cluster === peer) ?? [],
    );
    return [...this.#links.values()].flatMap(({ peer, offers, shares }) => {
      const { name, endpoints = [], via = [], transit = false } = peer;
      const secret = this.#objects.Secret.get(secretNameOf(peer))?.key;
      const advertisement: Advertisement = {
        version: 1,
        offers,
        holdings: [own, ...heard.filter(({ cluster }) => cluster !== name)],
      };
      const ways = { endpoints: endpoints.map(withPort), via: via.filter((other) => other !== name), transit };
      return secret ? [{ name, secret, ...ways, shares, bulletin: JSON.stringify(advertisement) }] : [];
    });
  }

  #describe(
    { metadata, spec }: MulticastGroup,
    address: string,
  ): Omit<ExportedGroup, 'namespaces' | 'reads' | 'writes'> {
    const { namespace = '', name } = metadata;
    const { ports, noticePort, delivery, replay, tree, routing, sources, receivers, layeringPolicy = '' } = spec;
    const layers = this.#objects.LayeringPolicy.get(keyOf({ namespace, name: layeringPolicy }))?.spec.layers;
    const selectors = { sources: sources?.podSelector, receivers: receivers?.podSelector };
    return {
      namespace,
      name,
      address,
      ports,
      noticePort,
      delivery,
      replay,
      tree,
      metric: routing?.metric,
      layers,
      ...selectors,
    };
  }
}
