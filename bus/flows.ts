import { z } from 'zod';

/** What an agent says, when it is asked, of what its pods have joined, sent and been given. `why` and `discover` are made from it. */

const version = z.literal(1);

const flow = z.object({
  source: z.string(),
  address: z.string(),
  /** Absent if the packets are not UDP. */
  port: z.int().optional(),
  /** The name that the address's group has in the pod's namespace. */
  group: z.string().optional(),
  /** `forwarded`, `library` for what a client of the library has been given, or a drop reason. */
  outcome: z.string(),
  /** Within the pod's `seconds`. */
  packets: z.int(),
  idleMs: z.number(),
  /** Some of the latest were written as a run: several datagrams in one frame. */
  hasRuns: z.boolean().optional(),
});

/** A pod's own join, or its membership of a broadcast group, which needs none. */
const join = z.object({
  address: z.string(),
  group: z.string().optional(),
  /** For how long the agent has known of it. */
  ageMs: z.number(),
  /** Absent: any source. */
  filter: z.object({ isExclude: z.boolean(), sources: z.array(z.string()) }).optional(),
});

/** What the node's /proc shows of a pod. `newDrops` are those of the second in which it was watched. */
const stack = z.object({
  /** Those on the ports to which the group's packets have gone. `peer` is the address to which one is connected. */
  sockets: z.array(
    z.object({
      address: z.string(),
      port: z.int(),
      peer: z.string().optional(),
      drops: z.number(),
      newDrops: z.number(),
    }),
  ),
  /** The ports of its other sockets. */
  otherPorts: z.array(z.int()),
  /** The name that the pod has for its veth, and the other interfaces on which it has joined the group. */
  interface: z.string(),
  otherInterfaces: z.array(z.string()),
  /** How many IPv4 addresses its programs have joined in all. */
  joins: z.int(),
  reversePath: z.object({ drops: z.number(), newDrops: z.number() }),
});

const podFlows = z.object({
  namespace: z.string(),
  name: z.string(),
  seconds: z.number(),
  joins: z.array(join),
  sent: z.array(flow),
  written: z.array(flow),
  /** It has more joins or flows than are listed. */
  isIncomplete: z.boolean(),
  /** Both are absent unless the request names the pod and a group, and the agent may read the node's /proc. */
  stack: stack.optional(),
  stackProblem: z.string().optional(),
});

/** Each field narrows the answer. `group` is an id, and `written` is empty unless a pod is named. */
export const flowsInspection = {
  request: z.object({
    version,
    namespace: z.string().optional(),
    pod: z.string().optional(),
    group: z.int().optional(),
    address: z.union([z.ipv4(), z.ipv6()]).optional(),
  }),
  reply: z.object({ version, pods: z.array(podFlows) }),
};

/** What `grovecast discover -o json` prints. */
export const discovery = z.object({
  version,
  namespace: z.string(),
  addresses: z.array(
    z.object({
      address: z.string(),
      /** Null: no group carries it. */
      group: z.string().nullable(),
      /** What is known to use the address. */
      program: z.string().optional(),
      /** The UDP ports to which pods have sent. */
      ports: z.array(z.int()),
      senders: z.array(z.string()),
      receivers: z.array(z.string()),
      /** The name for a group that would carry it. Absent if there is one, or cannot be. */
      suggestedName: z.string().optional(),
    }),
  ),
  /** Why the list may be incomplete. */
  problems: z.array(z.string()),
});

export type FlowRow = z.infer<typeof flow>;
export type PodFlows = z.infer<typeof podFlows>;
export type PodStack = z.infer<typeof stack>;
export type AddressesInUse = z.infer<typeof discovery>;
