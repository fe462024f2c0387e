import { settingsFrom } from '../agent/control/settings.ts';
import type { Plan, Planner } from '../operator/plan/planner.ts';
import { type AccessLink, DATAGRAM_BYTES, type Deployment, linesFor } from './deployment.ts';
import { Graph } from './graph.ts';
import { Network } from './network.ts';
import type { Random } from './random.ts';
import { type Edge, type HostMatrix, ScenarioError } from './topology.ts';
import { behindLines, type UnderlayPaths } from './underlay.ts';

export interface PlanOptions {
  /** The group's `namespace/name`. */
  group: string;
  access: AccessLink;
  sourceJoins: 'first' | 'last';
  /** The round trips between the nodes. Without them, their labels decide. */
  matrix?: HostMatrix | undefined;
}

/** One way, from a node to its zone, from a zone to its region, and from a region to the backbone. */
const DELAY_MS = { node: 0.05, zone: 0.45, region: 20 };
const REPORT_INTERVAL_MS = 3_000;

function pathsByLabels({ mesh }: Plan): UnderlayPaths {
  const domainOf = (node: string, depth: number): string =>
    JSON.stringify(mesh.nodes.get(node)?.location.slice(0, depth));
  const edges = new Map<string, Edge>();
  for (const node of mesh.nodes.keys()) {
    const [all, region, zone] = [domainOf(node, 0), domainOf(node, 1), domainOf(node, 2)];
    edges.set(zone, { ends: [zone, region], delayMs: DELAY_MS.zone });
    edges.set(region, { ends: [region, all], delayMs: DELAY_MS.region });
  }
  const graph = new Graph([...edges.values()]);
  return (from, to) => graph.path(domainOf(from, 2), domainOf(to, 2));
}

function pathsByMatrix({ hosts, roundTripsMs }: HostMatrix): UnderlayPaths {
  const indexes = new Map(hosts.map((host, index) => [host, index]));
  return (from, to) => [{ delayMs: (roundTripsMs[indexes.get(from) ?? -1]?.[indexes.get(to) ?? -1] ?? 0) / 2 }];
}

/** An agent on each node that the planner knows, configured by it, and reporting to it as it would to the operator. */
export function deployOnPlan(
  planner: Planner,
  { group: key, access, sourceJoins, matrix }: PlanOptions,
  random: Random,
): Deployment {
  planner.replan();
  const { catalog, mesh, nodes } = planner.plan;
  const { config: group, problem } = catalog.groups.get(key) ?? {};
  if (!group || problem)
    throw new ScenarioError(`the group ${key} cannot work: ${problem?.message ?? 'it has no address'}`);
  const names = random.shuffled([...mesh.nodes.keys()].sort());
  const having = (role: 'sources' | 'receivers'): string[] =>
    names.filter((name) => nodes.get(name)?.selections.get(key)?.[role]);
  // Under a routing policy each clique has a tree, and an id, of its own. Only the source's is simulated.
  const idAt = (name: string): number => nodes.get(name)?.ownIds.get(key) ?? group.id;
  const trees = Map.groupBy(having('receivers'), idAt);
  const audienceOf = (sender: string): string[] => trees.get(idAt(sender))?.filter((name) => name !== sender) ?? [];
  const source = having('sources').find((name) => audienceOf(name).length > 0) ?? having('sources')[0];
  if (!source) throw new ScenarioError(`no running pod on a node with an agent may send to ${key}`);
  const receivers = audienceOf(source);

  const delayMs = matrix ? 0 : DELAY_MS.node;
  const ofMembers = linesFor([source, ...receivers], source, delayMs, access, random);
  const lines = new Map(names.map((name) => [name, ofMembers.get(name) ?? { delayMs, ...access.line }]));
  const network = new Network(behindLines(lines, matrix ? pathsByMatrix(matrix) : pathsByLabels(planner.plan)), random);
  const nameAt = new Map([...mesh.nodes.values()].map(({ name, address }) => [address, name]));
  if (nameAt.size < names.length) throw new ScenarioError('two nodes have the same InternalIP');
  const configure = (name: string): void =>
    network.act(name, (overlay) => {
      const { assignment } = planner.configFor(name);
      const endpointAt = (address: string): string => nameAt.get(address) ?? address;
      if (assignment) overlay.configure(settingsFrom(overlay.self, assignment, DATAGRAM_BYTES, endpointAt));
    });
  for (const { name, location } of mesh.nodes.values()) {
    network.launch({ name, location, controlSecret: Buffer.from(catalog.keys.controlSecret, 'base64') });
    configure(name);
  }
  network.clock.every(0, REPORT_INTERVAL_MS, () => {
    for (const name of names) {
      const overlay = network.agents.get(name)?.overlay;
      const posts = planner.configFor(name).assignment?.posts;
      planner.setLive(name, overlay && { posts, roundTripsMs: overlay.roundTripsMs });
    }
    for (const { node } of planner.replan()) configure(node);
    return true;
  });

  return {
    network,
    group: idAt(source),
    members: sourceJoins === 'first' ? [source, ...receivers] : [...receivers, source],
    source,
    describe(member): ReturnType<Deployment['describe']> {
      const [region, zone] = mesh.nodes.get(member)?.location ?? [];
      return { region: region || undefined, zone: zone || undefined };
    },
    posts(): ReturnType<Deployment['posts']> {
      const now = planner.plan.mesh;
      const gateways = [...now.nodes.values()].flatMap((node) => node.gateways.flatMap(({ routers }) => routers));
      return {
        rendezvous: now.rendezvous.get(group.rendezvousPoint)?.map(({ name }) => name) ?? [],
        gateways: [...new Set(gateways.map(({ name }) => name))].sort(),
      };
    },
  };
}
