import { hash } from 'node:crypto';
import { z } from 'zod';
import { ALL_EVENTS, rightsOf } from '../../bus/subjects.ts';
import { messageOf } from '../../runtime/errors.ts';
import type { KubeClient } from '../kube/client.ts';
import type { Installation } from '../kube/installation.ts';
import { claimsOf, type NatsPermissions } from './callout.ts';

/** A token for this is of no use at the API server, and the API server's is of none here. */
const AUDIENCE = 'grovecast';

/** At a time. Anyone can send a forged token, and its review must not delay the agents'. */
const MAX_REVIEWS = { all: 256, ofHost: 2 };
const REVIEW_TIMEOUT_MS = 3_000;
/** A review is cached this long, so agents can reconnect without the API server, as after a restart of NATS. */
const CACHE_MS = 300_000;
const EXTRA = 'authentication.kubernetes.io';

interface Review {
  status: {
    authenticated?: boolean;
    audiences?: string[];
    error?: string;
    user?: { username?: string; extra?: Record<string, string[]> };
  };
}

const subjectClaim = z.object({ sub: z.string() });
const userOf = (account: string): string => `system:serviceaccount:${account.replace('/', ':')}`;

/** Authenticates NATS clients with a TokenReview. An agent's token is bound to its pod, and so to its node. */
export class TokenAuthenticator {
  readonly #client: KubeClient;
  readonly #agent: string;
  readonly #readers: string[];
  readonly #nodeOf: (pod: string) => string | undefined;
  readonly #admitted = new Map<string, { permissions: NatsPermissions; untilMs: number }>();
  /** The address of each client whose token is being reviewed. */
  readonly #reviews: string[] = [];

  /** `readers` are `namespace/name`. `nodeOf` knows the pods of the operator's namespace, for API servers that do not name the node. */
  constructor(
    client: KubeClient,
    { namespace, name }: Installation,
    readers: string[],
    nodeOf: (pod: string) => string | undefined,
  ) {
    this.#client = client;
    this.#agent = userOf(`${namespace}/${name}-agent`);
    this.#readers = readers.map(userOf);
    this.#nodeOf = nodeOf;
  }

  /** Returns the reason if the token is refused. */
  async admit(token: string, host: string): Promise<NatsPermissions | string> {
    const claimed = subjectClaim.safeParse(claimsOf(token)).data?.sub ?? '';
    if (claimed !== this.#agent && !this.#readers.includes(claimed)) return "the token is not an agent's or a reader's";
    const [digest, nowMs] = [hash('sha256', token), performance.now()];
    for (const [each, { untilMs }] of this.#admitted) if (nowMs >= untilMs) this.#admitted.delete(each);
    const known = this.#admitted.get(digest);
    if (known) return known.permissions;
    if (
      this.#reviews.length >= MAX_REVIEWS.all ||
      this.#reviews.filter((each) => each === host).length >= MAX_REVIEWS.ofHost
    )
      return 'too many tokens are being reviewed';
    this.#reviews.push(host);
    const permissions = await this.#review(token).catch(
      (error: unknown) => `cannot review the token: ${messageOf(error)}`,
    );
    this.#reviews.splice(this.#reviews.indexOf(host), 1);
    if (typeof permissions !== 'string') this.#admitted.set(digest, { permissions, untilMs: nowMs + CACHE_MS });
    return permissions;
  }

  async #review(token: string): Promise<NatsPermissions | string> {
    const { status } = await this.#client.call<Review>('POST', '/apis/authentication.k8s.io/v1/tokenreviews', {
      body: { spec: { token, audiences: [AUDIENCE] } },
      timeoutMs: REVIEW_TIMEOUT_MS,
    });
    const { username = '', extra = {} } = status.user ?? {};
    if (!status.authenticated || !status.audiences?.includes(AUDIENCE))
      return `the API server does not accept the token for the audience ${AUDIENCE}`;
    if (this.#readers.includes(username)) return { name: username, publish: [], subscribe: [ALL_EVENTS] };
    const [[pod] = [], [named] = []] = [extra[`${EXTRA}/pod-name`], extra[`${EXTRA}/node-name`]];
    const node = username === this.#agent && pod ? (named ?? this.#nodeOf(pod)) : undefined;
    return node ? { name: `agent ${node}`, ...rightsOf(node) } : 'the token is not bound to a pod on a node';
  }
}
