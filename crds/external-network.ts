import { z } from 'zod';
import { shortName, stringMap } from './common.ts';
import { distinct, matching, withRules } from './rules.ts';
import { foreignAddressList, hostAddress } from './unicast-address.ts';

/** Each of them is on the tree of every group that uses the network. */
export const MAX_LAN_GATEWAYS = 4;

/** A packet has three bits to say from which of them it is. */
const MAX_NETWORKS_OF_GROUP = 7;

export const namespaceList = z.array(z.string().min(1).max(63)).max(256);

const fields = z.strictObject({
  name: shortName.describe('What groups name in `spec.external.network`.'),
  nodeSelector: stringMap.describe(
    `The labels of the nodes that are attached to it. The first ${MAX_LAN_GATEWAYS} by name serve, one at a time.`,
  ),
  interface: withRules(
    z.string().max(15),
    matching('^[^/: ]+$', 'must be the name of a network interface, such as eth1'),
  ).describe('The Ethernet interface that leads to it on those nodes.'),
  namespaces: namespaceList.describe('The namespaces whose groups may use it.'),
  rewriteSource: z
    .boolean()
    .optional()
    .describe(
      "Whether UDP leaves with the interface's address in place of the pod's, and unicast replies are passed back to the pod. Omitted: only with `sourceAddress`.",
    ),
  sourceAddress: hostAddress
    .optional()
    .describe(
      "An unused address of that LAN, which the active gateway holds and sends from in place of the interface's, so that the source stays the same through a failover.",
    ),
  foreignAddresses: foreignAddressList
    .optional()
    .describe(
      'The CIDRs within which the `sources.foreignAddresses` of a group that sends to it must lie. Omitted: none.',
    ),
});

const externalNetwork = withRules(fields, {
  cel: '!has(self.sourceAddress) || !has(self.rewriteSource) || self.rewriteSource',
  holds: ({ sourceAddress, rewriteSource }) => sourceAddress === undefined || rewriteSource !== false,
  message: 'sourceAddress is the rewritten source, so rewriteSource must not be false',
});

export const externalNetworks = withRules(z.array(externalNetwork).max(16), distinct('name', 'names must differ'));

/** A group's `spec.external`. */
export const groupExternal = withRules(
  z.strictObject({
    network: shortName.optional().describe("The name of one of the OverlayFleet's `externalNetworks`."),
    networks: withRules(z.array(shortName).min(1).max(MAX_NETWORKS_OF_GROUP), {
      cel: 'self.all(a, self.exists_one(b, a == b))',
      holds: (names) => new Set(names).size === names.length,
      message: 'names must differ',
    })
      .optional()
      .describe('Several such names, in place of `network`. With the direction `Both`, the LANs also hear each other.'),
    direction: z
      .enum(['In', 'Out', 'Both'])
      .optional()
      .describe("Whether the LAN's traffic comes in, or the pods' goes out. Omitted: `Both`."),
  }),
  {
    cel: 'has(self.network) != has(self.networks)',
    holds: ({ network, networks }) => (network === undefined) !== (networks === undefined),
    message: 'must have either network or networks',
  },
);

export type ExternalNetwork = z.infer<typeof externalNetwork>;

export const rewritesSource = ({ rewriteSource, sourceAddress }: ExternalNetwork): boolean =>
  rewriteSource ?? sourceAddress !== undefined;
