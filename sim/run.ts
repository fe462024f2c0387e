import type { Deployment } from './deployment.ts';
import { pathsFrom } from './hops.ts';
import { type Distribution, distributionOf, type LinkUse, type MeasuredDelivery, Meter, mean } from './meter.ts';
import { ScenarioError } from './topology.ts';

/** Times are seconds into the measurement. Beside a node's name, `root` and `relay` name whoever is one at that time. */
export type Fault =
  | { type: 'crash'; node: string; atSeconds: number }
  | { type: 'cut'; from: string; to: string; atSeconds: number; untilSeconds: number };

export interface Schedule {
  joinIntervalMs: number;
  /** The stream runs this long before anything is measured. */
  settleSeconds: number;
  measureSeconds: number;
  packetsPerSecond: number;
  packetBytes: number;
  loss: number;
  faults: Fault[];
}

/** Over all agents, and at the busiest rendezvous node. */
export interface Spread {
  mean: number;
  max: number;
  rendezvous: number;
}

/** A figure that nothing has been measured for is NaN. */
export interface Outcome extends MeasuredDelivery, LinkUse {
  version: 1;
  source: string;
  rendezvous: string[];
  gateways: string[];
  /** Parents come before their children. */
  tree: ({ node: string; parent: string | null; attached: boolean; via: string | undefined } & ReturnType<
    Deployment['describe']
  >)[];
  /** The edges of that tree between the source and each receiver. */
  hops: Distribution;
  faults: Fault[];
  sent: number;
  duplicates: number;
  parentChanges: Meter['parentChanges'];
  /** For each agent, sent and received together. */
  controlBitsPerSecond: Spread;
  stateEntries: Spread;
  /** The whole stream, settling included, window by window. */
  timeline: { atSeconds: number; latencyMs: number; worstLoss: number; parentChanges: number }[];
}

const WINDOW_SECONDS = 10;
/** The time for the last joins before the stream, and for the last packets after it. */
const QUIET_MS = 5_000;

function spreadOf({ network, posts }: Deployment, figureOf: (agent: string) => number): Spread {
  const figures = [...network.agents.keys()].map(figureOf);
  const most = (values: number[]): number => values.reduce((highest, value) => Math.max(highest, value), 0);
  return { mean: mean(figures), max: most(figures), rendezvous: most(posts().rendezvous.map(figureOf)) };
}

function resolve(name: string, deployment: Deployment): string {
  if (deployment.network.agents.has(name) || (name !== 'root' && name !== 'relay')) return name;
  const tree = treeOf(deployment);
  const isRelay = (node: string): boolean => node !== deployment.source && tree.some(({ parent }) => parent === node);
  const found = tree.find(({ node, parent }) =>
    parent === null ? name === 'root' : name === 'relay' && isRelay(node),
  )?.node;
  if (!found) throw new ScenarioError(`the tree has no ${name} to fail`);
  return found;
}

/** Returns the faults as they happen, with the nodes' own names. */
function scheduleFaults(faults: Fault[], deployment: Deployment): Fault[] {
  const happened: Fault[] = [];
  const { clock, underlay } = deployment.network;
  const cuts = new Set<{ from: string; to: string }>();
  if (faults.length > 0)
    underlay.blocked = (from, to) => cuts.values().some((cut) => cut.from === from && cut.to === to);
  for (const fault of faults) {
    clock.at(clock.nowMs + 1_000 * fault.atSeconds, () => {
      if (fault.type === 'crash') {
        const node = resolve(fault.node, deployment);
        happened.push({ ...fault, node });
        if (node !== deployment.source) return deployment.network.crash(node);
        throw new ScenarioError(
          `${node} is the source, so nothing could be measured after its crash; crash another, or let it join last with --no-refinement`,
        );
      }
      const cut = { from: resolve(fault.from, deployment), to: resolve(fault.to, deployment) };
      if (cut.from === cut.to) throw new ScenarioError(`${cut.from} cannot be cut off from itself`);
      happened.push({ ...fault, ...cut });
      cuts.add(cut);
      clock.at(clock.nowMs + 1_000 * (fault.untilSeconds - fault.atSeconds), () => cuts.delete(cut));
    });
  }
  return happened;
}

