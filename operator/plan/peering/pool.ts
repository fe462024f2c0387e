import { type AddressRange, formatIpv4, isIpv6, parseCidr, parseIpv4 } from '../../../crds/ip.ts';
import type { PeeringSpec } from '../../../crds/peering.ts';
import type { Problem } from '../inputs/objects.ts';
import type { Advertisement } from './advertisement.ts';
import { contains, has, overlaps, without } from './blocks.ts';
import { type ClaimedBlock, claimedBlocks, foreignBlocks } from './masc.ts';
import { claimsByCluster, type ParsedPeeringState } from './state.ts';

/** The number of a group's address, if it is one of IPv4 and lies in the range. */
export function numberIn(range: AddressRange, address: string | undefined): number | undefined {
  const number = address && !/[:/]/.test(address) ? parseIpv4(address) : undefined;
  return number !== undefined && has(range, number) ? number : undefined;
}

/** Those of the groups' addresses and ranges that lie in the range, and are not all of it. */
export function blocksIn(range: AddressRange, addresses: string[]): AddressRange[] {
  return addresses
    .filter((address) => !isIpv6(address))
    .map((address) => parseCidr(address.includes('/') ? address : `${address}/32`))
    .filter((block) => contains(range, block) && block.size < range.size);
}

export const offeredIn = (advertisements: Iterable<Advertisement>): string[] =>
  [...advertisements].flatMap(({ offers }) => offers.map(({ address }) => address));

/** The shared range, as the peering state has it now. */
export class SharedPool {
  readonly range: AddressRange;
  readonly #own: ClaimedBlock[];
  readonly #foreign: ClaimedBlock[];
  readonly #offered: AddressRange[];

  constructor({ name, sharedRange }: PeeringSpec, { stored, advertisements }: ParsedPeeringState) {
    this.range = parseCidr(sharedRange);
    this.#own = claimedBlocks(name, stored.own.claims).filter((claim) => contains(this.range, claim));
    this.#foreign = foreignBlocks(claimsByCluster(advertisements.values(), name));
    this.#offered = blocksIn(this.range, offeredIn(advertisements.values()));
  }

  /** The lowest that is free, which keeps the rest together for giving back. A peer may still use one that it has lost. */
  allocate(used: ReadonlySet<string>): string | undefined {
    const held = this.#own.filter(({ isHeld }) => isHeld);
    for (const { first, size } of held.flatMap((claim) => without(claim, this.#offered))) {
      for (let number = first; number < first + size; number++) {
        const address = formatIpv4(number);
        if (!used.has(address)) return address;
      }
    }
    return undefined;
  }

  /** Why `allocate` has nothing to give. Undefined if a claim will bring more. */
  get shortage(): Problem | undefined {
    const claims = [...this.#own, ...this.#foreign];
    const isOpen = claims.some((claim) => !claim.isHeld && overlaps(claim, this.range));
    if (isOpen || without(this.range, [...claims, ...this.#offered]).length > 0) return undefined;
    const message =
      "the shared range has no free address; widen the OverlayFleet's spec.peering.sharedRange in every cluster, or set spec.address here";
    return { reason: 'PoolExhausted', message };
  }

  /** Undefined unless the address lies in another cluster's pool. */
  eviction(address: string | undefined, substitute: () => string | undefined): Problem | undefined {
    const number = numberIn(this.range, address);
    if (number === undefined || this.#own.some((claim) => has(claim, number))) return undefined;
    const winner = this.#foreign.find((claim) => claim.isHeld && has(claim, number));
    if (!winner) return undefined;
    const message = `${address} lies in a pool that the cluster ${winner.cluster} holds, whose groups may get it too; it stays until you set spec.address to ${substitute() ?? 'another'}`;
    return { reason: 'AddressMustMove', message };
  }
}
