/** The messages of `grovecast ping`: between the command and the operator, and between the operator and the agents. */

import { z } from 'zod';
import { PING_LIMITS } from './ping-limits.ts';

const version = z.literal(1);

/** Over HTTP, numbers come as text. */
const bounded = ({ least, most }: { least: number; most: number }): z.ZodCoercedNumber =>
  z.coerce.number().int().min(least).max(most);
const [count, size] = [bounded(PING_LIMITS.count), bounded(PING_LIMITS.size)];

/** Of the probes that were replied to: down the tree, and back by the quickest way. */
const roundTripMs = z.object({ replies: z.int(), min: z.number(), average: z.number(), max: z.number() });

export const PING_INSPECTIONS = {
  /** Makes the agent send the probes. It answers when the last has had its time. */
  ping: {
    request: z.object({ version, group: z.int(), count, size, replyEvery: z.int().min(1).max(PING_LIMITS.count.most) }),
    reply: z.object({
      version,
      sent: z.object({ id: z.int(), nodes: z.array(z.object({ name: z.string(), roundTripMs })) }).optional(),
      problem: z.string().optional(),
    }),
  },
  /** Asks a member how many of them it has got, and whether the group's data should reach it. */
  probes: {
    request: z.object({ version, group: z.int(), id: z.int() }),
    reply: z.object({ version, received: z.int().min(0), hasReceivers: z.boolean() }),
  },
};

export const pingQuestion = z.object({
  namespace: z.string(),
  group: z.string(),
  from: z.string().optional(),
  count: count.optional(),
  size: size.optional(),
});

const pingedMember = z.object({
  node: z.string(),
  /** Only `Ok` and `NoReceivers` are as they should be. */
  state: z.enum(['Ok', 'Loss', 'CutOff', 'NoReply', 'Silent', 'OlderRelease', 'NoReceivers']),
  message: z.string().optional(),
  /** Null: it is a root. Absent: it is not known to be on the tree. */
  parent: z.string().nullish(),
  /** These two are absent unless the node has counted. `loss` is a share from 0 to 1. */
  received: z.int().optional(),
  loss: z.number().optional(),
  roundTripMs: roundTripMs.optional(),
});

export const pingAnswer = z.object({
  version,
  /** Absent if no probe was sent. */
  ping: z
    .object({
      namespace: z.string(),
      group: z.string(),
      from: z.string(),
      /** A pod, LAN or peer has sent to the group through that node lately. */
      isFromSender: z.boolean(),
      count: z.int(),
      size: z.int(),
      members: z.array(pingedMember),
    })
    .optional(),
  problems: z.array(z.string()),
});

export type PingedMember = z.infer<typeof pingedMember>;
export type PingReport = NonNullable<z.infer<typeof pingAnswer>['ping']>;
