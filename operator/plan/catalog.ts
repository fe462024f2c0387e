import type { Assignment, GroupConfig, LayerConfig } from '../../bus/config.ts';
import { canonicalGroupAddress } from '../../crds/ip.ts';
import { type LayeringPolicy, parseBitsPerSecond, parseBytes, parseMilliseconds } from '../../crds/layering-policy.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import { assignAddresses, type HeldAddresses } from './addresses.ts';
import { attachmentConfig, planAttachment, refusedForeignAddresses } from './attachment.ts';
import type { GroupPlan, RemoteGroup, ServedGroup } from './group-plan.ts';
import { originKeyOf, planImports, refusedPlan } from './imports.ts';
import { groupId } from './inputs/derive.ts';
import {
  compareText,
  fleetOf,
  identityOf,
  keyOf,
  type Objects,
  type Problem,
  rendezvousPointsOf,
} from './inputs/objects.ts';
import { EpochKeys, type Rotation } from './keys.ts';
import type { ParsedPeeringState } from './peering/state.ts';
import { tagOf, UNKNOWN_POLICY } from './policies.ts';
import { overQuota } from './quotas.ts';
import { Sharing } from './sharing.ts';

export interface Catalog {
  groups: Map<string, GroupPlan>;
  /** By namespace, and by external network. */
  served: Map<string, ServedGroup[]>;
  attached: Map<string, ServedGroup[]>;
  /** What peering gateways are told, and the groups that they serve. */
  peering: Assignment['peering'];
  peered: ServedGroup[];
  peeringState: ParsedPeeringState;
  hostNetworkNamespaces: Set<string>;
  keys: Pick<Assignment, 'controlSecret' | 'epoch' | 'spare'>;
  rotation: Rotation | undefined;
  /**
   * A group's config for a node of that clique, from one up. Each clique has its own id and key, and so its own tree. So has
   * each node that is in none, and every node while the group's policy is missing.
   */
  configAt(group: ServedGroup, node: string, clique: number): GroupConfig;
}

function layersOf(policy: LayeringPolicy | undefined): LayerConfig[] {
  return (policy?.spec.layers ?? []).map(({ maxRate, history: { maxAge, maxBytes } = {}, ...layer }) => ({
    ...layer,
    maxBitsPerSecond: maxRate === undefined ? undefined : parseBitsPerSecond(maxRate),
    historyMs: maxAge === undefined ? undefined : parseMilliseconds(maxAge),
    historyBytes: maxBytes === undefined ? undefined : parseBytes(maxBytes),
  }));
}

function noticePortInLayer({ spec }: MulticastGroup, policy: LayeringPolicy | undefined): Problem | undefined {
  const { noticePort } = spec;
  const layer = noticePort && policy?.spec.layers.find(({ ports }) => ports?.includes(noticePort));
  if (!layer) return undefined;
  const message = `the noticePort ${noticePort} is also a port of the layer ${layer.name}, and what pods send to it is dropped; change spec.noticePort or the LayeringPolicy`;
  return { reason: 'NoticePortInLayer', message };
}

/** Each group that must move is shown another free address. */
function noteEvictions(own: GroupPlan[], { pool }: Sharing): void {
  const used = new Set(own.flatMap(({ address }) => address ?? []));
  for (const plan of own.filter(({ peerFlows }) => peerFlows).sort((a, b) => compareText(a.key, b.key))) {
    plan.eviction = pool?.eviction(plan.address, () => {
      const free = pool.allocate(used);
      if (free) used.add(free);
      return free;
    });
  }
}

