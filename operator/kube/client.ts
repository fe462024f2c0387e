/** This folder talks to the API server: requests, informers, a work queue and leader election. */

import type { IncomingMessage } from 'node:http';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { API_VERSION, type ObjectMeta } from '../../crds/common.ts';
import { isKind, KINDS } from '../../crds/kinds.ts';
import { messageOf, UserError } from '../../runtime/errors.ts';
import { VERSION } from '../../runtime/package.ts';
import { type ApiServer, findApiServer, type KubeconfigFlags } from '../kubeconfig/kubeconfig.ts';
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

/** Requests to the API server, each with a deadline. */
export class KubeClient {
  readonly counters: KubeCounters = { requests: { succeeded: 0, refused: 0, throttled: 0, failed: 0 }, lists: 0 };
  /** That of the context, or inside a pod the pod's own. */
  readonly namespace: string;
  readonly #server: ApiServer;

  constructor(flags: KubeconfigFlags) {
    this.#server = findApiServer(flags);
    this.namespace = this.#server.namespace;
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
    const { url: server, transport, credentials, impersonation } = this.#server;
    const url = new URL(server + path);
    for (const [name, value] of Object.entries(query))
      if (value !== undefined) url.searchParams.set(name, String(value));
    // The deadline begins after a login, for which a person may need minutes.
    const login = await credentials.get();
    const { authorization, certificate } = login;
    const headers = {
      'user-agent': `grovecast/${VERSION}`,
      accept: 'application/json',
      'content-type': contentType,
      ...options.headers,
      ...impersonation,
      ...(authorization && { authorization }),
    };
    const request = { method, headers, body: JSON.stringify(body), certificate, timeoutMs, signal };
    const response = await transport.send(url, request).catch((error: unknown) => {
      this.counters.requests.failed++;
      if (error instanceof UserError) throw error;
      throw new Error(`cannot reach the API server at ${server}: ${messageOf(error)}`, { cause: error });
    });

    const status = response.statusCode ?? 0;
    if (status === 401) credentials.refused(login);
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
