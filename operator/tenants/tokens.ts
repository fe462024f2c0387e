import { timingSafeEqual } from 'node:crypto';
import { TOKEN_FORM } from '../../bus/tenant-access.ts';
import { tenantSignature } from '../plan/inputs/derive.ts';
import type { Namespace } from '../plan/inputs/objects.ts';

/** Tokens that let their bearer ask about one namespace. They follow from the root secret, so each replica accepts the others'. */
export class TenantTokens {
  readonly lifetimeSeconds: number;
  readonly #rootSecret: Buffer;

  constructor(rootSecret: Buffer, lifetimeSeconds: number) {
    this.#rootSecret = rootSecret;
    this.lifetimeSeconds = lifetimeSeconds;
  }

  issue(namespace: Namespace, unixMs: number): string {
    return this.#tokenFor(namespace, Math.floor(unixMs / 1000) + this.lifetimeSeconds);
  }

  accepts(token: string, namespace: Namespace, unixMs: number): boolean {
    const expiry = Number(TOKEN_FORM.exec(token)?.[1] ?? 0);
    if (unixMs >= expiry * 1000) return false;
    const [given, expected] = [Buffer.from(token), Buffer.from(this.#tokenFor(namespace, expiry))];
    return given.length === expected.length && timingSafeEqual(given, expected);
  }

  /** The UID keeps a token from a later namespace of the same name. */
  #tokenFor({ name, uid = '' }: Namespace, expiry: number): string {
    return `1.${expiry}.${tenantSignature(this.#rootSecret, `${name}/${uid}/${expiry}`)}`;
  }
}
