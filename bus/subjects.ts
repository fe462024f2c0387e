import { z } from 'zod';
import { nodeConfig, router } from './config.ts';
import { stateEvent } from './events.ts';
import { INSPECTIONS, type InspectionName, type InspectionReply, type InspectionRequest } from './inspection.ts';
import { nodeReport } from './report.ts';
import { type Answer, QUERIES, type QueryName, type Question } from './view.ts';

export interface Topic<T> {
  subject: string;
  schema: z.ZodType<T>;
}

export interface Service<Request, Reply> extends Topic<Request> {
  reply: z.ZodType<Reply>;
}

/** Stands for every node, or every type of event, in a subscription. */
export const ANY = '*';

const topic = <T>(schema: z.ZodType<T>, ...tokens: string[]): Topic<T> => ({
  // A node's name may hold dots, which separate tokens, but never an underscore.
  subject: ['grovecast', 'v1', ...tokens.map((token) => token.replaceAll('.', '_'))].join('.'),
  schema,
});

const versioned = z.object({ version: z.literal(1) });

/** Every subject. Pods' data never crosses NATS. */
export const subjects = {
  config: (node: string) => topic(nodeConfig, 'config', node),
  report: (node: string) => topic(nodeReport, 'report', node),
  event: (node: string, type: string) => topic(stateEvent, 'event', node, type),
  /** An operator that has just connected asks all agents to report. */
  rollCall: topic(versioned, 'rollcall'),
  /** The operator asks an agent of which another has complained to report. */
  check: (node: string) => topic(versioned, 'check', node),
  /** An agent that is stopping asks whether another will take its place. */
  farewell: (node: string) => ({
    ...topic(versioned.extend({ node: z.string() }), 'farewell', node),
    reply: versioned.extend({ replaced: z.boolean() }),
  }),
  /** An agent asks where a node is to which a pod wants to send by unicast. Null: the fleet has no such node. */
  locate: (node: string) => ({
    ...topic(versioned.extend({ name: z.string() }), 'locate', node),
    reply: versioned.extend({ router: router.nullable() }),
  }),
  /** The operator passes a person's question on to an agent. */
  inspect: <Name extends InspectionName>(name: Name, node: string) =>
    ({
      ...topic<unknown>(INSPECTIONS[name].request, 'inspect', node, name),
      reply: INSPECTIONS[name].reply as z.ZodType,
    }) as Service<InspectionRequest<Name>, InspectionReply<Name>>,
  query: <Name extends QueryName>(name: Name) =>
    ({ ...topic<unknown>(QUERIES[name].question, 'query', name), reply: QUERIES[name].answer as z.ZodType }) as Service<
      Question<Name>,
      Answer<Name>
    >,
};
