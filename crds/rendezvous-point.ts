import { z } from 'zod';
import { baseStatus, type Resource, stringMap } from './common.ts';
import { MULTICAST_PATTERN } from './ip.ts';
import { matching, notStartingWith, withRules } from './rules.ts';

export const addressPool = withRules(
  z.string().max(64),
  matching(`^${MULTICAST_PATTERN}/([89]|[12][0-9]|3[0-2])$`, 'must be an IPv4 multicast range, such as 239.192.0.0/16'),
  notStartingWith('224.', 'must not lie in 224.0.0.0/8, which holds well-known addresses'),
);

export const rendezvousSpec = z.strictObject({
  replicas: z.int().min(1).max(7).default(3).describe('How many nodes serve. Any one of them is enough.'),
  nodeSelector: stringMap.optional().describe('Labels that those nodes must have. Omitted: any node.'),
  addressPools: z
    .array(addressPool)
    .max(32)
    .default(['239.192.0.0/16'])
    .describe('The ranges from which groups without an address get one.'),
});

export const rendezvousStatus = baseStatus.extend({
  nodes: z.array(z.string()).optional().describe('The nodes that serve.'),
  groups: z.int().optional().describe('Groups that name this rendezvous point.'),
});

export type RendezvousSpec = z.infer<typeof rendezvousSpec>;
export type RendezvousStatus = z.infer<typeof rendezvousStatus>;
export type RendezvousPoint = Resource<RendezvousSpec, RendezvousStatus>;