/** Resolves each group's address and references. A missing reference is reported, but stops no running stream. */
export function planCatalog(
  objects: Objects,
  rootSecret: Buffer,
  heldAddresses: HeldAddresses,
  peeringState: ParsedPeeringState,
  rotation?: Rotation,
): Catalog {
  const keys = new EpochKeys(rootSecret, rotation);
  const points = rendezvousPointsOf(objects);
  const {
    routingPolicies = [],
    externalNetworks = [],
    hostNetworkNamespaces,
    unencryptedNamespaces,
  } = fleetOf(objects);
  const refused = overQuota(objects, heldAddresses);
  const { owners = [], importers = [] } = Object.groupBy(objects.MulticastGroup.values(), (object) =>
    refused.has(object) ? 'refused' : object.spec.import ? 'importers' : 'owners',
  );
  const sharing = new Sharing(objects, peeringState);
  const addresses = assignAddresses(owners, points, heldAddresses, sharing);

  const planGroup = (object: MulticastGroup, remote?: RemoteGroup): GroupPlan => {
    const { metadata, spec } = object;
    const key = keyOf(metadata);
    const { name, namespace = '' } = metadata;
    const identity = identityOf(metadata);
    const outcome = remote ? canonicalGroupAddress(remote.offer.address) : addresses.get(object);
    const address = typeof outcome === 'string' ? outcome : undefined;
    const policy = remote?.policy ?? objects.LayeringPolicy.get(keyOf({ namespace, name: spec.layeringPolicy ?? '' }));

    let problem = typeof outcome === 'object' ? outcome : undefined;
    if (!points.has(spec.rendezvousPoint)) {
      const message = `there is no RendezvousPoint ${spec.rendezvousPoint}; create it, or remove spec.rendezvousPoint`;
      problem ??= { reason: 'RendezvousPointNotFound', message };
    }
    const wanted = spec.routing?.policy;
    const routingPolicy = routingPolicies.find(({ name }) => name === wanted);
    if (wanted && !routingPolicy) {
      const message = `the OverlayFleet has no routing policy ${wanted}, so no data passes between nodes; add it to spec.routingPolicies there, or remove spec.routing.policy`;
      problem ??= { reason: 'RoutingPolicyNotFound', message };
    }
    if (spec.layeringPolicy && !policy) {
      const message = `there is no LayeringPolicy ${spec.layeringPolicy} in this namespace, so traffic has no layers and no rate limit; create it, or remove spec.layeringPolicy`;
      problem ??= { reason: 'PolicyNotFound', message };
    }
    problem ??= noticePortInLayer(object, policy);
    const isUnencrypted = spec.encryption === 'None' && unencryptedNamespaces?.includes(namespace);
    if (spec.encryption === 'None' && !isUnencrypted) {
      const message = `the OverlayFleet's unencryptedNamespaces does not list ${namespace}, so the group stays encrypted; add it there, or remove spec.encryption`;
      problem ??= { reason: 'EncryptionRequired', message };
    }
    const { attachment, problem: refusedNetwork } = planAttachment(object, externalNetworks);
    const refusedSources = refusedForeignAddresses(object, attachment);
    problem ??= refusedNetwork ?? refusedSources;
    const awaitsPool = !outcome && sharing.isExported(object);
    problem ??= sharing.refusalOf(object) ?? (awaitsPool ? sharing.pool?.shortage : undefined);
    const plan = { key, object, address, config: undefined, routingPolicy, problem };
    if (!address || (!spec.address && heldAddresses.recorded.get(identity) !== address)) return { ...plan, awaitsPool };
    const config: GroupConfig = {
      id: groupId(rootSecret, identity),
      namespace,
      name,
      address,
      attachment: attachment && attachmentConfig(attachment),
      shared: remote && { mtu: sharing.spec?.mtu },
      ...keys.ofGroup(identity),
      ports: spec.ports,
      noticePort: spec.noticePort,
      foreignAddresses: refusedSources ? undefined : spec.sources?.foreignAddresses,
      layers: layersOf(policy),
      delivery: spec.delivery === 'BestEffort' ? undefined : spec.delivery,
      redundancy: spec.redundancy === 1 ? undefined : spec.redundancy,
      replaySeconds: spec.replay?.seconds,
      isUnencrypted: isUnencrypted || undefined,
      maxFanout: spec.tree.maxFanout,
      refinement: spec.tree.refinement,
      rendezvousPoint: spec.rendezvousPoint,
      metric: spec.routing?.metric,
      policy: routingPolicy ? tagOf(routingPolicy) : wanted ? UNKNOWN_POLICY : undefined,
    };
    return { ...plan, config, attachment, ...(remote && { remote, peerFlows: [remote.peerFlow] }) };
  };

  const own = owners.map((object) => planGroup(object));
  sharing.offer(own);
  noteEvictions(own, sharing);
  const wanted = new Set(importers.map(originKeyOf));
  const offered = sharing.remoteGroups().filter(({ object }) => wanted.has(keyOf(object.metadata)));
  const origins = [...own, ...offered.map((remote) => planGroup(remote.object, remote))];
  const imports = planImports(importers, origins, objects, sharing, heldAddresses);
  const plans = [
    ...own,
    ...imports,
    ...refused.entries().map(([object, problem]) => refusedPlan(object, problem)),
  ].sort((a, b) => compareText(a.key, b.key));
  const peered = [...new Set(plans.map((plan) => plan.grant?.origin ?? plan))].filter(
    ({ peerFlows }) => peerFlows,
  ) as ServedGroup[];
  for (const { remote, config } of peered) if (remote) sharing.accept(remote, config.id);
  const { spec } = sharing;
  const served = plans.filter((plan): plan is ServedGroup => plan.config !== undefined);
  return {
    groups: new Map(plans.map((plan) => [plan.key, plan])),
    served: Map.groupBy(served, ({ object }) => object.metadata.namespace ?? ''),
    attached: new Map(
      externalNetworks.map((network) => [
        network.name,
        served.filter(({ attachment }) => attachment?.networks.includes(network)),
      ]),
    ),
    peering: spec && { cluster: spec.name, port: spec.port, mtu: spec.mtu, peers: sharing.peerConfigs() },
    peered,
    peeringState,
    hostNetworkNamespaces: new Set(hostNetworkNamespaces),
    keys: keys.ofFleet,
    rotation,
    configAt({ object, config, routingPolicy }, node, clique): GroupConfig {
      if (config.policy === undefined || (routingPolicy && !routingPolicy.cliques)) return config;
      const name = routingPolicy?.cliques?.[clique - 1]?.name;
      const realm = `${identityOf(object.metadata)}/${name ? `clique/${name}` : `node/${node}`}`;
      return { ...config, id: groupId(rootSecret, realm), ...keys.ofGroup(realm) };
    },
  };
}
