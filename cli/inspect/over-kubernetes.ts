import { TENANT_QUERIES } from '../../bus/tenant-access.ts';
import { type Answer, QUERIES, type QueryName, type Question } from '../../bus/view.ts';
import { type CallOptions, hasStatus, KubeClient, pathOf } from '../../operator/kube/client.ts';
import { printable } from '../render/text.ts';
import { TenantAccess } from './as-tenant.ts';
import { findPods, type InstalledPod, isReady } from './installed-pods.ts';
import { ANSWER_TIMEOUT_MS, type ConnectionFlags, type OperatorClient, timeoutMsOf } from './operator-client.ts';
import { StoredState } from './stored-state.ts';

const NEEDS_ROLE =
  "that takes the Role grovecast-inspect, or its like for another release name, in the operator's namespace";

/**
 * Asks the operator through the API server's proxy, so it needs neither NATS nor a port forward. Any replica will do.
 * A user who may not reach its pods asks as a tenant.
 */
export class KubernetesOperatorClient implements OperatorClient {
  readonly namespace: string;
  readonly fallback: StoredState;
  readonly #client: KubeClient;
  readonly #operatorNamespace: string | undefined;
  /** The pods that were last worth asking. */
  #pods: InstalledPod[] | undefined;
  /** Set once the pods have been refused to this user. */
  #tenantAccess: TenantAccess | undefined;
  #hasNarrowed = false;

  constructor(flags: ConnectionFlags) {
    this.#client = new KubeClient(flags);
    this.#operatorNamespace = flags.operatorNamespace;
    this.namespace = this.#client.namespace;
    this.fallback = new StoredState(this.#client, flags.operatorNamespace);
  }

  async ask<Name extends QueryName>(name: Name, question: Question<Name>): Promise<Answer<Name>> {
    const parsed = QUERIES[name].answer.safeParse(
      await this.#ask(name, { query: question, timeoutMs: timeoutMsOf(name) }),
    );
    if (!parsed.success)
      throw new Error("this plugin cannot read the operator's answer; install the operator's release of it");
    return parsed.data as Answer<Name>;
  }

  async #ask(name: QueryName, options: CallOptions): Promise<unknown> {
    if (!this.#tenantAccess) {
      try {
        return await this.#askPods(name, options);
      } catch (error) {
        if (!hasStatus(error, 403)) throw error;
      }
      this.#tenantAccess = await TenantAccess.find(this.#client);
    }
    if (!this.#tenantAccess || !TENANT_QUERIES.includes(name)) throw new Error(NEEDS_ROLE);
    return this.#tenantAccess.ask(name, String(options.query?.namespace ?? (await this.#inPlaceOfAll())), options);
  }

  async #askPods(name: QueryName, options: CallOptions): Promise<unknown> {
    const pods = this.#pods ?? (await findPods(this.#client, 'operator', this.#operatorNamespace)).filter(isReady);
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
      return { pod, answer: await this.#client.call('GET', path, options) };
    };
    const { pod, answer } = await Promise.any(pods.map(askPod)).catch((error: AggregateError) => {
      throw error.errors[0];
    });
    this.#pods = [pod];
    return answer;
  }

  /** A tenant who names no namespace means the context's. One who may view them all is better served by the stored status of all. */
  async #inPlaceOfAll(): Promise<string> {
    if (this.#hasNarrowed) return this.namespace;
    const viewsAll = await this.#client
      .call('GET', pathOf('MulticastGroup'), { query: { limit: '1' }, timeoutMs: ANSWER_TIMEOUT_MS })
      .then(Boolean, () => false);
    if (viewsAll) throw new Error(`for all namespaces ${NEEDS_ROLE}; name one with -n`);
    console.error(printable(`grovecast: you may not view all namespaces, so this is about ${this.namespace}`));
    this.#hasNarrowed = true;
    return this.namespace;
  }
}
