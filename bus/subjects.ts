/** This folder holds the messages between the operator and the agents, and the NATS connection that carries them. */

import { z } from 'zod';
import { nodeConfig, router } from './config.ts';
import { countersReply, countersRequest, ratesReply, ratesRequest } from './counters.ts';
import { type StateEvent, stateEvent } from './events.ts';
import { INSPECTIONS, type InspectionName, type InspectionReply, type InspectionRequest } from './inspection.ts';
import { nodeReport } from './report.ts';
import { type Answer, QUERIES, type QueryName, type Question } from './view.ts';

export interface Topic<T> {
  subject: string;
  schema: z.ZodType<T>;
  /** Where such a message belongs. The server lets an agent use only its own subjects, so it cannot speak for another. */
  subjectOf?(message: T): string;
}

export interface Service<Request, Reply> extends Topic<Request> {
  reply: z.ZodType<Reply>;
}

/** Stands for every node, or every type of event, in a subscription. */
export const ANY = '*';

/** A node's name may hold dots, which separate tokens, but never an underscore. */
const tokenOf = (name: string): string => name.replaceAll('.', '_');
const subjectOf = (...tokens: string[]): string => ['grovecast', 'v1', ...tokens.map(tokenOf)].join('.');

const topic = <T>(schema: z.ZodType<T>, ...tokens: string[]): Topic<T> => ({ subject: subjectOf(...tokens), schema });

const fromNode = <T extends { node: string }>(schema: z.ZodType<T>, kind: string, node: string): Topic<T> => ({
  ...topic(schema, kind, node),
  subjectOf: (message) => subjectOf(kind, message.node),
});

export const ALL_EVENTS = subjectOf('event', '>');
export const INBOX = '_INBOX';
export const inboxOf = (node: string): string => `${INBOX}.agent.${tokenOf(node)}`;
const countersInboxOf = (node: string): string => `${INBOX}.counters.${tokenOf(node)}`;

/** The subjects that a node's agent needs, apart from its answers. */
export const rightsOf = (node: string): { publish: string[]; subscribe: string[] } => ({
  publish: [
    ...['report', 'farewell', 'locate', 'turn'].map((kind) => subjectOf(kind, node)),
    subjectOf('event', node, ANY),
  ],
  subscribe: [
    subjectOf('config', node),
    subjectOf('check', node),
    subjectOf('inspect', node, ANY),
    subjectOf('rollcall'),
    `${inboxOf(node)}.*`,
  ],
});

const versioned = z.object({ version: z.literal(1) });

/** Every subject. Pods' data never crosses NATS. */
export const subjects = {
  config: (node: string) => topic(nodeConfig, 'config', node),
  report: (node: string) => fromNode(nodeReport, 'report', node),
  event: (node: string, type: string) => ({
    ...topic(stateEvent, 'event', node, type),
    subjectOf: (event: StateEvent) => subjectOf('event', event.node, event.type),
  }),
  /** An operator that has just connected asks all agents to report. */
  rollCall: topic(versioned, 'rollcall'),
  /** The operator asks an agent to report, after another has found the link to it down. */
  check: (node: string) => topic(versioned, 'check', node),
  /** An agent that is stopping asks whether another will take its place. */
  farewell: (node: string) => ({
    ...fromNode(versioned.extend({ node: z.string() }), 'farewell', node),
    reply: versioned.extend({ replaced: z.boolean() }),
  }),
  /** A new agent asks for an upgrade slot, to take over from the one on its node. With the slot it gets the node's config. */
  turn: (node: string) => ({
    ...fromNode(versioned.extend({ node: z.string() }), 'turn', node),
    reply: versioned.extend({ config: nodeConfig.optional() }),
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
  /** The operator has an agent measure for `top`. */
  rates: (node: string) => ({ ...topic(ratesRequest, 'inspect', node, 'rates'), reply: ratesReply }),
  /** The leader asks an agent for its groups' counters. Every replica hears the `answers`. */
  counters: (node: string) => ({
    ...topic(countersRequest, 'inspect', node, 'counters'),
    reply: countersReply,
    answers: {
      subject: countersInboxOf(node),
      schema: countersReply,
      subjectOf: (answer: z.infer<typeof countersReply>) => countersInboxOf(answer.node),
    },
  }),
  query: <Name extends QueryName>(name: Name) =>
    ({ ...topic<unknown>(QUERIES[name].question, 'query', name), reply: QUERIES[name].answer as z.ZodType }) as Service<
      Question<Name>,
      Answer<Name>
    >,
};
