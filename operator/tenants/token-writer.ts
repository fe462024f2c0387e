import { ACCESS_OBJECT, ACCESS_ROLE_PATH, accessConfigMapPath } from '../../bus/tenant-access.ts';
import { messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import type { KubeClient } from '../kube/client.ts';
import { recordEvent } from '../kube/events.ts';
import { OWN_LABELS } from '../kube/installation.ts';
import { WorkQueue } from '../kube/queue.ts';
import type { Namespace } from '../plan/inputs/objects.ts';
import type { TenantTokens } from './tokens.ts';

const WORKERS = 2;
/** Between two writes, in all namespaces together, that replace a token which should still be good. */
const REWRITE_INTERVAL_MS = 1_000;

/**
 * Puts a token into a namespace's ConfigMap when someone asks for it, so a namespace in which nobody uses the plugin costs nothing.
 * Anyone may ask, and so writes are limited: two for a namespace in a token's lifetime, and one more each second.
 */
export class TokenWriter {
  readonly #client: KubeClient;
  readonly #tokens: TenantTokens;
  readonly #namespaces: ReadonlyMap<string, Namespace>;
  readonly #log: Logger;
  readonly #queue: WorkQueue;
  /** The namespaces that have had a write within half a lifetime, and whether an Event has told of its failure. */
  readonly #recent = new Map<string, { hasWarned: boolean }>();
  #rewriteAtMs = 0;

  constructor(client: KubeClient, tokens: TenantTokens, namespaces: ReadonlyMap<string, Namespace>, log: Logger) {
    this.#client = client;
    this.#tokens = tokens;
    this.#namespaces = namespaces;
    this.#log = log;
    // The plugin asks again, so a write that has failed is not repeated.
    this.#queue = new WorkQueue((name) => this.#write(name).catch((error) => this.#warn(name, error)), WORKERS, log);
  }

  request(name: string): void {
    if (!this.#namespaces.has(name)) return;
    if (this.#recent.has(name)) {
      if (performance.now() < this.#rewriteAtMs) return;
      this.#rewriteAtMs = performance.now() + REWRITE_INTERVAL_MS;
    } else {
      this.#recent.set(name, { hasWarned: false });
      setTimeout(() => this.#recent.delete(name), this.#tokens.lifetimeSeconds * 500).unref();
    }
    this.#queue.add(name);
  }

  /** The chart's ClusterRole owns the ConfigMap, so Kubernetes removes it on uninstall without any finalizer. */
  async #write(name: string): Promise<void> {
    const { uid } = (await this.#client.call('GET', ACCESS_ROLE_PATH)).metadata;
    const namespace = this.#namespaces.get(name);
    if (!namespace) return;
    const owner = { apiVersion: 'rbac.authorization.k8s.io/v1', kind: 'ClusterRole', name: ACCESS_OBJECT, uid };
    await this.#client.apply(accessConfigMapPath(name), {
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: { name: ACCESS_OBJECT, labels: OWN_LABELS, ownerReferences: [owner] },
      data: { token: this.#tokens.issue(namespace, Date.now()) },
    });
  }

  /** Whoever asked may be a stranger, so the cause goes where only the namespace's viewers can read it. */
  async #warn(namespace: string, error: unknown): Promise<void> {
    const recent = this.#recent.get(namespace);
    if (recent?.hasWarned) return;
    if (recent) recent.hasWarned = true;
    this.#log.warn({ namespace, cause: messageOf(error) }, "cannot write a tenant's token");
    const object = { apiVersion: 'v1', kind: 'ConfigMap', namespace, name: ACCESS_OBJECT, uid: undefined };
    const message = `kubectl grovecast needs this ConfigMap, which cannot be written: ${messageOf(error)}`;
    await recordEvent(this.#client, this.#log, object, { type: 'Warning', reason: 'TokenNotWritten', message });
  }
}
