import { type Answer, QUERIES, type QueryName, type Question } from '../../bus/view.ts';
import { hasStatus, KubeClient, pathOf } from '../../operator/kube/client.ts';
import { messageOf } from '../../runtime/errors.ts';
import { findPods, type InstalledPod, isReady } from './installed-pods.ts';
import { ANSWER_TIMEOUT_MS, type ConnectionFlags, type OperatorClient } from './operator-client.ts';
import { StoredState } from './stored-state.ts';

function explain(error: unknown): never {
  throw new Error(
    hasStatus(error, 403)
      ? "that takes the Role grovecast-inspect, or its like for another release name, in the operator's namespace"
      : messageOf(error),
  );
}

/** Asks an operator pod through the API server's proxy, so it needs neither NATS nor a port forward. Any replica will do. */
export class KubernetesOperatorClient implements OperatorClient {
  readonly namespace: string;
  readonly fallback: StoredState;
  readonly #client: KubeClient;
  readonly #operatorNamespace: string | undefined;
  /** The pods that were last worth asking. */
  #pods: InstalledPod[] | undefined;

  constructor(flags: ConnectionFlags) {
    this.#client = new KubeClient(flags);
    this.#operatorNamespace = flags.operatorNamespace;
    this.namespace = this.#client.namespace;
    this.fallback = new StoredState(this.#client, flags.operatorNamespace);
  }

  async ask<Name extends QueryName>(name: Name, question: Question<Name>): Promise<Answer<Name>> {
    const pods =
      this.#pods ?? (await findPods(this.#client, 'operator', this.#operatorNamespace).catch(explain)).filter(isReady);
    this.#pods = undefined;
    if (pods.length === 0)
      throw new Error(
        `no operator pod is ready${this.#operatorNamespace ? ` in namespace ${this.#operatorNamespace}` : ''}`,
      );
    const askPod = async (pod: InstalledPod): Promise<{ pod: InstalledPod; answer: unknown }> => {
      const port = pod.spec.containers
        .flatMap(({ ports = [] }) => ports)
        .find((each) => each.name === 'http')?.containerPort;
      const path = `${pathOf('Pod', pod.metadata.namespace, pod.metadata.name)}:${port}/proxy/v1/${name}`;
      return { pod, answer: await this.#client.call('GET', path, { query: question, timeoutMs: ANSWER_TIMEOUT_MS }) };
    };
    const { pod, answer } = await Promise.any(pods.map(askPod)).catch((error: AggregateError) =>
      explain(error.errors[0]),
    );
    this.#pods = [pod];
    const parsed = QUERIES[name].answer.safeParse(answer);
    if (!parsed.success)
      throw new Error("this plugin cannot read the operator's answer; install the operator's release of it");
    return parsed.data as Answer<Name>;
  }
}
