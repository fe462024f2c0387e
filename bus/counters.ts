import { z } from 'zod';

/** Each group's counters, and the rates that `top` shows. Agents send them only when asked, so that reports stay small. */

/** The reasons for which an agent knows whose packet or frame it has dropped. */
export const GROUP_DROPS = [
  'notASource',
  'forgedSource',
  'portNotListed',
  'noticePort',
  'overRate',
  'podOverRate',
  'holdOverflow',
  'segmentationUnsupported',
  'injectFailed',
  'slowReader',
  'queueFull',
  'shed',
  'forbidden',
] as const;

export type GroupDrop = (typeof GROUP_DROPS)[number];

export type CountName =
  | `${'sent' | 'delivered'}${'Packets' | 'Bytes'}`
  | 'crossZoneBytes'
  | 'repairs'
  | 'guaranteedGaps'
  | 'otherGaps'
  | GroupDrop;

/** An agent keeps the counters of so many of its predecessors until the operator has them. */
export const MAX_ENDED_RUNS = 8;

const version = z.literal(1);
const id = z.string().max(64);

/** By `CountName`. Zeros are left out, and names that the reader does not know are passed over. */
const counts = z.record(z.string(), z.number().min(0).max(Number.MAX_SAFE_INTEGER));

/** All that one agent has counted since it started. No count ever falls, so a lost or repeated snapshot does no harm. */
export const counterSnapshot = z.object({
  /** Drawn at random by each process. */
  run: id,
  /** By the machine's uptime. */
  startedAtMs: z.number(),
  /** Higher in each later snapshot of the run. */
  serial: z.int(),
  rows: z.array(
    z.object({
      /** Never used twice in a run. */
      row: z.int(),
      /** The id in frames, which is all that a relay knows of a group. */
      group: z.int(),
      /** `namespace/name` of the importing group, if the row is about the pods of that namespace. */
      importer: z.string().optional(),
      counts,
    }),
  ),
});

export const nodeCounters = z.object({
  version,
  /** By the machine's uptime. */
  atMs: z.number(),
  /** Absent when the agent has stopped. */
  running: counterSnapshot.optional(),
  /** The last that is known of agents that count no more. */
  ended: z.array(counterSnapshot).max(MAX_ENDED_RUNS + 1),
});

/** `collected` are the ended runs that the operator needs no more. */
export const countersRequest = z.object({ version, askedBy: id, collected: z.array(id) });
export const countersReply = nodeCounters.extend({ node: z.string(), askedBy: id });

/** How long an agent measures for `top`. */
export const RATE_WINDOW_MS = 1_000;

const rate = z.object({ packetsPerSecond: z.number().min(0), bitsPerSecond: z.number().min(0) });
const rates = z.object({ sent: rate, delivered: rate, dropsPerSecond: z.record(z.string(), z.number().min(0)) });
const podRates = rates.extend({ name: z.string() });
const groupName = { namespace: z.string(), name: z.string() };
/** Rows of pods that were left out, because a node had too many. They are the least busy. */
const omittedPods = z.int().min(0);

export const ratesRequest = z.object({ version, namespace: z.string().optional() });
export const ratesReply = z.object({
  version,
  groups: z.array(rates.extend({ ...groupName, pods: z.array(podRates) })),
  omittedPods,
});

/** What `grovecast top -o json` prints. The busiest come first. */
export const topView = z.object({
  version,
  groups: z.array(rates.extend({ ...groupName, pods: z.array(podRates.extend({ node: z.string() })) })),
  omittedPods,
  /** The nodes that serve these groups, and whose share of the rates is missing. */
  unanswered: z.array(z.object({ node: z.string(), cause: z.string() })),
});

export type GroupCounts = Partial<Record<CountName, number>>;
export type CounterSnapshot = z.infer<typeof counterSnapshot>;
export type NodeCounters = z.infer<typeof nodeCounters>;
export type Rates = z.infer<typeof rates>;
export type RatesReply = z.infer<typeof ratesReply>;
export type TopView = z.infer<typeof topView>;

export const noRates = (): Rates => ({
  sent: { packetsPerSecond: 0, bitsPerSecond: 0 },
  delivered: { packetsPerSecond: 0, bitsPerSecond: 0 },
  dropsPerSecond: {},
});

export function addRates(sum: Rates, more: Rates): void {
  for (const direction of ['sent', 'delivered'] as const) {
    sum[direction].packetsPerSecond += more[direction].packetsPerSecond;
    sum[direction].bitsPerSecond += more[direction].bitsPerSecond;
  }
  for (const reason of GROUP_DROPS) {
    const perSecond = more.dropsPerSecond[reason];
    if (perSecond) sum.dropsPerSecond[reason] = (sum.dropsPerSecond[reason] ?? 0) + perSecond;
  }
}

const bitsOf = ({ sent, delivered }: Rates): number => sent.bitsPerSecond + delivered.bitsPerSecond;
const dropsOf = ({ dropsPerSecond }: Rates): number => Object.values(dropsPerSecond).reduce((a, b) => a + b, 0);

export const busiestFirst = (a: Rates, b: Rates): number => bitsOf(b) - bitsOf(a) || dropsOf(b) - dropsOf(a);
