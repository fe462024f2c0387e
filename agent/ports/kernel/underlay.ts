import type { Assignment } from '../../../bus/config.ts';
import type { Interfaces } from '../../linux/interfaces.ts';
import type { Endpoint } from '../../wire/contact.ts';
import { type Address, formatAddress, parseAddress } from '../../wire/ip/address.ts';

const DEFAULT_MAX_MTU = 1_500;
const RESOLVE_MS = 1_000;

/** The interface that has the node's address. `mtu` is the most that the fleet's settings allow there. */
export interface UplinkInterface {
  index: number;
  mac: Buffer;
  address: number;
  port: number;
  mtu: number;
}

export const addressIn = (endpoint: Endpoint): Address => parseAddress(endpoint.slice(0, endpoint.lastIndexOf(':')));

/** The programs write whole Ethernet frames, so the agent looks up the routes and neighbours for them. */
export class UnderlayRoutes {
  readonly #interfaces: Interfaces;
  readonly #macs = new Map<number, Buffer | undefined>();
  #settings: Partial<Pick<Assignment, 'address' | 'port' | 'mtu'>> = {};
  #uplink: UplinkInterface | string | undefined;
  #forgetAtMs = 0;

  constructor(interfaces: Interfaces) {
    this.#interfaces = interfaces;
  }

  /** Or why the kernel cannot exchange frames with other nodes. */
  get uplink(): UplinkInterface | string {
    this.#uplink ??= this.#findUplink();
    return this.#uplink;
  }

  configure({ address, port, mtu }: Partial<Assignment>): void {
    const old = this.#settings;
    if (address !== old.address || port !== old.port || mtu !== old.mtu) this.#uplink = undefined;
    this.#settings = { address, port, mtu };
  }

  handleLinkChange(): void {
    const known = this.#uplink;
    const link = typeof known === 'object' && this.#interfaces.list().find(({ index }) => index === known.index);
    this.#uplink = link ? this.#describe(link.index) : undefined;
  }

  endpointOf(address: number): Endpoint {
    return `${formatAddress(address)}:${this.#settings.port}`;
  }

  /** The Ethernet destination of frames to that node. Undefined if it is unresolved, or the route leaves by another interface. */
  macOf(address: number, { index, address: source }: UplinkInterface, nowMs: number): Buffer | undefined {
    if (nowMs >= this.#forgetAtMs) {
      this.#macs.clear();
      this.#forgetAtMs = nowMs + RESOLVE_MS;
    }
    if (!this.#macs.has(address)) this.#macs.set(address, this.#interfaces.nextHopMac(source, address, index));
    return this.#macs.get(address);
  }

  #findUplink(): UplinkInterface | string {
    const { address } = this.#settings;
    if (!address || address.includes(':')) return 'the kernel path needs an IPv4 address on the node';
    const own = parseAddress(address);
    return this.#describe(this.#interfaces.addresses().find((entry) => entry.address === own)?.index);
  }

  #describe(index: number | undefined): UplinkInterface | string {
    const { address = '', port = 0, mtu = DEFAULT_MAX_MTU } = this.#settings;
    const link = this.#interfaces.list().find((each) => each.index === index);
    if (!link?.mac) return "the node's address is not on an Ethernet interface";
    return {
      index: link.index,
      mac: link.mac,
      address: parseAddress(address) as number,
      port,
      mtu: Math.min(link.mtu, mtu),
    };
  }
}
