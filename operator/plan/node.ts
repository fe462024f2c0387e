import type { Assignment, NodeConfig, PodConfig } from '../../bus/config.ts';
import type { Catalog } from './catalog.ts';
import { digestOf } from './derive.ts';
import type { Mesh } from './mesh.ts';
import { compareText, keyOf, type Pod } from './objects.ts';
import { selects } from './selector.ts';

export interface Selection {
  sources: number;
  receivers: number;
}

export interface NodePlan {
  config: NodeConfig;
  /** The namespaces that have pods here. */
  namespaces: Set<string>;
  /** By group, the running pods here that it selects. Groups that select none are absent. */
  selections: Map<string, Selection>;
  /** By group, its id on this node where a routing policy makes that differ. */
  ownIds: Map<string, number>;
}

const LISTED_FINISHED_PODS = 8;

/** Weakest claim to an address first: a pod that has finished, or is being deleted, may list one that a newer pod has now. */
function podsToList(podsOnNode: Iterable<Pod>): Pod[] {
  const oldestFirst = [...podsOnNode]
    .filter(({ hostNetwork }) => !hostNetwork)
    .sort((a, b) => compareText(a.createdAt, b.createdAt) || compareText(keyOf(a), keyOf(b)));
  return [
    ...oldestFirst.filter(({ finished }) => finished).slice(-LISTED_FINISHED_PODS),
    ...oldestFirst.filter(({ finished }) => !finished),
  ];
}

/** One node's config. It depends on no pod of another node, so a pod's change concerns one agent. */
export function planNode(name: string, podsOnNode: Iterable<Pod>, catalog: Catalog, mesh: Mesh): NodePlan {
  const pods = podsToList(podsOnNode);
  const owners = new Map(pods.flatMap((pod) => pod.addresses.map((address) => [address, pod] as const)));
  const namespaces = new Set(pods.map(({ namespace }) => namespace));
  const selections = new Map<string, Selection>();

  const podConfigs = pods.map((pod): PodConfig => {
    const addresses = pod.addresses.filter((address) => owners.get(address) === pod);
    const { namespace, instance, finished } = pod;
    const config: PodConfig = {
      namespace,
      name: pod.name,
      addresses,
      instance,
      finished: finished || undefined,
      sends: [],
      receives: [],
    };
    for (const { key, object } of catalog.served.get(namespace) ?? []) {
      const sends = selects(object.spec.sources?.podSelector, pod.labels);
      const receives = selects(object.spec.receivers?.podSelector, pod.labels);
      if (sends) config.sends.push(object.metadata.name);
      if (receives) config.receives.push(object.metadata.name);
      if (finished || addresses.length === 0 || !(sends || receives)) continue;
      const { sources = 0, receivers = 0 } = selections.get(key) ?? {};
      selections.set(key, { sources: sources + Number(sends), receivers: receivers + Number(receives) });
    }
    return config;
  });

  const node = mesh.nodes.get(name);
  const ownIds = new Map<string, number>();
  const groups = [...namespaces]
    .flatMap((namespace) => catalog.served.get(namespace) ?? [])
    .map((group) => {
      const { standing } = node?.policies?.find((policy) => policy.name === group.routingPolicy?.name) ?? {};
      const config = catalog.configAt(group, name, standing?.clique ?? 0);
      if (config.id !== group.config.id) ownIds.set(group.key, config.id);
      return config;
    });
  const assignment: Assignment | null = !node
    ? null
    : {
        address: node.address,
        port: mesh.port,
        mtu: mesh.mtu,
        location: node.location,
        controlSecret: catalog.controlSecret,
        gateways: node.gateways,
        rendezvous: Object.fromEntries(
          groups.map(({ rendezvousPoint: point }) => [point, mesh.rendezvous.get(point) ?? []]),
        ),
        transit: node.transit,
        posts: node.posts,
        survey: node.survey,
        neighbors: node.neighbors,
        outsiders: node.outsiders,
        policies: node.policies,
        groups,
        pods: podConfigs,
      };
  return {
    config: { version: 1, node: name, revision: digestOf(assignment), assignment },
    namespaces,
    selections,
    ownIds,
  };
}
