import type { ObjectMeta } from '../../crds/common.ts';
import { isCatchAll, liesIn } from '../../crds/ip.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import type { HeldAddresses } from './addresses.ts';
import { type Grant, type GroupPlan, SIDES, type Side } from './group-plan.ts';
import { byAge, identityOf, keyOf, type Labels, type Objects, type Problem } from './inputs/objects.ts';
import { selects } from './inputs/selector.ts';
import { remoteNamespace, type Sharing } from './sharing.ts';

function labelsOf(objects: Objects, namespace: string): Labels {
  return { ...objects.Namespace.get(namespace)?.labels, 'kubernetes.io/metadata.name': namespace };
}

/** A pod of an importing namespace must satisfy the selectors of both groups. */
export function admits({ object, grant }: GroupPlan, side: Side, podLabels: Labels): boolean {
  const isGranted = !grant || (grant[side] && selects(grant.origin.object.spec[side]?.podSelector, podLabels));
  return isGranted && selects(object.spec[side]?.podSelector, podLabels);
}

export function refusedPlan(object: MulticastGroup, problem: Problem): GroupPlan {
  return { key: keyOf(object.metadata), object, config: undefined, problem };
}

type GrantOrProblem = Grant | Problem;

function grantWithin(wanted: string, origin: GroupPlan | undefined, labels: Labels): GrantOrProblem {
  const [sources = false, receivers = false] = SIDES.map((side) => {
    const selector = origin?.object.spec[side]?.namespaceSelector;
    return selector !== undefined && selects(selector, labels);
  });
  if (origin && (sources || receivers)) return { origin, sources, receivers };
  // One answer for all causes, so that a tenant learns nothing of groups that are not offered to it.
  const message = `there is no MulticastGroup ${wanted} that admits this namespace and is no import itself; ask its owner for a namespaceSelector in its spec.sources or spec.receivers`;
  return { reason: 'ImportRefused', message };
}

function grantAcross(
  { metadata, spec }: MulticastGroup,
  origin: GroupPlan | undefined,
  sharing: Sharing,
): GrantOrProblem {
  const { cluster = '', ...remote } = spec.import ?? { name: '' };
  const refused = (message: string): Problem => ({ reason: 'ImportRefused', message });
  if (!sharing.permits(cluster, metadata.namespace))
    return refused(`the OverlayFleet has no peer ${cluster} that this namespace may use; ask its administrator`);
  if (!sharing.advertisements.has(cluster))
    return refused(`nothing has been heard from the cluster ${cluster} yet; "kubectl grovecast status" shows the link`);
  const offer = origin?.remote?.offer;
  if (origin && offer?.namespaces.includes(metadata.namespace ?? ''))
    return { origin, sources: offer.writes, receivers: offer.reads };
  return refused(
    `the cluster ${cluster} exports no MulticastGroup ${keyOf(remote)} to this namespace; ask its owner for an entry in its spec.export`,
  );
}

/** The key of the group that an importer stands for. */
export function originKeyOf({ spec }: MulticastGroup): string {
  const { cluster, namespace = '', name = '' } = spec.import ?? {};
  return keyOf({ namespace: cluster ? remoteNamespace(cluster, namespace) : namespace, name });
}

/** These concern the cluster. Other messages may name objects of the origin's namespace, which are not the importer's to know. */
const SHARED_REASONS = ['RendezvousPointNotFound', 'RoutingPolicyNotFound'];

function inheritedFrom(origin: string, { reason, message }: Problem): Problem {
  if (SHARED_REASONS.includes(reason)) return { reason, message: `in ${origin}: ${message}` };
  return { reason, message: `${origin} has the problem ${reason}, which its own status explains; ask its owner` };
}

interface AddressHolder {
  name: string;
  address: string;
  cluster: string | undefined;
}

/**
 * The narrowest group gets an address's traffic, and a peer chooses the address of what it exports. So a peer's group may not lie in
 * one of this cluster, and those of two peers may not overlap. A catch-all group has only what no other has, and so gives way.
 */
function clashes(address: string, cluster: string | undefined, holder: AddressHolder): boolean {
  if (address === holder.address) return true;
  if (cluster === undefined || cluster === holder.cluster || isCatchAll(holder.address)) return false;
  return liesIn(address, holder.address) || (holder.cluster !== undefined && liesIn(holder.address, address));
}

/**
 * An import takes no address from a group of its own namespace. Among imports, those within the cluster go first and the oldest
 * wins, except that a peer's group which keeps its address goes before one that is new or has moved.
 */
export function planImports(
  importers: MulticastGroup[],
  candidates: GroupPlan[],
  objects: Objects,
  sharing: Sharing,
  { recorded, reserved }: HeldAddresses,
): GroupPlan[] {
  const origins = new Map(candidates.map((plan) => [plan.key, plan]));
  const holders = new Map<string | undefined, AddressHolder[]>();
  const hold = ({ namespace, name }: ObjectMeta, address: string | undefined, cluster?: string): void => {
    if (!holders.has(namespace)) holders.set(namespace, []);
    if (address) holders.get(namespace)?.push({ name, address, cluster });
  };
  for (const { object, address } of candidates) hold(object.metadata, address);
  const priorityOf = (object: MulticastGroup): number => {
    const held = reserved.get(identityOf(object.metadata)) ?? recorded.get(identityOf(object.metadata));
    return !object.spec.import?.cluster ? 0 : held === origins.get(originKeyOf(object))?.address ? 1 : 2;
  };
  return importers
    .sort((a, b) => priorityOf(a) - priorityOf(b) || byAge(a, b))
    .map((object): GroupPlan => {
      const cluster = object.spec.import?.cluster;
      const { namespace = '' } = object.metadata;
      const [key, wanted] = [keyOf(object.metadata), originKeyOf(object)];
      const grant = cluster
        ? grantAcross(object, origins.get(wanted), sharing)
        : grantWithin(wanted, origins.get(wanted), labelsOf(objects, namespace));
      if ('reason' in grant) return refusedPlan(object, grant);
      const { address, config, routingPolicy, problem, peerFlows } = grant.origin;
      const holder = address && holders.get(namespace)?.find((each) => clashes(address, cluster, each))?.name;
      if (holder) {
        const message = `${wanted} has the address ${address}, which belongs to MulticastGroup ${holder} in this namespace; change one of them`;
        return refusedPlan(object, { reason: 'AddressTaken', message });
      }
      hold(object.metadata, address, cluster);
      const inherited = problem && inheritedFrom(wanted, problem);
      return { key, object, address, config, routingPolicy, problem: inherited, peerFlows, grant };
    });
}
