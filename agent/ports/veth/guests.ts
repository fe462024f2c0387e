import type { Interface, Interfaces } from '../../linux/interfaces.ts';
import type { Address } from '../../wire/ip/address.ts';

/**
 * The addresses that a virtual machine behind a veth has been given. They have left the veth's far end, and the guest's own word
 * counts for nothing. What remains is the node's route to the pod, and the spare interface on which KubeVirt keeps its address.
 * `siblings` are all veths into the same network namespace, of which the pod network's is the oldest.
 */
export function guestAddresses(
  interfaces: Pick<Interfaces, 'addresses' | 'routesInto'>,
  link: Interface,
  siblings: Interface[],
): Address[] {
  const routed = interfaces
    .routesInto(link.index)
    .filter(
      ({ first, prefixLength, hasGateway }) => prefixLength === (typeof first === 'number' ? 32 : 128) && !hasGateway,
    )
    .map(({ first }) => first);
  if (routed.length > 0 || siblings.some((other) => other.index < link.index)) return routed;
  const farEnds = new Set(siblings.map((other) => other.peer?.index));
  return interfaces
    .addresses(link.peer?.namespace)
    .filter(({ index }) => !farEnds.has(index))
    .map(({ address }) => address);
}
