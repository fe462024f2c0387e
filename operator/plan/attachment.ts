import type { GroupConfig } from '../../bus/config.ts';
import type { ExternalNetwork } from '../../crds/external-network.ts';
import { liesIn } from '../../crds/ip.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import type { Attachment } from './group-plan.ts';
import type { Problem } from './inputs/objects.ts';

/** The LANs that a group names and may use. One that it may not use is a problem, and leaves the others joined. */
export function planAttachment(
  { metadata, spec: { external } }: MulticastGroup,
  all: ExternalNetwork[],
): { attachment?: Attachment | undefined; problem?: Problem | undefined } {
  if (!external) return {};
  const { direction, networks: names = [external.network as string] } = external;
  const allowed = all.filter(({ namespaces }) => namespaces.includes(metadata.namespace ?? ''));
  const networks = names.flatMap((wanted) => allowed.find(({ name }) => name === wanted) ?? []);
  const attachment =
    networks.length > 0 ? { networks, takesIn: direction !== 'Out', sendsOut: direction !== 'In' } : undefined;
  const refused = names.filter((wanted) => !networks.some(({ name }) => name === wanted));
  if (refused.length === 0) return { attachment };
  const effect = attachment
    ? 'so only pods and the other networks take part; ask its administrator, or change spec.external.networks'
    : 'so only pods take part; ask its administrator, or remove spec.external';
  const message = `the OverlayFleet has no external network ${refused.join(' or ')} that lists this namespace, ${effect}`;
  return { attachment, problem: { reason: 'ExternalNotAllowed', message } };
}

/** A LAN is not the group's own, so only the fleet's administrator can let sources be forged there. Undefined if they all may be. */
export function refusedForeignAddresses(
  { spec }: MulticastGroup,
  attachment: Attachment | undefined,
): Problem | undefined {
  for (const { name, foreignAddresses: allowed = [] } of attachment?.sendsOut ? attachment.networks : []) {
    const refused = spec.sources?.foreignAddresses?.find((wanted) => !allowed.some((cidr) => liesIn(wanted, cidr)));
    if (!refused) continue;
    const message = `the external network ${name} does not list ${refused} in its foreignAddresses, so pods may send only from their own addresses; ask the OverlayFleet's administrator, or set spec.external.direction to In`;
    return { reason: 'ExternalNotAllowed', message };
  }
  return undefined;
}

export function attachmentConfig({ networks, takesIn, sendsOut }: Attachment): GroupConfig['attachment'] {
  const [network = '', ...others] = networks.map(({ name }) => name);
  return { network, takesIn, sendsOut, otherNetworks: others.length > 0 ? others : undefined };
}
