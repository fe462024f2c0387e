import type { MulticastGroup } from '../../crds/multicast-group.ts';
import type { GroupPlan } from './catalog.ts';
import { byAge, keyOf, type Labels, type Objects, type Problem } from './objects.ts';
import { selects } from './selector.ts';

export type Side = 'sources' | 'receivers';
export const SIDES = ['sources', 'receivers'] as const;

/** What an importing group has been granted. */
export interface Grant extends Record<Side, boolean> {
  origin: GroupPlan;
}

function labelsOf(objects: Objects, namespace: string): Labels {
  return { ...objects.Namespace.get(namespace)?.labels, 'kubernetes.io/metadata.name': namespace };
}

/** A pod of an importing namespace must satisfy the selectors of both groups. */
export function admits({ object, grant }: GroupPlan, side: Side, podLabels: Labels): boolean {
  const isGranted = !grant || (grant[side] && selects(grant.origin.object.spec[side]?.podSelector, podLabels));
  return isGranted && selects(object.spec[side]?.podSelector, podLabels);
}

/** An import takes no address from a group of its own namespace, and among imports the oldest wins. */
export function planImports(importers: MulticastGroup[], own: GroupPlan[], objects: Objects): GroupPlan[] {
  const origins = new Map(own.map((plan) => [plan.key, plan]));
  const holders = new Map(
    own.map(({ object: { metadata }, address }) => [`${metadata.namespace} ${address}`, metadata.name]),
  );
  return importers.sort(byAge).map((object): GroupPlan => {
    const { namespace = '', name } = object.metadata;
    const [key, wanted] = [keyOf(object.metadata), keyOf(object.spec.import ?? object.metadata)];
    const refused = (problem: Problem): GroupPlan => ({
      key,
      object,
      address: undefined,
      config: undefined,
      routingPolicy: undefined,
      problem,
    });
    const origin = origins.get(wanted);
    const [sources = false, receivers = false] = SIDES.map((side) => {
      const selector = origin?.object.spec[side]?.namespaceSelector;
      return selector !== undefined && selects(selector, labelsOf(objects, namespace));
    });
    // One answer for all causes, so that a tenant learns nothing of groups that are not offered to it.
    if (!origin || !(sources || receivers)) {
      const message = `there is no MulticastGroup ${wanted} that admits this namespace and is no import itself; ask its owner for a namespaceSelector in its spec.sources or spec.receivers`;
      return refused({ reason: 'ImportRefused', message });
    }
    const { address, config, routingPolicy, problem } = origin;
    const holder = address && holders.get(`${namespace} ${address}`);
    if (holder) {
      const message = `${wanted} has the address ${address}, which belongs to MulticastGroup ${holder} in this namespace; change one of them`;
      return refused({ reason: 'AddressTaken', message });
    }
    holders.set(`${namespace} ${address}`, name);
    const inherited = problem && { reason: problem.reason, message: `in ${wanted}: ${problem.message}` };
    return { key, object, address, config, routingPolicy, problem: inherited, grant: { origin, sources, receivers } };
  });
}
