import type { ClientCertificate } from './transport.ts';

/** What a request logs in with. */
export interface ApiCredentials {
  authorization?: string | undefined;
  certificate?: ClientCertificate | undefined;
  /** In Unix time. Without it, they are used until the server refuses them. */
  expiresAtMs?: number | undefined;
}

/** A command makes several requests in a row, and a login that has failed should not prompt for each. */
const FAILURE_KEPT_MS = 2_000;

/** Keeps credentials until they expire or are refused. Requests that come while it gets new ones share them. */
export class CredentialCache {
  readonly #obtain: () => ApiCredentials | Promise<ApiCredentials>;
  #current: Promise<ApiCredentials> | undefined;
  #held: ApiCredentials | undefined;
  #expiresAtMs = 0;

  constructor(obtain: () => ApiCredentials | Promise<ApiCredentials>) {
    this.#obtain = obtain;
  }

  get(): Promise<ApiCredentials> {
    if (!this.#current || Date.now() >= this.#expiresAtMs) this.#current = this.#renew();
    return this.#current;
  }

  refused(credentials: ApiCredentials): void {
    if (credentials === this.#held) this.#expiresAtMs = 0;
  }

  async #renew(): Promise<ApiCredentials> {
    this.#held = undefined;
    this.#expiresAtMs = Number.POSITIVE_INFINITY;
    try {
      this.#held = await this.#obtain();
      this.#expiresAtMs = this.#held.expiresAtMs ?? Number.POSITIVE_INFINITY;
      return this.#held;
    } catch (error) {
      this.#expiresAtMs = Date.now() + FAILURE_KEPT_MS;
      throw error;
    }
  }
}
