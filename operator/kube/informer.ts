import type { Logger } from '../../runtime/log.ts';
import { keyOf } from '../plan/inputs/objects.ts';
import { ApiError, hasStatus, type KubeClient, type KubeObject } from './client.ts';
import { persist } from './retry.ts';

const PAGE_SIZE = 500;
const LIST_TIMEOUT_MS = 60_000;
/** The server is asked to end each watch this soon, so one that outlasts the grace has gone silent. */
const WATCH_SECONDS = 20;
const WATCH_GRACE_MS = 5_000;

export interface WatchTarget {
  path: string;
  fieldSelector?: string | undefined;
  /** The object is undefined if it has been deleted. */
  onChange(key: string, object: KubeObject | undefined): void;
  onListed?(): void;
}

interface Page {
  metadata: { resourceVersion: string; continue?: string };
  items: KubeObject[];
}

type WatchEvent =
  | { type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'; object: KubeObject }
  | { type: 'ERROR'; object: { code: number; message: string } };

/** Lists a collection and then follows it, for good. It keeps only the keys: the objects are the listener's to keep. */
export class Informer {
  readonly #client: KubeClient;
  readonly #watchTarget: WatchTarget;
  readonly #log: Logger;
  readonly #signal: AbortSignal;
  #keys = new Set<string>();
  /** Where to resume. Undefined: list first. */
  #resourceVersion: string | undefined;

  constructor(client: KubeClient, watchTarget: WatchTarget, log: Logger, signal: AbortSignal) {
    this.#client = client;
    this.#watchTarget = watchTarget;
    this.#log = log.child({ path: watchTarget.path });
    this.#signal = signal;
  }

  /** Resolves when the listener has seen every object once. */
  async start(): Promise<void> {
    await persist('list', () => this.#list(), this.#log, this.#signal);
    this.#follow().catch((error: unknown) => {
      if (!this.#signal.aborted) throw error;
    });
  }

  async #follow(): Promise<never> {
    for (;;) await persist('watch', () => this.#watch(), this.#log, this.#signal);
  }

  async #list(): Promise<void> {
    const { path, fieldSelector, onChange } = this.#watchTarget;
    const listed = new Set<string>();
    let page: Page | undefined;
    do {
      const query = { fieldSelector, limit: String(PAGE_SIZE), continue: page?.metadata.continue };
      page = await this.#client.call<Page>('GET', path, { query, timeoutMs: LIST_TIMEOUT_MS, signal: this.#signal });
      for (const object of page.items) {
        const key = keyOf(object.metadata);
        listed.add(key);
        this.#keys.add(key);
        onChange(key, object);
      }
    } while (page.metadata.continue);
    for (const key of this.#keys.difference(listed)) onChange(key, undefined);
    this.#keys = listed;
    this.#resourceVersion = page.metadata.resourceVersion;
    this.#client.counters.lists++;
    this.#watchTarget.onListed?.();
  }

  async #watch(): Promise<void> {
    if (this.#resourceVersion === undefined) await this.#list();
    const { path, fieldSelector } = this.#watchTarget;
    const query = {
      fieldSelector,
      watch: 'true',
      allowWatchBookmarks: 'true',
      resourceVersion: this.#resourceVersion,
      timeoutSeconds: String(WATCH_SECONDS),
    };
    const startedAtMs = performance.now();
    try {
      const options = { query, timeoutMs: WATCH_SECONDS * 1000 + WATCH_GRACE_MS, signal: this.#signal };
      for await (const event of this.#client.stream<WatchEvent>(path, options)) this.#handle(event);
      if (performance.now() - startedAtMs < 1_000) throw new Error('the server ended the watch at once');
      if (this.#resourceVersion === query.resourceVersion) await this.#checkVersion();
    } catch (error) {
      // Our version may be too old (410). Or etcd was restored while the server was away, and the version now means something else.
      if (!hasStatus(error, 429)) this.#resourceVersion = undefined;
      throw error;
    }
  }

  /** A watch from a version that the server has not reached gets no error. It looks like one on which nothing happens. */
  async #checkVersion(): Promise<void> {
    const { path, fieldSelector } = this.#watchTarget;
    const query = { fieldSelector, limit: '1' };
    const { metadata } = await this.#client.call<Page>('GET', path, { query, signal: this.#signal });
    if (Number(metadata.resourceVersion) < Number(this.#resourceVersion)) {
      throw new Error(
        `the API server is at version ${metadata.resourceVersion}, behind our ${this.#resourceVersion}, as after a restore of etcd`,
      );
    }
  }

  #handle(event: WatchEvent): void {
    if (event.type === 'ERROR') throw new ApiError(event.object.code, event.object.message);
    this.#resourceVersion = event.object.metadata.resourceVersion;
    if (event.type === 'BOOKMARK') return;
    const key = keyOf(event.object.metadata);
    if (event.type === 'DELETED') this.#keys.delete(key);
    else this.#keys.add(key);
    this.#watchTarget.onChange(key, event.type === 'DELETED' ? undefined : event.object);
  }
}
