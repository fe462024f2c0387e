/** This folder secures the chart's NATS server: its certificates, and the authentication of its clients. */

import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { type NodeConnectionOptions, nkeyAuthenticator } from '@nats-io/transport-node';
import type { Bus } from '../../bus/bus.ts';
import { messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import type { KubeClient } from '../kube/client.ts';
import type { WatchTarget } from '../kube/informer.ts';
import { type Installation, ownObject } from '../kube/installation.ts';
import type { OwnObject } from '../kube/own-object.ts';
import { answerCallout, CALLOUT_SUBJECT } from './callout.ts';
import {
  type CertificateSettings,
  type Credentials,
  closed,
  credentials,
  isOpen,
  newCredentials,
  renewed,
} from './credentials.ts';
import { reloadStale } from './reload.ts';
import type { TokenAuthenticator } from './token-authenticator.ts';

const STEP_MS = 500;
const RELOAD_MS = 10_000;
/** Clients that the release 9a909bb let in without a token stay until their sessions expire. */
const LAST_SESSION_MS = 45_000;

/** Makes and renews the bundled NATS's Secret and the ConfigMap by which clients trust it, and decides who may connect. */
export class NatsGuard {
  readonly watchTargets: WatchTarget[];
  #problem: string | undefined;
  readonly #urls: string;
  readonly #name: string;
  readonly #terms: CertificateSettings;
  readonly #secret: OwnObject;
  /** Apart from the Secret, since a node can read all of what any of its pods mounts. */
  readonly #trust: OwnObject;
  readonly #log: Logger;
  #credentials: Credentials | undefined;
  #reloadAtMs = 0;
  #closedAtMs: number | undefined;

  constructor(client: KubeClient, installation: Installation, urls: string, periodMs: number, log: Logger) {
    const { name, namespace } = installation;
    this.#urls = urls;
    this.#name = `${name}-nats`;
    const service = `${this.#name}.${namespace}.svc`;
    this.#terms = {
      hosts: [service, `${service}.cluster.local`, `*.${this.#name}-routes.${namespace}.svc`, 'localhost'],
      periodMs,
    };
    this.#secret = ownObject(client, installation, 'secrets', 'nats', (data) => {
      this.#credentials = credentials.safeParse(data).data;
    });
    this.#trust = ownObject(client, installation, 'configmaps', 'nats-ca');
    this.watchTargets = [this.#secret.watchTarget, this.#trust.watchTarget];
    this.#log = log;
  }

  get problem(): string | undefined {
    if (this.#problem || !this.mayBePlain) return this.#problem;
    return 'an earlier release left NATS open; pods that came in then may stay until a minute after it shows its certificate';
  }

  /** The Secret was found open, and the server may not have read the closed one yet. */
  get mayBePlain(): boolean {
    return this.#isOpen || this.#trust.data?.open !== undefined;
  }

  get #isOpen(): boolean {
    return this.#credentials !== undefined && isOpen(this.#credentials);
  }

  /** For the operator's own connection. */
  options(): NodeConnectionOptions {
    const { 'ca.crt': ca, 'operator.nk': seed } = this.#known();
    return { tls: { ca }, authenticator: nkeyAuthenticator(Buffer.from(seed)) };
  }

  serve(bus: Bus, authenticator: TokenAuthenticator): void {
    bus.serveServer(CALLOUT_SUBJECT, (question) =>
      answerCallout(question, this.#known()['issuer.nk'], (token, host) => authenticator.admit(token, host)),
    );
  }

  /** Any replica may make the objects, since NATS cannot start without them. */
  async run(isLeader: () => boolean, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      const problem = await this.#step(isLeader()).then(() => undefined, messageOf);
      if (problem && problem !== this.#problem)
        this.#log.error({ cause: problem }, "cannot keep NATS's certificates; retrying");
      this.#problem = problem;
      await sleep(problem ? RELOAD_MS : STEP_MS, undefined, { ref: false });
    }
  }

  #known(): Credentials {
    if (this.#credentials) return this.#credentials;
    const isMissing = this.#secret.data === undefined;
    throw new Error(
      `the Secret ${this.#name} ${isMissing ? 'has not been made yet' : 'is damaged or from a later release; delete it, and then restart NATS'}`,
    );
  }

  async #step(isLeader: boolean): Promise<void> {
    if (!this.#secret.isCurrent || !this.#trust.isCurrent) return;
    const nowMs = Date.now();
    if (!this.#secret.data) return this.#secret.write(newCredentials(this.#terms, nowMs));
    const known = this.#known();
    const trust = { 'ca.crt': known['ca.crt'], ...(this.mayBePlain && { open: '' }) };
    if (!isDeepStrictEqual(this.#trust.data, trust)) return this.#trust.write(trust);
    if (!isLeader) return;
    const next = closed(known) ?? renewed(known, this.#terms, nowMs);
    if (next) return this.#secret.write(next);
    if (performance.now() < this.#reloadAtMs) return;
    this.#reloadAtMs = performance.now() + RELOAD_MS;
    // The operator's own connection reports a NATS that is down.
    const reloaded = await reloadStale(this.#urls, known).catch(() => undefined);
    if (reloaded) this.#log.info({ servers: reloaded }, 'asked NATS to read its files again');
    const isClosed = reloaded === 0;
    this.#closedAtMs = isClosed ? (this.#closedAtMs ?? nowMs) : undefined;
    if (this.mayBePlain && nowMs - (this.#closedAtMs ?? nowMs) >= LAST_SESSION_MS)
      await this.#trust.write({ 'ca.crt': known['ca.crt'] });
  }
}
