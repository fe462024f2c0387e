import { z } from 'zod';
import { router } from './config.ts';
import { flowsInspection } from './flows.ts';
import { PING_INSPECTIONS } from './ping.ts';

/** What an agent says of its router when it is asked. None of it is in reports, which must stay small. */

const version = z.literal(1);

const path = z.object({
  /** Absent for control messages. */
  metric: z.string().optional(),
  policy: z.string().optional(),
  /** A node, or "the mesh". Null: directly. Absent: no permitted path works. */
  via: z.string().nullish(),
});

const link = z.object({
  peer: z.string(),
  state: z.enum(['Up', 'Outage', 'Probing']),
  isNeighbor: z.boolean(),
  roundTripMs: z.object({ smoothed: z.number(), min: z.number(), average: z.number(), max: z.number() }).optional(),
  loss: z.object({ outbound: z.number(), inbound: z.number() }),
  bytes: z.object({ outbound: z.number(), inbound: z.number(), queued: z.number() }),
  /** The rate to which data is held, while the path is congested. */
  limitBitsPerSecond: z.number().optional(),
  /** The longest IP packet that reaches the peer. Absent until probes have found it, and toward an agent that answers none. */
  mtu: z.int().optional(),
  /** The paths to the peer that are in use. */
  paths: z.array(path),
});

/** Nodes and domains are given by their ids, since routes carry no names. */
const route = z.object({
  id: z.int(),
  /** For a summary, the domain of which the node `id` names a part, and the other parts that the path crosses. */
  summary: z.object({ domain: z.int(), crosses: z.int() }).optional(),
  nextHop: z.string(),
  prefinal: z.int(),
  delayMs: z.number(),
});

const tracedPath = z.object({
  stops: z.array(z.object({ name: z.string(), roundTripMs: z.number().optional() })),
  roundTripMs: z.number().optional(),
});

export const trace = z.object({ path: tracedPath, mesh: tracedPath });

/** An agent that has no overlay answers with no rows and no trace. */
export const INSPECTIONS = {
  flows: flowsInspection,
  links: { request: z.object({ version }), reply: z.object({ version, rows: z.array(link) }) },
  routes: { request: z.object({ version, policy: z.int() }), reply: z.object({ version, rows: z.array(route) }) },
  trace: {
    request: z.object({ version, goal: router, group: z.int() }),
    reply: z.object({ version, trace: trace.optional() }),
  },
  ...PING_INSPECTIONS,
};

const tablesOf = <Row extends z.ZodType>(row: Row) =>
  z.object({
    version,
    nodes: z.array(z.object({ name: z.string(), rows: z.array(row) })),
    /** Why nodes are missing. */
    problems: z.array(z.string()),
  });

export const linkTables = tablesOf(link);
export const routeTables = tablesOf(route);
export const traceResult = z.object({ version, trace: trace.optional(), problems: z.array(z.string()) });

export type InspectionName = keyof typeof INSPECTIONS;
export type InspectionRequest<Name extends InspectionName> = z.infer<(typeof INSPECTIONS)[Name]['request']>;
export type InspectionReply<Name extends InspectionName> = z.infer<(typeof INSPECTIONS)[Name]['reply']>;
export type LinkRow = z.infer<typeof link>;
export type RouteRow = z.infer<typeof route>;
export type TracedPath = z.infer<typeof tracedPath>;
