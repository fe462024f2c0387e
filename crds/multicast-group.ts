import { z } from 'zod';
import { baseStatus, DEFAULT_NAME, labelSelector, objectName, type Resource, shortName, udpPorts } from './common.ts';
import { MULTICAST_PATTERN } from './ipv4.ts';
import { matching, notStartingWith, withRules } from './rules.ts';

/** Status lists no more of the tree than this, so that its size does not depend on the cluster's. */
export const STATUS_TREE_NODES = 16;

export const groupAddress = withRules(
  z.string().max(64),
  matching(`^${MULTICAST_PATTERN}$`, 'must be one IPv4 multicast address (224.0.1.0 to 239.255.255.255)'),
  notStartingWith('224.0.0.', 'must not be link-local (224.0.0.0/24)'),
);

const participants = z.strictObject({
  podSelector: labelSelector(32).optional().describe('Selects pods of this namespace by label. Omitted: all of them.'),
});

export const groupSpec = z.strictObject({
  address: groupAddress
    .optional()
    .describe("The IPv4 multicast address. Omitted: one is allocated from the rendezvous point's pools."),
  ports: udpPorts.optional().describe('Carry only UDP to these ports. Omitted: everything sent to the address.'),
  sources: participants.optional().describe('The pods that may send. Omitted: all pods of this namespace.'),
  receivers: participants.optional().describe('The pods that may join. Omitted: all pods of this namespace.'),
  delivery: z
    .enum(['BestEffort', 'Ordered', 'Reliable'])
    .default('BestEffort')
    .describe(
      "The promise to receivers: at most once; also in each source's order; or guaranteed layers complete, unless a gap is reported.",
    ),
  layeringPolicy: objectName.optional().describe('The name of a LayeringPolicy in this namespace.'),
  rendezvousPoint: objectName
    .default(DEFAULT_NAME)
    .describe("The name of the RendezvousPoint through which the group's nodes find each other."),
  tree: z
    .strictObject({
      maxFanout: z.int().min(1).max(64).default(4).describe('The most children that a node may have.'),
      refinement: z
        .boolean()
        .optional()
        .describe('Whether nodes change their parent to escape loss or delay. Omitted: true.'),
    })
    .prefault({})
    .describe('The shape of the distribution tree.'),
  routing: z
    .strictObject({
      metric: z
        .enum(['Latency', 'Loss', 'Throughput'])
        .optional()
        .describe('What makes a detour better than the direct path. Omitted: `Latency`.'),
      policy: shortName
        .optional()
        .describe("The name of one of the OverlayFleet's `routingPolicies`. Omitted: data may take any path."),
    })
    .optional()
    .describe('How data gets from one node of the tree to the next.'),
});

const count = (description: string): z.ZodOptional<z.ZodInt> => z.int().optional().describe(description);

export const groupStatus = baseStatus.extend({
  address: z.string().optional().describe('The address that the group holds, given or allocated.'),
  nodes: count('Nodes on the tree.'),
  receivers: count('Pods that have joined.'),
  senders: count('Pods that have sent within the last 30 seconds.'),
  gaps: count('Gaps in guaranteed layers, over the nodes now on the tree. Absent: none.'),
  selectedSources: count('Running pods that `sources` selects.'),
  selectedReceivers: count('Running pods that `receivers` selects.'),
  tree: z
    .array(
      z.object({
        node: z.string().describe("The node's name."),
        parent: z.string().optional().describe("Its parent's name. The root has none."),
      }),
    )
    .optional()
    .describe(`The ${STATUS_TREE_NODES} nodes nearest the root. \`kubectl grovecast tree\` shows all.`),
});

export type GroupSpec = z.infer<typeof groupSpec>;
export type GroupStatus = z.infer<typeof groupStatus>;
export type MulticastGroup = Resource<GroupSpec, GroupStatus>;
