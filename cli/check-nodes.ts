/** The Job of `helm test`. Hooks are rendered at install time, so only a program can know which nodes have an agent now. */
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { KubeClient, type KubeObject, pathOf } from '../operator/kube/client.ts';
import { messageOf, UserError } from '../runtime/errors.ts';
import { type InstalledPod, isReady } from './inspect/installed-pods.ts';
import { counted } from './render/text.ts';

const POLL_MS = 1_000;
const AGENTS_MS = 60_000;
/** For the pods to start, and then to listen for a minute. */
const RESULTS_MS = 150_000;
const RUN_LABEL = 'grovecast.io/test-run';

const podTemplate = z.object({
  metadata: z.looseObject({ labels: z.record(z.string(), z.string()) }),
  spec: z.looseObject({ containers: z.tuple([z.looseObject({ args: z.array(z.string()) })]) }),
});

interface AgentDaemonSet {
  spec: { selector: { matchLabels: Record<string, string> }; template: { spec: { tolerations?: object[] } } };
  status: { desiredNumberScheduled: number };
}

interface CheckPod extends KubeObject {
  spec: { nodeName: string };
  status: {
    phase: string;
    message?: string;
    containerStatuses?: { state: { waiting?: { reason?: string }; terminated?: { message?: string } } }[];
  };
}

/** Repeats `look` until `isFinal` or the time is up, and returns the last result. A failure counts only at the end. */
async function settle<T>(look: () => Promise<T>, isFinal: (result: T) => boolean, limitMs: number): Promise<T> {
  for (const untilMs = performance.now() + limitMs; performance.now() < untilMs; await sleep(POLL_MS)) {
    const result = await look().catch(() => undefined);
    if (result !== undefined && isFinal(result)) return result;
  }
  return look();
}

async function listPods<T>(client: KubeClient, labels: Record<string, string>): Promise<T[]> {
  const labelSelector = Object.entries(labels)
    .map((pair) => pair.join('='))
    .join();
  return (await client.call<{ items: T[] }>('GET', pathOf('Pod', client.namespace), { query: { labelSelector } }))
    .items;
}

async function findAgents(client: KubeClient, name: string): Promise<{ set: AgentDaemonSet; agents: InstalledPod[] }> {
  const set = await client.call<AgentDaemonSet>(
    'GET',
    `/apis/apps/v1/namespaces/${client.namespace}/daemonsets/${name}`,
  );
  return { set, agents: await listPods<InstalledPod>(client, set.spec.selector.matchLabels) };
}

const nodesOf = (agents: InstalledPod[]): Set<string> => new Set(agents.flatMap(({ spec }) => spec.nodeName ?? []));

/** The nodes without a ready agent come first. The rest are drawn anew each time. */
export function sampleOf(agents: InstalledPod[], maxNodes: number): string[] {
  const sound = nodesOf(agents.filter(isReady));
  return [...nodesOf(agents)]
    .map((node) => ({ node, rank: Number(sound.has(node)) + Math.random() }))
    .sort((a, b) => a.rank - b.rank)
    .slice(0, maxNodes)
    .map(({ node }) => node)
    .sort();
}

const hasEnded = ({ status }: CheckPod): boolean => status.phase === 'Succeeded' || status.phase === 'Failed';

function outcomeOf({ status: { phase, message, containerStatuses } }: CheckPod): string {
  if (phase === 'Succeeded') return 'ok';
  const { waiting, terminated } = containerStatuses?.[0]?.state ?? {};
  const cause = message ?? terminated?.message?.replace(/^grovecast: /, '').trim();
  return cause || `its pod is ${phase}${waiting?.reason ? ` (${waiting.reason})` : ''}`;
}

async function checkFleet(pod: string, daemonSet: string, maxNodes: number): Promise<void> {
  const { metadata, spec } = podTemplate.parse(JSON.parse(pod));
  const { POD_NAME: name, POD_UID: uid } = process.env;
  if (!name || !uid) throw new Error('POD_NAME and POD_UID must name the pod that this runs in');
  const client = new KubeClient({});
  const { set, agents } = await settle(
    () => findAgents(client, daemonSet),
    ({ set, agents }) => nodesOf(agents).size >= Math.max(set.status.desiredNumberScheduled, 1),
    AGENTS_MS,
  );
  const [present, wanted] = [nodesOf(agents).size, set.status.desiredNumberScheduled];
  if (present === 0 || present < wanted)
    throw new Error(
      `${present} of ${counted(wanted, 'node')} have an agent's pod; describe the DaemonSet ${daemonSet}`,
    );

  const nodes = sampleOf(agents, maxNodes);
  // A lone node's pod needs somebody to hear.
  const copies = nodes.flatMap((node) => (nodes.length > 1 ? [node] : [node, `${node}/2`]).map((id) => ({ node, id })));
  const [container] = spec.containers;
  for (const { node, id } of copies) {
    const args = [...container.args, `--name=${id}`, ...copies.map((other) => `--peer=${other.id}`)];
    const body = {
      metadata: {
        generateName: `${name}-`,
        labels: { ...metadata.labels, [RUN_LABEL]: uid },
        ownerReferences: [{ apiVersion: 'v1', kind: 'Pod', name, uid }],
      },
      spec: {
        ...spec,
        nodeName: node,
        tolerations: set.spec.template.spec.tolerations,
        containers: [{ ...container, args }],
      },
    };
    await client.call('POST', pathOf('Pod', client.namespace), { body });
  }

  const pods = await settle(
    () => listPods<CheckPod>(client, { [RUN_LABEL]: uid }),
    (all) => all.every(hasEnded),
    RESULTS_MS,
  );
  const lines = pods.map((each) => `${each.spec.nodeName}: ${outcomeOf(each)}`);
  console.log([`checked ${nodes.length} of ${counted(present, 'node')}`, ...lines.sort()].join('\n'));
  const failed = copies.length - pods.filter(({ status }) => status.phase === 'Succeeded').length;
  if (failed > 0)
    throw new Error(`${failed} of ${copies.length} pods did not hear all others; try kubectl grovecast status`);
}

export function checkNodes(
  pod: string,
  { daemonSet, maxNodes }: { daemonSet: string; maxNodes: number },
): Promise<void> {
  return checkFleet(pod, daemonSet, maxNodes).catch((error: unknown) => {
    throw new UserError(messageOf(error));
  });
}
