import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import { hasStatus, type KubeClient } from './client.ts';

const LEASE_SECONDS = 15;
/** A leader that cannot renew stops acting well before anyone may take over. */
const TERM_MS = 10_000;
const INTERVAL_MS = 2_000;
const REQUEST_TIMEOUT_MS = 4_000;

interface Lease {
  metadata: { name: string; resourceVersion?: string | undefined };
  spec?: {
    holderIdentity?: string;
    leaseDurationSeconds?: number;
    acquireTime?: string | undefined;
    renewTime?: string;
    leaseTransitions?: number;
  };
}

export interface LeaderElectionOptions {
  namespace: string;
  /** Of the Lease, should it have to be created. */
  metadata: { name: string };
  identity: string;
}

/** The API server insists on six fractional digits. */
const microTime = (): string => new Date().toISOString().replace('Z', '000Z');

/** Leader election. Expiry is judged by how long the Lease has stood unchanged on our own clock, so clocks need not agree. */
export class LeaderElection {
  readonly #client: KubeClient;
  readonly #candidacy: LeaderElectionOptions;
  readonly #log: Logger;
  readonly #collection: string;
  #seen: { lease: Lease; sinceMs: number } | undefined;
  #termEndsAtMs = 0;

  constructor(client: KubeClient, candidacy: LeaderElectionOptions, log: Logger) {
    this.#client = client;
    this.#candidacy = candidacy;
    this.#log = log.child({ identity: candidacy.identity });
    this.#collection = `/apis/coordination.k8s.io/v1/namespaces/${candidacy.namespace}/leases`;
  }

  get isLeader(): boolean {
    return performance.now() < this.#termEndsAtMs;
  }

  /** Campaigns until `signal` aborts, then hands the Lease back so that the next leader need not wait. */
  async run(signal: AbortSignal, onElected: () => void): Promise<void> {
    let wasLeader = false;
    while (!signal.aborted) {
      await this.#campaign().catch((error: unknown) => {
        if (!hasStatus(error, 409)) this.#log.warn({ cause: messageOf(error) }, 'cannot read or write the Lease');
      });
      if (this.isLeader !== wasLeader) this.#log.info(wasLeader ? 'no longer the leader' : 'became the leader');
      if (this.isLeader && !wasLeader) onElected();
      wasLeader = this.isLeader;
      await sleep(INTERVAL_MS, undefined, { signal }).catch(() => undefined);
    }
    const held = this.isLeader ? this.#seen?.lease : undefined;
    this.#termEndsAtMs = 0;
    if (held) await this.#write({ ...held, spec: { ...held.spec, holderIdentity: '' } }).catch(() => undefined);
  }

  async #campaign(): Promise<void> {
    const { metadata, identity } = this.#candidacy;
    const startedAtMs = performance.now();
    const lease = await this.#client.find<Lease>(`${this.#collection}/${metadata.name}`, {
      timeoutMs: REQUEST_TIMEOUT_MS,
    });
    if (lease && lease.metadata.resourceVersion !== this.#seen?.lease.metadata.resourceVersion) {
      this.#seen = { lease, sinceMs: performance.now() };
    }
    // If the Lease was deleted, its last holder may still be acting.
    const {
      holderIdentity,
      leaseDurationSeconds = LEASE_SECONDS,
      leaseTransitions = 0,
      acquireTime,
    } = this.#seen?.lease.spec ?? {};
    const isOurs = holderIdentity === identity;
    if (holderIdentity && !isOurs) {
      this.#termEndsAtMs = 0;
      if (performance.now() - (this.#seen?.sinceMs ?? 0) < leaseDurationSeconds * 1000) return;
    }
    const spec = {
      holderIdentity: identity,
      leaseDurationSeconds: LEASE_SECONDS,
      acquireTime: isOurs ? acquireTime : microTime(),
      renewTime: microTime(),
      leaseTransitions: leaseTransitions + Number(lease !== undefined && !isOurs),
    };
    await this.#write({ metadata: lease?.metadata ?? metadata, spec });
    this.#termEndsAtMs = startedAtMs + TERM_MS;
  }

  /** The resource version makes this a compare-and-swap. */
  async #write(body: Lease): Promise<void> {
    const { name, resourceVersion } = body.metadata;
    const [method, path] = resourceVersion ? ['PUT', `${this.#collection}/${name}`] : ['POST', this.#collection];
    const lease = await this.#client.call<Lease>(method, path, { body, timeoutMs: REQUEST_TIMEOUT_MS });
    this.#seen = { lease, sinceMs: performance.now() };
  }
}