function treeOf({ network, group, describe }: Deployment): Outcome['tree'] {
  const parents = network.parentsIn(group);
  const children = Map.groupBy([...parents.keys()].sort(), (node) => parents.get(node));
  const ordered = new Set(children.get(null));
  for (const node of ordered) for (const child of children.get(node) ?? []) ordered.add(child);
  return [...ordered.union(new Set(parents.keys()))].map((node) => {
    const { parent = null, attached = false, link } = network.agents.get(node)?.overlay.treeState(group) ?? {};
    return { node, parent, attached, via: link?.via, ...describe(node) };
  });
}

/** The members join one by one. Then the source sends, the tree has time to settle, and the rest is measured. */
export function run(deployment: Deployment, schedule: Schedule): Outcome {
  const { network, group, members, source } = deployment;
  const { packetsPerSecond, settleSeconds, measureSeconds, faults } = schedule;
  for (const name of faults.flatMap((fault) => (fault.type === 'crash' ? [fault.node] : [fault.from, fault.to]))) {
    const isKnown = network.agents.has(name) || name === 'root' || name === 'relay';
    if (!isKnown) throw new ScenarioError(`no agent is named "${name}"; name one of this run's, or root or relay`);
  }
  const first = Math.round(settleSeconds * packetsPerSecond);
  const end = first + Math.max(Math.round(measureSeconds * packetsPerSecond), 1);
  const meter = new Meter(deployment, schedule.packetBytes, end, end - first);
  network.observer = meter;
  network.underlay.loss = schedule.loss;

  for (const [index, member] of members.entries()) {
    network.act(member, (overlay) => overlay.setReceiving(group, true));
    network.clock.run(index === 0 || index === members.length - 1 ? QUIET_MS : schedule.joinIntervalMs);
  }
  const intervalMs = 1_000 / packetsPerSecond;
  network.clock.every(intervalMs / 2, intervalMs, () => {
    network.publish(source, group, meter.nextPacket());
    return meter.sent < end;
  });
  network.clock.run(first * intervalMs);
  const happened = scheduleFaults(faults, deployment);
  meter.measuring = true;
  network.clock.run((end - first) * intervalMs);
  meter.measuring = false;
  const tree = treeOf(deployment);
  const paths = [...pathsFrom(network.parentsIn(group), source).values()];
  const stateEntries = spreadOf(deployment, (name) => network.agents.get(name)?.overlay.stateEntries ?? 0);
  network.clock.run(QUIET_MS);

  const perWindow = Math.ceil(WINDOW_SECONDS * packetsPerSecond);
  const timeline = Array.from({ length: Math.ceil(end / perWindow) }, (_, index) => {
    const window = [index * perWindow, Math.min((index + 1) * perWindow, end)] as const;
    const { latencyMs, worstLoss } = meter.delivery(...window);
    return { atSeconds: index * WINDOW_SECONDS, latencyMs, worstLoss, parentChanges: meter.changesDuring(...window) };
  });
  const rateOf = (name: string): number => (8_000 * (meter.controlBytes.get(name) ?? 0)) / ((end - first) * intervalMs);
  return {
    version: 1,
    source,
    ...deployment.posts(),
    ...meter.delivery(first, end),
    ...meter.linkUse(),
    hops: distributionOf(paths.map(({ length }) => length - 1)),
    faults: happened,
    sent: end - first,
    duplicates: meter.duplicates,
    parentChanges: meter.parentChanges,
    controlBitsPerSecond: spreadOf(deployment, rateOf),
    stateEntries,
    timeline,
    tree,
  };
}
