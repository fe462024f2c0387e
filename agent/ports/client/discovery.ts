import { DISCOVERY, type DiscoveryAnswer } from '../../../client/wire.ts';
import { isIpv6, parseIpv4 } from '../../../crds/ip.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { PortHost } from '../io/host.ts';

const ADDRESSES_MS = 1_000;

/** Undefined unless the text is a question. Those of later versions get this version's answer. */
export function gatewayIn(question: string): string | undefined {
  try {
    const { version, gateway } = JSON.parse(question);
    return Number.isInteger(version) && typeof gateway === 'string' && /^[\d.]{7,15}$/.test(gateway)
      ? gateway
      : undefined;
  } catch {
    return undefined;
  }
}

/** Tells the library where the agent listens. */
export class Discovery {
  /** Undefined while the agent has no assignment. */
  nodeAddress: string | undefined;
  readonly #host: Pick<PortHost, 'loop' | 'interfaces'>;
  #own: { addresses: Address[]; untilMs: number } = { addresses: [], untilMs: 0 };

  constructor(host: Pick<PortHost, 'loop' | 'interfaces'>) {
    this.#host = host;
  }

  /** `listening` is undefined if the agent does not serve the library. */
  answer(gateway: string, listening: { address: string; port: number } | undefined): DiscoveryAnswer {
    const isEverywhere = listening === undefined || ['0.0.0.0', '::'].includes(listening.address);
    const host = isEverywhere ? this.#nodeAddressFor(gateway) : listening.address;
    return { version: DISCOVERY.version, host, port: listening?.port ?? null };
  }

  /** The gateway comes first, since a NetworkPolicy may allow that address alone. */
  #nodeAddressFor(gateway: string): string {
    const [{ interfaces }, { nowMs }] = [this.#host, this.#host.loop];
    if (!this.nodeAddress || isIpv6(this.nodeAddress)) return gateway;
    if (nowMs >= this.#own.untilMs)
      this.#own = { addresses: interfaces.addresses().map(({ address }) => address), untilMs: nowMs + ADDRESSES_MS };
    return this.#own.addresses.includes(parseIpv4(gateway) | 0) ? gateway : this.nodeAddress;
  }
}
