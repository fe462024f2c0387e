import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';

const FRESH_MS = { found: 30_000, missing: 5_000 };

/** Looks up host names without ever making its caller wait. A name that fails keeps the addresses that it had. */
export class Resolver {
  readonly #entries = new Map<string, { addresses: string[]; staleAtMs: number; hasFailed: boolean }>();

  /** Empty until the first answer has come. */
  addressesOf(host: string): string[] {
    if (isIP(host)) return [host];
    const entry = this.#entries.get(host) ?? { addresses: [], staleAtMs: 0, hasFailed: false };
    this.#entries.set(host, entry);
    if (performance.now() < entry.staleAtMs) return entry.addresses;
    entry.staleAtMs = Number.POSITIVE_INFINITY;
    void lookup(host, { all: true })
      .catch(() => [])
      .then((found) => {
        entry.hasFailed = found.length === 0;
        entry.staleAtMs = performance.now() + (entry.hasFailed ? FRESH_MS.missing : FRESH_MS.found);
        if (!entry.hasFailed) entry.addresses = found.map(({ address }) => address);
      });
    return entry.addresses;
  }

  isUnknown(host: string): boolean {
    const entry = this.#entries.get(host);
    return entry?.hasFailed === true && entry.addresses.length === 0;
  }
}
