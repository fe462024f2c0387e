import { z } from 'zod';

const base = z.object({
  version: z.literal(1).describe('The version of this schema.'),
  time: z.iso.datetime().describe("When it happened, by the node's clock."),
  node: z.string().describe('The node whose agent speaks.'),
});

const aboutGroup = base.extend({
  namespace: z.string().describe("The group's namespace."),
  group: z.string().describe("The group's name."),
});

const aboutPod = aboutGroup.extend({ pod: z.string().describe("The pod's name.") });

/** What agents announce. Consumers must pass over types and fields that they do not know. */
export const stateEvent = z.discriminatedUnion('type', [
  aboutPod.extend({ type: z.literal('joined') }).describe('A pod has begun to receive a group.'),
  aboutPod.extend({ type: z.literal('left') }).describe('A pod has stopped receiving a group.'),
  aboutGroup
    .extend({
      type: z.literal('parentChanged'),
      parent: z.string().nullable().describe('The new parent, or null if the node is now the root.'),
      cause: z.string().optional().describe('`join`, `failure`, `eviction`, `merge`, `loss` or `latency`.'),
      tree: z.int().optional().describe("2 if it is a redundant group's second tree."),
    })
    .describe("A node has taken a new place in a group's tree."),
  base
    .extend({ type: z.literal('linkDown'), peer: z.string().describe('The node that does not answer.') })
    .describe('A parent, child, gateway or rendezvous node has stopped answering, by any path.'),
  base
    .extend({
      type: z.literal('pathChanged'),
      peer: z.string().describe('The node to which the data goes.'),
      metric: z.string().describe('The `routing.metric` of the groups that are concerned.'),
      via: z.string().nullable().describe('The relay, `the mesh`, or null if the detour has ended.'),
    })
    .describe('Data has begun to take a detour, has taken another, or has left it.'),
  aboutGroup
    .extend({
      type: z.literal('layerShed'),
      layer: z.string().describe("The layer's name."),
      cause: z
        .string()
        .describe(
          "`maxRate`: this node's pods send more than the layer allows. `congestion`: the path to a neighbour is full.",
        ),
    })
    .describe("A node has begun to drop a layer's packets. Repeated at most every 10 seconds for a layer."),
  aboutGroup
    .extend({
      type: z.literal('gap'),
      layer: z.string().describe("The layer's name."),
      missed: z.int().optional().describe('How many packets, if that is known.'),
    })
    .describe(
      'Packets of a guaranteed layer will never reach this node, or may not if `missed` is absent. Repeated at most once a second for a layer.',
    ),
  base
    .extend({
      type: z.literal('peerChanged'),
      peer: z.string().describe('The other cluster.'),
      way: z
        .string()
        .nullable()
        .describe('`udp`, `tcp` or `relay`, or null if this gateway now carries nothing for it.'),
      at: z.string().optional().describe('The far address, or the cluster that relays.'),
    })
    .describe("A gateway has begun to carry a peer's data, has taken another way for it, or has stopped."),
]);

export type StateEvent = z.infer<typeof stateEvent>;

/** An event before the agent has stamped it. */
export type EventBody = StateEvent extends infer E
  ? E extends StateEvent
    ? Omit<E, keyof z.infer<typeof base>>
    : never
  : never;
