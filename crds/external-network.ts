import { z } from 'zod';
import { shortName, stringMap } from './common.ts';
import { distinct, matching, withRules } from './rules.ts';

/** Each of them is on the tree of every group that uses the network. */
export const MAX_LAN_GATEWAYS = 4;

export const namespaceList = z.array(z.string().min(1).max(63)).max(256);

const externalNetwork = z.strictObject({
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
    .describe("Whether UDP leaves with the interface's address in place of the pod's. Omitted: false."),
});

export const externalNetworks = withRules(z.array(externalNetwork).max(16), distinct('name', 'names must differ'));

export type ExternalNetwork = z.infer<typeof externalNetwork>;
