import { z } from 'zod';
import { baseStatus, DEFAULT_NAME, labelSelector, objectName, type Resource, shortName, udpPorts } from './common.ts';
import { groupExternal } from './external-network.ts';
import { groupAddress } from './group-address.ts';
import { BROADCAST_PATTERN, CATCH_ALL_PATTERN, DHCP_PORTS, isBroadcast, isCatchAll } from './ip.ts';
import { groupExports } from './peering.ts';
import { withRules } from './rules.ts';
import { foreignAddressList } from './unicast-address.ts';

/** Status lists no more of the tree than this, so that its size does not depend on the cluster's. */
export const STATUS_TREE_NODES = 16;

const participants = z.strictObject({
  podSelector: labelSelector(32)
    .optional()
    .describe('Selects pods by label, in every namespace that takes part. Omitted: all of them.'),
  namespaceSelector: labelSelector(32)
    .optional()
    .describe('The other namespaces that may `import` the group for this. Omitted: none.'),
});

const sources = participants.extend({
  foreignAddresses: foreignAddressList
    .optional()
    .describe(
      'CIDRs that these pods may use as source addresses, as when they replay a recorded feed. Omitted: only their own.',
    ),
});

const fields = z.strictObject({
  address: groupAddress
    .optional()
    .describe(
      "An IPv4 or IPv6 multicast address, or a range of them as CIDR. `224.0.0.0/4` and `ff00::/8` carry all that no narrower group does. `255.255.255.255`, `224.0.0.1` and `ff02::1` carry broadcast, and need `ports`. Omitted: an IPv4 address is allocated from the rendezvous point's pools, or for an exported group from the shared range.",
    ),
  ports: udpPorts.optional().describe('Carry only UDP to these ports. Omitted: everything sent to the address.'),
  noticePort: z
    .int()
    .min(1)
    .max(65535)
    .optional()
    .describe(
      "Pods that have joined get notices of gaps and shed layers on this UDP port of the group's address, and nothing else is carried to it. Omitted: no notices.",
    ),
  sources: sources.optional().describe('The pods that may send. Omitted: all pods of this namespace.'),
  receivers: participants.optional().describe('The pods that may join. Omitted: all pods of this namespace.'),
  delivery: z
    .enum(['BestEffort', 'Ordered', 'Reliable'])
    .default('BestEffort')
    .describe(
      "The promise to receivers: at most once; also in each source's order; or guaranteed layers complete, unless a gap is reported.",
    ),
  replay: z
    .strictObject({
      seconds: z.int().min(1).max(20).describe('How much of the past it gets, as far as the histories hold it.'),
    })
    .optional()
    .describe(
      'Gives a pod that joins a `Reliable` group the past first, and then the live stream. Omitted: only the live stream.',
    ),
  redundancy: z
    .int()
    .min(1)
    .max(2)
    .optional()
    .describe(
      'With 2, each receiver gets every packet by two paths that share no relay, and the first copy is delivered. Omitted: 1.',
    ),
  encryption: z
    .enum(['Required', 'None'])
    .optional()
    .describe(
      "With `None`, packets cross between nodes unencrypted, so the kernel can forward them. The OverlayFleet's `unencryptedNamespaces` must list this namespace. Omitted: `Required`.",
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
        .describe(
          'Whether nodes change their parent to be near the senders, and to escape loss or delay. Omitted: true.',
        ),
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
  import: z
    .strictObject({
      cluster: shortName.optional().describe('The peer that exports that group. Omitted: it is in this cluster.'),
      namespace: shortName.describe("That group's namespace."),
      name: objectName.describe('Its name.'),
    })
    .optional()
    .describe(
      "Makes this group stand for one of another namespace or cluster. All settings but `podSelector`s are then that group's.",
    ),
  export: groupExports.optional().describe('The other clusters that may `import` the group.'),
  external: groupExternal.optional().describe('Joins the group to one or more LANs.'),
});

const OWNERS_FIELDS = ['address', 'ports', 'layeringPolicy', 'routing', 'external', 'export'] as const;

const IS_NO_BROADCAST = `!has(self.address) || !self.address.matches(r'^${BROADCAST_PATTERN}$')`;

export const groupSpec = withRules(
  fields,
  {
    // `import` is a reserved word in CEL.
    cel: `!has(self.__import__) || !(${OWNERS_FIELDS.map((field) => `has(self.${field})`).join(' || ')})`,
    holds: (spec) => !spec.import || OWNERS_FIELDS.every((field) => spec[field] === undefined),
    message: `a group with import must not set ${OWNERS_FIELDS.join(', ')}`,
  },
  {
    cel: '!has(self.__import__) || !((has(self.sources) && has(self.sources.namespaceSelector)) || (has(self.receivers) && has(self.receivers.namespaceSelector)))',
    holds: (spec) => !spec.import || !(spec.sources?.namespaceSelector ?? spec.receivers?.namespaceSelector),
    message: 'a group with import cannot be offered to further namespaces',
  },
  {
    cel: '!has(self.__import__) || !has(self.sources) || !has(self.sources.foreignAddresses)',
    holds: (spec) => !spec.import || !spec.sources?.foreignAddresses,
    message: 'a group with import has the foreignAddresses of the group that it stands for, and must not set any',
  },
  {
    cel: '!has(self.export) || !has(self.sources) || !has(self.sources.foreignAddresses)',
    holds: (spec) => !spec.export || !spec.sources?.foreignAddresses,
    message: 'a group with foreignAddresses cannot be exported, because the peer has not agreed to such sources',
  },
  {
    cel: '!has(self.__import__) || !has(self.noticePort)',
    holds: (spec) => !spec.import || spec.noticePort === undefined,
    message: 'a group with import has the noticePort of the group that it stands for, and must not set one',
  },
  {
    cel: '!has(self.noticePort) || !has(self.ports) || !(self.noticePort in self.ports)',
    holds: ({ noticePort, ports }) => noticePort === undefined || !ports?.includes(noticePort),
    message: 'noticePort must not be in ports, because only notices are carried to it',
  },
  {
    cel: '!has(self.__import__) || !has(self.replay)',
    holds: (spec) => !spec.import || !spec.replay,
    message: 'a group with import has the replay of the group that it stands for, and must not set one',
  },
  {
    cel: "!has(self.replay) || has(self.__import__) || self.delivery == 'Reliable'",
    holds: (spec) => !spec.replay || spec.import !== undefined || spec.delivery === 'Reliable',
    message: 'replay needs delivery Reliable',
  },
  {
    cel: '!has(self.replay) || !has(self.external) || !has(self.redundancy) || self.redundancy == 1',
    holds: (spec) => !spec.replay || !spec.external || spec.redundancy !== 2,
    message: "replay cannot go with both redundancy 2 and external, because it would repeat each LAN gateway's copy",
  },
  {
    cel: '!has(self.__import__) || !has(self.redundancy)',
    holds: (spec) => !spec.import || spec.redundancy === undefined,
    message: 'a group with import has the redundancy of the group that it stands for, and must not set one',
  },
  {
    cel: '!has(self.redundancy) || self.redundancy == 1 || !has(self.export)',
    holds: (spec) => spec.redundancy !== 2 || !spec.export,
    message: 'a group with redundancy 2 cannot be exported, because one peering gateway would carry both copies',
  },
  {
    cel: '!has(self.redundancy) || self.redundancy == 1 || !has(self.tree) || self.tree.maxFanout > 1',
    holds: (spec) => spec.redundancy !== 2 || spec.tree.maxFanout > 1,
    message: 'redundancy 2 needs a tree.maxFanout of 2 or more, because on a chain every node would relay both copies',
  },
  {
    cel: '!has(self.__import__) || !has(self.encryption)',
    holds: (spec) => !spec.import || spec.encryption === undefined,
    message: 'a group with import has the encryption of the group that it stands for, and must not set one',
  },
  {
    cel: "!has(self.encryption) || self.encryption != 'None' || self.delivery == 'BestEffort'",
    holds: (spec) => spec.encryption !== 'None' || spec.delivery === 'BestEffort',
    message: 'encryption None needs delivery BestEffort',
  },
  {
    cel: "!has(self.encryption) || self.encryption != 'None' || !has(self.export)",
    holds: (spec) => spec.encryption !== 'None' || !spec.export,
    message: 'a group with encryption None cannot be exported, because the peer has not agreed to that',
  },
  {
    cel: '!has(self.export) || !has(self.routing) || !has(self.routing.policy)',
    holds: (spec) => !spec.export || spec.routing?.policy === undefined,
    message: 'a group with a routing policy cannot be exported, because the policy would not bind the peer',
  },
  {
    cel: `!has(self.address) || !self.address.matches(r'^${CATCH_ALL_PATTERN}$') || !(has(self.export) || has(self.external))`,
    holds: (spec) => !isCatchAll(spec.address) || !(spec.export ?? spec.external),
    message:
      'a group of all addresses cannot have export or external; add a narrower group for what is to cross to a peer or a LAN',
  },
  {
    cel: `${IS_NO_BROADCAST} || has(self.ports)`,
    holds: (spec) => !isBroadcast(spec.address) || spec.ports !== undefined,
    message: 'a broadcast group (255.255.255.255, 224.0.0.1 or ff02::1) must list its UDP ports in ports',
  },
  {
    cel: `${IS_NO_BROADCAST} || ![${DHCP_PORTS.join(', ')}].exists(p, (has(self.ports) && p in self.ports) || (has(self.noticePort) && p == self.noticePort))`,
    holds: ({ address, ports = [], noticePort }) =>
      !isBroadcast(address) || !DHCP_PORTS.some((port) => ports.includes(port) || port === noticePort),
    message: `a broadcast group must not use the ports ${DHCP_PORTS.join(', ')}, because DHCP is never carried`,
  },
  {
    cel: `${IS_NO_BROADCAST} || !has(self.export)`,
    holds: (spec) => !isBroadcast(spec.address) || !spec.export,
    message: 'a broadcast group cannot be exported to another cluster',
  },
);

const count = (description: string): z.ZodOptional<z.ZodInt> => z.int().optional().describe(description);

export const groupStatus = baseStatus.extend({
  address: z.string().optional().describe('The address that the group holds, given or allocated.'),
  nodes: count('Nodes on the tree.'),
  receivers: count('Pods, LANs and peers that have joined. Pods need no join for a broadcast group.'),
  assumedReceivers: count('Pods that get a link-local group although they have not joined it. Absent: none.'),
  senders: count('Pods, LANs and peers that have sent within the last 30 seconds.'),
  kernelNodes: count('Nodes on the tree whose kernel forwards the group, or makes its local copies. Absent: none.'),
  gaps: count('Gaps in guaranteed layers, over all nodes and the life of the group. Absent: none.'),
  gapsAtAgents: count("How many of them the agents' counters still hold, so that none is counted twice. Absent: all."),
  selectedSources: count('Running pods that `sources` selects.'),
  selectedReceivers: count('Running pods that `receivers` selects.'),
  tree: z
    .array(
      z.object({
        node: z.string().describe("The node's name."),
        parent: z.string().optional().describe("Its parent's name. The root has none."),
        path: z
          .string()
          .optional()
          .describe(
            'Who forwards there: `kernel`, `agent`, or `localCopies` for the kernel within the node only. Absent: the agent, and nobody has asked for the kernel path.',
          ),
        pathReason: z.string().optional().describe('Why it is the agent.'),
      }),
    )
    .optional()
    .describe(`The ${STATUS_TREE_NODES} nodes nearest the root. \`kubectl grovecast tree\` shows all.`),
});

export type GroupSpec = z.infer<typeof groupSpec>;
export type GroupStatus = z.infer<typeof groupStatus>;
export type MulticastGroup = Resource<GroupSpec, GroupStatus>;
