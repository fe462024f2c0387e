import { canonicalGroupAddress } from '../../crds/ip.ts';
import { limitSettings } from '../../crds/limits.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import type { HeldAddresses } from './addresses.ts';
import { byAge, fleetOf, identityOf, keyOf, type Objects, type Problem } from './inputs/objects.ts';

const NOUNS = { namespaceGroups: 'groups', namespaceRanges: 'ranges', namespaceLayers: 'layers' };
const QUOTAS = Object.keys(NOUNS) as (keyof typeof NOUNS)[];

/** The groups for which their namespace has no room. One that holds its address is never among them, so no limit stops a stream. */
export function overQuota(objects: Objects, { recorded, reserved }: HeldAddresses): Map<MulticastGroup, Problem> {
  const limits = limitSettings.parse(fleetOf(objects).limits ?? {});
  const holds = ({ metadata, spec }: MulticastGroup): boolean => {
    const held = [recorded, reserved].flatMap((addresses) => addresses.get(identityOf(metadata)) ?? []);
    return spec.address ? held.includes(canonicalGroupAddress(spec.address)) : held.length > 0;
  };
  const refused = new Map<MulticastGroup, Problem>();
  for (const [namespace, groups] of Map.groupBy(
    objects.MulticastGroup.values(),
    ({ metadata }) => metadata.namespace,
  )) {
    const holders = new Set(groups.filter(holds));
    const taken = { namespaceGroups: 0, namespaceRanges: 0, namespaceLayers: 0 };
    for (const group of new Set([...holders, ...groups.sort(byAge)])) {
      const { address, layeringPolicy = '' } = group.spec;
      const needs = {
        namespaceGroups: 1,
        namespaceRanges: Number(address !== undefined && canonicalGroupAddress(address).includes('/')),
        namespaceLayers:
          objects.LayeringPolicy.get(keyOf({ namespace, name: layeringPolicy }))?.spec.layers.length ?? 0,
      };
      const full =
        !holders.has(group) && QUOTAS.find((quota) => needs[quota] > 0 && taken[quota] + needs[quota] > limits[quota]);
      if (full) {
        const message = `a namespace may have ${limits[full]} ${NOUNS[full]}; delete some, or have the OverlayFleet's spec.limits.${full} raised`;
        refused.set(group, { reason: 'OverLimit', message });
      } else for (const quota of QUOTAS) taken[quota] += needs[quota];
    }
  }
  return refused;
}
