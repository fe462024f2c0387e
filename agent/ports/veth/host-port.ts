import { messageOf } from '../../../runtime/errors.ts';
import type { Interface, Interfaces } from '../../linux/interfaces.ts';
import { VethPair } from '../../linux/veth-pair.ts';
import { bytesOf, parseAddress } from '../../wire/ip/address.ts';
import type { PodRights } from '../groups/rights.ts';

const NAMES = { near: 'grovecast0', far: 'grovecast1' };
/** Linux drops what comes from elsewhere through an interface that has no address, if it checks reverse paths at all. */
const NEAR_ADDRESS = bytesOf(parseAddress('169.254.74.71'));

/**
 * Serves hostNetwork pods. Their groups are routed into one end of a veth pair, so the other looks like a pod's. The pair outlasts the
 * agent, as a join is tied to its interface.
 */
export class HostPort {
  /** The interface on which hostNetwork pods join. */
  static readonly nearName = NAMES.near;
  /** Why the pair or its routes are not in place. */
  problem: string | undefined;
  readonly #interfaces: Pick<Interfaces, 'list' | 'routesInto'>;
  readonly #pair = new VethPair(NAMES.near, NAMES.far);
  #inForce: { host: PodRights | undefined; routes: string } | undefined;

  constructor(interfaces: Pick<Interfaces, 'list' | 'routesInto'>) {
    this.#interfaces = interfaces;
  }

  static isFarEnd({ name }: Interface): boolean {
    return name === NAMES.far;
  }

  /** `links` are the node's interfaces at the last look. */
  apply(host: PodRights | undefined, links: Interface[]): void {
    const isPresent = links.some(HostPort.isFarEnd);
    const inForce = isPresent === (host !== undefined) ? this.#inForce : undefined;
    if (inForce && inForce.host === host) return;
    const routes = host?.groups.spans.flatMap((span) => span.prefixes()) ?? [];
    const wanted = { host, routes: JSON.stringify([host?.addresses, routes]) };
    if (wanted.routes === inForce?.routes) {
      inForce.host = host;
      return;
    }
    this.problem = this.#inForce = undefined;
    try {
      if (host) this.#pair.install(this.#interfaces, NEAR_ADDRESS, bytesOf(host.addresses[0] ?? 0), routes);
      else if (isPresent) this.#pair.remove();
      this.#inForce = wanted;
    } catch (error) {
      this.problem = messageOf(error);
    }
  }
}
