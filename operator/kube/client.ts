/** This folder talks to the API server: requests, informers, a work queue and leader election. */

import { once } from 'node:events';
import { type IncomingMessage, request as plainRequest } from 'node:http';
import { type RequestOptions, request as tlsRequest } from 'node:https';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { KubeConfig } from '@kubernetes/client-node/dist/config.js';
import { API_VERSION, type ObjectMeta } from '../../crds/common.ts';
import { isKind, KINDS } from '../../crds/kinds.ts';
import { messageOf, UserError } from '../../runtime/errors.ts';
import { VERSION } from '../../runtime/package.ts';
import type { ObjectKind } from '../plan/inputs/objects.ts';

export const FIELD_MANAGER = 'grovecast-operator';
const REQUEST_TIMEOUT_MS = 15_000;

export interface KubeObject {
  metadata: ObjectMeta & { deletionTimestamp?: string };
}

export interface KubeCounters {
  requests: Record<'succeeded' | 'refused' | 'throttled' | 'failed', number>;
  lists: number;
}

export interface CallOptions {
  query?: Record<string, string | number | undefined>;
  body?: unknown;
  contentType?: string;
  headers?: Record<string, string>;
  timeoutMs?: number;
  signal?: AbortSignal;
}

export class ApiError extends Error {
  readonly status: number;
  /** How long the server has asked us to wait. */
  readonly retryAfterMs: number;

  constructor(status: number, message: string, retryAfterMs = 0) {
    super(`${message} (HTTP ${status})`);
    this.status = status;
    this.retryAfterMs = retryAfterMs;
  }
}

export const hasStatus = (error: unknown, ...statuses: number[]): boolean =>
  error instanceof ApiError && statuses.includes(error.status);

export function pathOf(kind: ObjectKind, namespace?: string, name?: string): string {
  const [root, plural] = isKind(kind)
    ? [`/apis/${API_VERSION}`, KINDS[kind].plural]
    : ['/api/v1', `${kind.toLowerCase()}s`];
  const steps = [...(namespace ? ['namespaces', namespace] : []), plural, ...(name ? [name] : [])];
  return [root, ...steps.map(encodeURIComponent)].join('/');
}

/**
 * Requests to the API server. The Kubernetes library supplies addresses and credentials; its own requests have no deadline,
 * and its watches hide errors.
 */
export class KubeClient {
  readonly counters: KubeCounters = { requests: { succeeded: 0, refused: 0, throttled: 0, failed: 0 }, lists: 0 };
  /** That of the context, or inside a pod the pod's own. */
  readonly namespace: string;
  readonly #config = new KubeConfig();
  readonly #server: string;
  readonly #impersonation: Record<string, string>;

  constructor({ kubeconfig, context, as }: { kubeconfig?: string; context?: string; as?: string }) {
    this.#impersonation = as ? { 'impersonate-user': as } : {};
    try {
      if (kubeconfig) this.#config.loadFromFile(kubeconfig);
      else this.#config.loadFromDefault();
    } catch (error) {
      throw new UserError(`cannot read the kubeconfig: ${messageOf(error)}`);
    }
    if (context) this.#config.setCurrentContext(context);
    const current = this.#config.getCurrentContext();
    const cluster = this.#config.getCurrentCluster();
    // The library's last resort, when it has found no configuration, is an open port on this machine.
    if (current === 'loaded-context') throw new UserError('found no kubeconfig: set KUBECONFIG or pass --kubeconfig');
    if (!cluster)
      throw new UserError(
        current ? `the kubeconfig has no context ${current}` : 'the kubeconfig has no current context',
      );
    this.#server = cluster.server.replace(/\/$/, '');
    this.namespace = this.#config.getContextObject(current)?.namespace ?? 'default';
  }

  async call<T = KubeObject>(method: string, path: string, options: CallOptions = {}): Promise<T> {
    return JSON.parse(await text(await this.#open(method, path, options))) as T;
  }

  /** Undefined if there is no such object. */
  async find<T = KubeObject>(path: string, options?: CallOptions): Promise<T | undefined> {
    try {
      return await this.call<T>('GET', path, options);
    } catch (error) {
      if (hasStatus(error, 404)) return undefined;
      throw error;
    }
  }

  /** Server-side apply. */
  apply<T = KubeObject>(path: string, body: object): Promise<T> {
    const query = { fieldManager: FIELD_MANAGER, force: 'true' };
    return this.call<T>('PATCH', path, { query, body, contentType: 'application/apply-patch+yaml' });
  }

  /** Yields the lines of a response as they come, until it ends or its time is up. */
  async *stream<T>(path: string, options: CallOptions): AsyncGenerator<T> {
    const response = await this.#open('GET', path, options);
    try {
      for await (const line of createInterface({ input: response })) yield JSON.parse(line) as T;
    } finally {
      response.destroy();
    }
  }

  async #open(method: string, path: string, options: CallOptions): Promise<IncomingMessage> {
    const { query = {}, body, contentType = 'application/json', timeoutMs = REQUEST_TIMEOUT_MS, signal } = options;
    const url = new URL(this.#server + path);
    for (const [name, value] of Object.entries(query))
      if (value !== undefined) url.searchParams.set(name, String(value));
    const settings: RequestOptions = {
      method,
      headers: {
        'user-agent': `grovecast/${VERSION}`,
        accept: 'application/json',
        'content-type': contentType,
        ...options.headers,
        ...this.#impersonation,
      },
      signal,
    };
    await this.#config.applyToHTTPSOptions(settings);
    const request = (url.protocol === 'http:' ? plainRequest : tlsRequest)(url, settings);
    let response: IncomingMessage | undefined;
    const deadline = setTimeout(
      () => (response ?? request).destroy(new Error(`no answer within ${timeoutMs / 1000} s`)),
      timeoutMs,
    );
    request.on('close', () => clearTimeout(deadline));
    // An error after the response has begun reaches its reader.
    request.on('error', () => undefined);
    request.end(body === undefined ? undefined : JSON.stringify(body));
    try {
      [response] = (await once(request, 'response')) as [IncomingMessage];
    } catch (error) {
      this.counters.requests.failed++;
      throw new Error(`cannot reach the API server at ${this.#server}: ${messageOf(error)}`, { cause: error });
    }

    const status = response.statusCode ?? 0;
    const result =
      status < 300
        ? 'succeeded'
        : status === 429
          ? 'throttled'
          : [404, 409, 410].includes(status)
            ? 'refused'
            : 'failed';
    this.counters.requests[result]++;
    if (result === 'succeeded') return response;
    throw new ApiError(
      status,
      explanationIn(await text(response)),
      Number(response.headers['retry-after']) * 1000 || 0,
    );
  }
}

function explanationIn(body: string): string {
  try {
    return String(JSON.parse(body).message);
  } catch {
    return body.trim().slice(0, 200);
  }
}
