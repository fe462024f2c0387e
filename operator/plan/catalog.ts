import type { GroupConfig, LayerConfig } from '../../bus/config.ts';
import { type LayeringPolicy, parseBitsPerSecond } from '../../crds/layering-policy.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import { assignAddresses, type Holdings } from './addresses.ts';
import { controlSecret, groupId, groupSecret } from './derive.ts';
import { compareText, identityOf, keyOf, type Objects, type Problem } from './objects.ts';
import { rendezvousPointsOf } from './settings.ts';

export interface GroupPlan {
  key: string;
  object: MulticastGroup;
  address: string | undefined;
  /** What agents are told. An allocated address is not given to them until it is recorded. */
  config: GroupConfig | undefined;
  /** What only a person can put right. */
  problem: Problem | undefined;
}

export type ServedGroup = GroupPlan & { config: GroupConfig };

export interface Catalog {
  groups: Map<string, GroupPlan>;
  served: Map<string, ServedGroup[]>;
  controlSecret: string;
}

function layersOf(policy: LayeringPolicy | undefined): LayerConfig[] {
  return (policy?.spec.layers ?? []).map(({ maxRate, ...layer }) => ({
    ...layer,
    maxBitsPerSecond: maxRate === undefined ? undefined : parseBitsPerSecond(maxRate),
  }));
}

/** Resolves each group's address and references. A missing reference is reported, but stops no running stream. */
export function planCatalog(objects: Objects, rootSecret: Buffer, holdings: Holdings): Catalog {
  const points = rendezvousPointsOf(objects);
  const addresses = assignAddresses(objects.MulticastGroup.values(), points, holdings);

  const planGroup = ([key, object]: [string, MulticastGroup]): GroupPlan => {
    const { metadata, spec } = object;
    const { name, namespace = '' } = metadata;
    const identity = identityOf(metadata);
    const outcome = addresses.get(object);
    const address = typeof outcome === 'string' ? outcome : undefined;
    const policy = objects.LayeringPolicy.get(keyOf({ namespace, name: spec.layeringPolicy ?? '' }));

    let problem = typeof outcome === 'object' ? outcome : undefined;
    if (!points.has(spec.rendezvousPoint)) {
      const message = `there is no RendezvousPoint ${spec.rendezvousPoint}; create it, or remove spec.rendezvousPoint`;
      problem ??= { reason: 'RendezvousPointNotFound', message };
    }
    if (spec.layeringPolicy && !policy) {
      const message = `there is no LayeringPolicy ${spec.layeringPolicy} in this namespace, so traffic has no layers and no rate limit; create it, or remove spec.layeringPolicy`;
      problem ??= { reason: 'PolicyNotFound', message };
    }
    if (!address || (!spec.address && holdings.recorded.get(identity) !== address)) {
      return { key, object, address, config: undefined, problem };
    }
    const config: GroupConfig = {
      id: groupId(rootSecret, identity),
      namespace,
      name,
      address,
      secret: groupSecret(rootSecret, identity),
      ports: spec.ports,
      layers: layersOf(policy),
      maxFanout: spec.tree.maxFanout,
      refinement: spec.tree.refinement,
      rendezvousPoint: spec.rendezvousPoint,
    };
    return { key, object, address, config, problem };
  };

  const plans = [...objects.MulticastGroup].sort(([a], [b]) => compareText(a, b)).map(planGroup);
  const served = plans.filter((plan): plan is ServedGroup => plan.config !== undefined);
  return {
    groups: new Map(plans.map((plan) => [plan.key, plan])),
    served: Map.groupBy(served, ({ config }) => config.namespace),
    controlSecret: controlSecret(rootSecret),
  };
}
