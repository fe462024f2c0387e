import type { ExternalNetwork } from '../../crds/external-network.ts';
import type { MulticastGroup } from '../../crds/multicast-group.ts';
import type { Situation } from './assessment.ts';
import type { GroupPlan } from './catalog.ts';
import type { Problem } from './objects.ts';
import { someOf } from './verdict.ts';

/** How a group is joined to a LAN. */
export interface Attachment {
  network: string;
  takesIn: boolean;
  sendsOut: boolean;
}

export function attachmentOf(
  { metadata, spec }: MulticastGroup,
  networks: ExternalNetwork[],
): Attachment | Problem | undefined {
  if (!spec.external) return undefined;
  const { network, direction } = spec.external;
  if (networks.some(({ name, namespaces }) => name === network && namespaces.includes(metadata.namespace ?? '')))
    return { network, takesIn: direction !== 'Out', sendsOut: direction !== 'In' };
  const message = `the OverlayFleet has no external network ${network} that lists this namespace, so only pods take part; ask its administrator, or remove spec.external`;
  return { reason: 'ExternalNotAllowed', message };
}

/** Undefined while a gateway is active. */
export function externalOutage({ attachment }: GroupPlan, { plan, reports }: Situation): Problem | undefined {
  if (!attachment) return undefined;
  const { network } = attachment;
  const gateways = plan.mesh.externalGateways.get(network) ?? [];
  const states = gateways.map((node) => {
    const report = reports.get(node);
    return report?.failure ? undefined : report?.externals?.find(({ name }) => name === network);
  });
  if (states.some((state) => state?.isActive)) return undefined;
  const problem = states.find((state) => state?.problem)?.problem ?? 'no agent there is active yet';
  const cause =
    gateways.length === 0 ? 'no node with an agent matches its nodeSelector' : `${someOf(gateways)}: ${problem}`;
  return { reason: 'NoExternalGateway', message: `no node serves the external network ${network} (${cause})` };
}
