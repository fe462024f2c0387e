import type { Explanation, FleetView, GroupView, NodeView, Question, Scope } from '../../bus/view.ts';
import { API_VERSION } from '../../crds/common.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import { hasStatus, type KubeClient, pathOf } from '../../operator/kube/client.ts';
import { readObject } from '../../operator/manifests/read-object.ts';
import { explainFromObjects } from '../../operator/plan/diagnosis/obstacles.ts';
import { explainUndeclared, subjectOf } from '../../operator/plan/diagnosis/why.ts';
import { refusal } from '../../operator/plan/diagnosis/words.ts';
import type { GroupPlan } from '../../operator/plan/group-plan.ts';
import { compareText, keyOf, type Pod } from '../../operator/plan/inputs/objects.ts';
import { degradedCondition, readyCondition } from '../../operator/plan/status/verdict.ts';
import { isInScope } from '../../operator/plan/status/view.ts';
import { UserError } from '../../runtime/errors.ts';
import { findPods, type InstalledPod, isReady, listIn } from './installed-pods.ts';
import type { Fallback } from './operator-client.ts';

interface KubernetesEvent {
  involvedObject: { namespace?: string; name: string };
  lastTimestamp: string;
  reason: string;
  message: string;
}

function groupView({ metadata: { namespace = '', name, generation }, status }: MulticastGroup): GroupView {
  const current = status?.observedGeneration === generation ? readyCondition(status) : undefined;
  const { reason = 'NotReconciled', message = 'the operator has not seen this version of the group' } =
    (current && degradedCondition(status)) ?? current ?? {};
  const { address, nodes = 0, receivers = 0, assumedReceivers, senders = 0, gaps } = status ?? {};
  const unknown = { attached: true, receivers: 0, senders: 0 };
  const tree = (status?.tree ?? []).map(({ node, parent = null }) => ({ node, parent, ...unknown }));
  const ready = current?.status === 'True';
  return { namespace, name, address, ready, reason, message, nodes, receivers, assumedReceivers, senders, gaps, tree };
}

const storedPlan = (object: MulticastGroup): GroupPlan => ({
  key: keyOf(object.metadata),
  object,
  address: object.status?.address,
  config: undefined,
  problem: undefined,
});

/** Answers from what the API server holds, for when the operator is down or the user may not reach it. */
export class StoredState implements Fallback {
  readonly #client: KubeClient;
  readonly #operatorNamespace: string | undefined;

  constructor(client: KubeClient, operatorNamespace: string | undefined) {
    this.#client = client;
    this.#operatorNamespace = operatorNamespace;
  }

  async status(scope: Scope, cause: string): Promise<FleetView> {
    const [groups, nodes] = await Promise.all([this.#groups(scope.namespace), this.#nodes().catch(() => [])]);
    return {
      version: 1,
      stale: true,
      nodes,
      groups: groups.filter(({ metadata }) => isInScope(scope, metadata)).map(groupView),
      rendezvousPoints: [],
      problems: [`cannot ask the operator (${cause}), so this is the status last stored in the resources`],
    };
  }

  async why(asked: Question<'why'>, cause: string): Promise<Explanation> {
    const { namespace } = asked;
    const [rawPod, groups] = await Promise.all([
      this.#client.find(pathOf('Pod', namespace, asked.pod)),
      this.#groups(namespace),
    ]);
    const subject = subjectOf(asked, groups.map(storedPlan));
    if (subject.address && !subject.group) return explainUndeclared(asked, subject.address);
    const group = subject.group?.object;
    const question = { ...asked, group: group?.metadata.name ?? asked.group };
    const reading = readObject('Pod', rawPod);
    const pod: Pod | undefined = 'object' in reading ? reading.object : undefined;
    const evident = explainFromObjects(question, pod, group);
    if (evident || !group) return evident as Explanation;
    const { address, reason, message } = groupView(group);
    if (!address) return refusal(question, reason, `the group has no address: ${message}`);
    const lastKnown = ['Serving', 'NoMatchingPods'].includes(reason)
      ? ''
      : ` The group was last known as ${reason}: ${message}.`;
    const sentence = `${question.pod} is allowed to get ${question.group} once it joins ${address}, but only the operator knows whether it does, and it cannot be asked (${cause}).${lastKnown}`;
    return { version: 1, receives: null, reason: 'OperatorUnreachable', sentence };
  }

  async events(scope: Scope): Promise<string[]> {
    const pathIn = (namespace?: string): string =>
      `/api/v1${namespace ? `/namespaces/${encodeURIComponent(namespace)}` : ''}/events`;
    const where = { namespace: scope.namespace, otherwise: this.#client.namespace };
    const events = await listIn<KubernetesEvent>(this.#client, pathIn, where, {
      fieldSelector: `involvedObject.apiVersion=${API_VERSION}`,
    });
    return events
      .filter(({ involvedObject }) => isInScope(scope, involvedObject))
      .map(
        ({ lastTimestamp, reason, involvedObject, message }) =>
          `${lastTimestamp}  ${reason}  ${keyOf(involvedObject)}: ${message}`,
      )
      .sort(compareText);
  }

  async #groups(namespace: string | undefined): Promise<MulticastGroup[]> {
    const where = { namespace, otherwise: this.#client.namespace };
    return listIn<MulticastGroup>(this.#client, (each) => pathOf('MulticastGroup', each), where).catch(
      (error: unknown) => {
        throw hasStatus(error, 404)
          ? new UserError('Grovecast is not installed in this cluster: its CRDs are missing')
          : error;
      },
    );
  }

  async #nodes(): Promise<NodeView[]> {
    const pods = await findPods(this.#client, 'agent', this.#operatorNamespace);
    // In an upgrade a node has two.
    return [...Map.groupBy(pods, ({ spec }) => spec.nodeName)].flatMap(([name, agents]) => {
      const pod = agents.find(isReady) ?? (agents[0] as InstalledPod);
      const ready = isReady(pod);
      const [reason, state] = ready ? ['PodReady', 'ready'] : ['NoAgent', 'not ready'];
      const message = `its agent pod ${pod.metadata.name} is ${state}`;
      return name ? [{ name, ready, reason, message, drops: {} }] : [];
    });
  }
}
