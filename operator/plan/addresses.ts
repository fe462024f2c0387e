import { canonicalGroupAddress, formatIpv4, isBroadcast, parseCidr } from '../../crds/ip.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import type { RendezvousSpec } from '../../crds/rendezvous-point.ts';
import { hashOf } from './inputs/derive.ts';
import { byAge, identityOf, keyOf, type Problem } from './inputs/objects.ts';
import type { Sharing } from './sharing.ts';

/** Addresses by the identity of their group. */
export interface HeldAddresses {
  /** Stored where they outlive the operator. */
  recorded: ReadonlyMap<string, string>;
  /** Given out by the previous plan, and perhaps on their way to being recorded. */
  reserved: ReadonlyMap<string, string>;
}

const givenIn = ({ address }: MulticastGroup['spec']): string | undefined => address && canonicalGroupAddress(address);

/** Starts at a place that follows from the name, so that a group that is made again usually gets its old address. */
function allocate(name: string, pools: string[], used: ReadonlySet<string>): string | undefined {
  for (const { first, size } of pools.map(parseCidr)) {
    const start = hashOf(name);
    for (let step = 0; step < size; step++) {
      const address = formatIpv4(first + ((start + step) % size));
      if (!used.has(address)) return address;
    }
  }
  return undefined;
}

/**
 * Decides each group's address. Whoever holds one keeps it; among newcomers the oldest wins. A given address must be unique
 * in its namespace, and an allocated one is unique in the cluster. A group whose rendezvous point is missing may get neither.
 * One that is to be exported draws on the pools that the cluster has claimed, and on nothing while its export is refused.
 */
export function assignAddresses(
  groups: Iterable<MulticastGroup>,
  points: ReadonlyMap<string, RendezvousSpec>,
  { recorded, reserved }: HeldAddresses,
  sharing: Sharing,
): Map<MulticastGroup, string | Problem> {
  const waiting = [...groups].sort(byAge);
  const outcomes = new Map<MulticastGroup, string | Problem>();
  const owners = new Map<string, string>();
  const used = new Set<string>();

  const grantEach = (addressFor: (group: MulticastGroup) => string | undefined): void => {
    for (const group of waiting) {
      const address = outcomes.has(group) ? undefined : addressFor(group);
      if (address === undefined) continue;
      const { namespace, name } = group.metadata;
      const owner = owners.get(`${namespace} ${address}`);
      const advice = isBroadcast(address)
        ? "add these ports to that group's spec.ports"
        : 'choose another spec.address, or omit it to have one allocated';
      const taken = {
        reason: 'AddressTaken',
        message: `${address} belongs to MulticastGroup ${owner} in this namespace; ${advice}`,
      };
      outcomes.set(group, owner ? taken : address);
      owners.set(`${namespace} ${address}`, owner ?? name);
      used.add(address);
    }
  };
  const heldIn = (
    heldAddresses: ReadonlyMap<string, string>,
    { metadata, spec }: MulticastGroup,
  ): string | undefined => {
    const address = heldAddresses.get(identityOf(metadata));
    return (givenIn(spec) ?? address) === address ? address : undefined;
  };
  const poolsOf = ({ spec }: MulticastGroup): string[] | undefined =>
    spec.export?.length ? undefined : points.get(spec.rendezvousPoint)?.addressPools;

  grantEach((group) => heldIn(recorded, group));
  grantEach((group) => {
    const address = heldIn(reserved, group);
    return address && (group.spec.address || !used.has(address)) ? address : undefined;
  });
  grantEach(({ spec }) => givenIn(spec));
  // Groups that are not among these, such as one whose spec cannot be read, may come back for theirs.
  for (const address of recorded.values()) used.add(address);
  grantEach((group) => allocate(keyOf(group.metadata), poolsOf(group) ?? [], used));
  grantEach((group) => (sharing.isExported(group) ? sharing.pool?.allocate(used) : undefined));

  for (const group of waiting.filter((each) => !outcomes.has(each) && poolsOf(each))) {
    const message = `RendezvousPoint ${group.spec.rendezvousPoint} has no free address; add to its spec.addressPools, or set spec.address here`;
    outcomes.set(group, { reason: 'PoolExhausted', message });
  }
  return outcomes;
}
