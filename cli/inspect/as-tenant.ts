import { setTimeout as sleep } from 'node:timers/promises';
import {
  ACCESS_OBJECT,
  ACCESS_ROLE_PATH,
  accessConfigMapPath,
  SERVICE_ANNOTATIONS,
  TOKEN_FORM,
  TOKEN_HEADER,
  TOKEN_PATH,
} from '../../bus/tenant-access.ts';
import { type CallOptions, hasStatus, type KubeClient } from '../../operator/kube/client.ts';
import { UserError } from '../../runtime/errors.ts';
import { ANSWER_TIMEOUT_MS } from './operator-client.ts';

const POLL_MS = 200;
const BUSY_PAUSE_MS = 1_000;
/** Enough for a token that has expired, a replica that is stopping, and a moment of too many queries. */
const ATTEMPTS = 4;

/** Asks the operator's port for tenants, with the token that Kubernetes lets a namespace's viewers read. */
export class TenantAccess {
  readonly #client: KubeClient;
  readonly #proxyPath: string;

  private constructor(client: KubeClient, proxyPath: string) {
    this.#client = client;
    this.#proxyPath = proxyPath;
  }

  /** Undefined if the installation does not offer it to this user. */
  static async find(client: KubeClient): Promise<TenantAccess | undefined> {
    const role = await client
      .find<{ metadata: { annotations?: Record<string, string> } }>(ACCESS_ROLE_PATH, { timeoutMs: ANSWER_TIMEOUT_MS })
      .catch((error: unknown) => {
        if (!hasStatus(error, 403)) throw error;
      });
    const { [SERVICE_ANNOTATIONS.namespace]: namespace, [SERVICE_ANNOTATIONS.name]: name } =
      role?.metadata.annotations ?? {};
    if (!namespace || !name) return undefined;
    return new TenantAccess(client, `/api/v1/namespaces/${namespace}/services/${name}/proxy`);
  }

  async ask(name: string, namespace: string, { query, timeoutMs }: CallOptions): Promise<unknown> {
    let token = (await this.#readToken(namespace)) ?? (await this.#newToken(namespace));
    for (let attempt = 1; ; attempt++) {
      try {
        const options = { query: { ...query, namespace }, timeoutMs, headers: { [TOKEN_HEADER]: token } };
        return await this.#call('GET', `/v1/${name}`, options);
      } catch (error) {
        if (attempt === ATTEMPTS || !hasStatus(error, 403, 429, 502, 503)) throw error;
        if (hasStatus(error, 403)) token = await this.#newToken(namespace, token);
        else await sleep(BUSY_PAUSE_MS);
      }
    }
  }

  #call(method: string, path: string, options: CallOptions): Promise<unknown> {
    return this.#client.call(method, this.#proxyPath + path, options).catch((error: unknown) => {
      throw hasStatus(error, 503) && /no endpoints/.test(String(error)) ? new Error('no operator pod is ready') : error;
    });
  }

  async #readToken(namespace: string): Promise<string | undefined> {
    const map = await this.#client
      .find<{ data?: { token?: string } }>(accessConfigMapPath(namespace), { timeoutMs: ANSWER_TIMEOUT_MS })
      .catch((error: unknown) => {
        throw hasStatus(error, 403) ? new UserError(`that takes the role view in namespace ${namespace}`) : error;
      });
    return TOKEN_FORM.exec(map?.data?.token ?? '')?.[0];
  }

  /** The operator may pass over a request for a token, and does not say so. */
  async #newToken(namespace: string, refused?: string): Promise<string> {
    const deadlineMs = performance.now() + ANSWER_TIMEOUT_MS;
    for (let pauseMs = POLL_MS; performance.now() < deadlineMs; pauseMs *= 1.5) {
      await this.#call('POST', TOKEN_PATH, { query: { namespace }, timeoutMs: ANSWER_TIMEOUT_MS });
      await sleep(pauseMs);
      const token = await this.#readToken(namespace);
      if (token !== undefined && token !== refused) return token;
    }
    throw new Error(
      `it has put no token into the ConfigMap ${ACCESS_OBJECT}; if namespace ${namespace} exists, its Events say why`,
    );
  }
}
