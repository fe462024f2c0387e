import { cpSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { GroupView } from '../bus/view.ts';
import type { MulticastGroup } from '../crds/multicast-group.ts';
import { Fleet } from '../fleet/fleet.ts';
import type { NodeHost } from '../fleet/network.ts';
import { Probe, type Receiver } from '../fleet/probe.ts';
import { spacesUnavailable } from '../fleet/spaces.ts';
import { ensureNatsServer, ensurePrograms } from '../fleet/tools.ts';
import { ManifestFolder } from '../operator/manifests/folder.ts';
import type { ObjectKind, ObjectsByKind, Pod } from '../operator/plan/inputs/objects.ts';
import { selects } from '../operator/plan/inputs/selector.ts';
import { messageOf, UserError } from '../runtime/errors.ts';
import { PACKAGE_ROOT } from '../runtime/package.ts';
import { shutdownRequested } from '../runtime/shutdown.ts';
import { table } from './render/text.ts';
import { treeAsText } from './render/tree.ts';

const PORT = 5000;
const PER_SECOND = 1_000;
const PAYLOAD_BYTES = 1_316;
const TIMEOUT_MS = 30_000;
/** A tree that has not changed for so long has settled. */
const STILL_MS = 1_000;

interface DemoSubscriber {
  pod: Pod;
  receiver: Receiver;
}

const step = (text: string): void => console.log(`\n[${process.uptime().toFixed(1).padStart(4)} s] ${text}`);
const show = (lines: string[]): void => console.log(lines.map((line) => `         ${line}`.trimEnd()).join('\n'));
const edgesOf = (group?: GroupView): string => String(group?.tree.map(({ node, parent }) => `${parent}>${node}`));

/** The story that `grovecast demo` tells, on a fleet made from the manifests in examples/demo. */
class Demo {
  readonly #fleet: Fleet;
  readonly #signal: AbortSignal;
  readonly #manifests: ManifestFolder;

  constructor(fleet: Fleet, signal: AbortSignal) {
    this.#fleet = fleet;
    this.#signal = signal;
    cpSync(join(PACKAGE_ROOT, 'examples', 'demo'), fleet.manifests, { recursive: true });
    this.#manifests = new ManifestFolder(fleet.manifests);
    this.#manifests.poll(0);
  }

  async run(): Promise<void> {
    const [group] = this.#objects('MulticastGroup');
    const address = group?.spec.address;
    if (!group || !address || this.#manifests.problems.length > 0) {
      throw new Error(this.#manifests.problems[0] ?? 'examples/demo needs a MulticastGroup with an address');
    }
    const probes = await this.#startFleet();
    const podsFor = (side: keyof Pick<MulticastGroup['spec'], 'sources' | 'receivers'>): [Pod, Probe][] =>
      [...probes].filter(([pod]) => selects(group.spec[side]?.podSelector, pod.labels));

    const [publisher, sender] = podsFor('sources')[0] as [Pod, Probe];
    step(`Sending ${PER_SECOND} datagrams a second from pod ${publisher.name} to ${address}; the other pods join it`);
    await sender.start({
      group: address,
      port: PORT,
      size: PAYLOAD_BYTES,
      perSecond: PER_SECOND,
      count: 120 * PER_SECOND,
    });
    const subscribers: DemoSubscriber[] = [];
    for (const [pod, probe] of podsFor('receivers'))
      subscribers.push({ pod, receiver: await probe.join(address, PORT) });
    const before = await this.#showFlow(subscribers, publisher.node);

    const relay = before.tree.find(
      ({ node }) => node !== publisher.node && before.tree.some(({ parent }) => parent === node),
    );
    if (!relay) throw new Error('the tree has no relay');
    const orphans = before.tree.filter(({ parent }) => parent === relay.node).map(({ node }) => node);
    step(`Killing the agent on ${relay.node}, the parent of ${orphans.join(' and ')}`);
    await this.#fleet.stop(relay.node, 'SIGKILL');
    await this.#showFlow(
      subscribers.filter(({ pod }) => pod.node !== relay.node),
      publisher.node,
      relay.node,
    );
    step('Recovered: every pod on a surviving node receives again');
  }

  async #startFleet(): Promise<Map<Pod, Probe>> {
    const fleet = this.#fleet;
    const [nodes, pods] = [this.#objects('Node'), this.#objects('Pod')];
    step(
      `Making ${nodes.length} nodes and ${pods.length} pods from examples/demo, on a network that carries no multicast`,
    );
    const hosts = new Map<string, NodeHost>();
    const probes = new Map<Pod, Probe>();
    for (const { name, address = '' } of nodes) hosts.set(name, await fleet.network.addNode(name, address));
    for (const pod of pods) {
      const { space } = await fleet.network.addPod(hosts.get(pod.node) as NodeHost, pod.addresses[0] ?? '');
      probes.set(pod, new Probe(space));
    }
    step('Starting NATS, the operator and an agent on each node');
    fleet.startNats();
    fleet.startOperator();
    for (const host of hosts.values()) fleet.startAgent(host);
    await this.#until('the fleet to be ready', async () => {
      const view = await fleet.status().catch(() => undefined);
      return view?.nodes.length && [...view.nodes, ...view.groups].every(({ ready }) => ready);
    });
    show((await fleet.ask('status')).trimEnd().split('\n'));
    return probes;
  }

  /** Waits until all have got a few more seconds of traffic and the tree has settled around the source, then shows both. */
  async #showFlow(subscribers: DemoSubscriber[], source: string, deadNode?: string): Promise<GroupView> {
    for (const { pod, receiver, target } of await Promise.all(
      subscribers.map(async (each) => ({ ...each, target: (await each.receiver.tally()).count + 4 * PER_SECOND })),
    )) {
      await this.#until(`traffic to reach ${pod.name}`, async () => (await receiver.tally()).count >= target);
    }
    const group = await this.#until('the tree to settle', async () => {
      const [earlier] = (await this.#fleet.status()).groups;
      await sleep(STILL_MS);
      const [view] = (await this.#fleet.status()).groups;
      const isSound = view?.tree.every(
        ({ node, parent, attached }) => attached && node !== deadNode && parent !== deadNode,
      );
      const isSettled = view?.tree[0]?.node === source && edgesOf(view) === edgesOf(earlier);
      return isSound && isSettled && view.receivers === subscribers.length && view;
    });
    const rows = await Promise.all(
      subscribers.map(async ({ pod, receiver }) => {
        const { count, missing, duplicates, longestSilenceMs } = await receiver.tally();
        return [pod.name, pod.node, ...[count, missing, duplicates].map(String), `${Math.round(longestSilenceMs)} ms`];
      }),
    );
    show([
      ...treeAsText(group).split('\n'),
      '',
      ...table([['POD', 'NODE', 'RECEIVED', 'LOST', 'DUPLICATES', 'LONGEST PAUSE'], ...rows]),
    ]);
    return group;
  }

  #objects<ResourceKind extends ObjectKind>(kind: ResourceKind): ObjectsByKind[ResourceKind][] {
    return [...this.#manifests.entries.values()].flatMap((entry) =>
      entry.kind === kind && entry.object ? [entry.object as ObjectsByKind[ResourceKind]] : [],
    );
  }

  async #until<T>(what: string, check: () => Promise<T | false | 0 | undefined>): Promise<T> {
    for (const deadlineMs = performance.now() + TIMEOUT_MS; performance.now() < deadlineMs; ) {
      const result = await check();
      if (result) return result;
      await sleep(200, undefined, { signal: this.#signal });
    }
    throw new Error(`gave up waiting for ${what}`);
  }
}

export async function demo(): Promise<void> {
  const obstacle = spacesUnavailable();
  if (obstacle) throw new UserError(`the demo cannot run here: ${obstacle}`);
  step('Looking for ip and nats-server');
  const progress = (line: string): void => show([line]);
  const natsServer = await ensurePrograms({ ip: 'iproute2' }, progress)
    .then(() => ensureNatsServer({ current: false }, progress))
    .catch((error: unknown) => Promise.reject(new UserError(messageOf(error))));

  const interruption = new AbortController();
  void shutdownRequested().then((signal) => {
    process.exitCode = 128 + constants.signals[signal];
    interruption.abort();
  });
  let fleet: Fleet | undefined;
  try {
    fleet = await Fleet.create(natsServer, { cni: 'routed', underlayMtu: 1500, podMtu: 1500 });
    await new Demo(fleet, interruption.signal).run();
  } catch (error) {
    if (!interruption.signal.aborted)
      throw new UserError(`the demo failed: ${messageOf(error)}\n${fleet?.diagnostics() ?? ''}`);
  } finally {
    await fleet?.destroy();
    step('Cleaned up');
  }
}
