/** What an agent leaves for the next on its node. It holds no keys, and means nothing after a reboot. */

import { z } from 'zod';
import { counterSnapshot } from '../../../bus/counters.ts';
import type { ResumeCursor } from '../../delivery/resume-cursor.ts';
import { SubscriberPort } from '../../ports/client/subscription.ts';
import type { LocalPorts } from '../../ports/local-ports.ts';
import { RecordType } from '../../wire/ip/igmp.ts';

const count = z.int().min(0);
const address = z.union([z.int32(), z.string().length(16)]);
const layerMark = z.object({ layer: z.int().min(0).max(7), next: count, ahead: count, isTorn: z.boolean() });
const feedMark = z.object({ id: count, joinedAtMs: z.number(), layers: z.array(layerMark), isLive: z.boolean() });

const lateJoin = z.object({
  veth: count,
  group: count,
  filters: z.array(z.object({ address, isExclude: z.boolean(), sources: z.array(address) })),
  /** By the machine's uptime. */
  sinceMs: z.number(),
  positions: z
    .array(z.object({ stream: count, next: count.optional(), isBehind: z.boolean(), isTorn: z.boolean() }))
    .optional(),
});

/** Exact, and so written only by an agent that has stopped delivering. */
const finalState = z.object({
  /** By the machine's uptime. */
  atMs: z.number(),
  bookmarks: z.array(z.object({ group: count, ageMs: z.number(), feeds: z.array(feedMark) })),
  /** What pods have joined of those groups, and how many subscriptions they have. All are back before delivery goes on. */
  joins: z.array(
    z.object({
      veth: count,
      group: address,
      type: z.int(),
      sources: z.array(address),
      isUnserved: z.boolean().optional(),
    }),
  ),
  subscribers: count,
  /** The joins that were catching up. */
  lateJoins: z.array(lateJoin).optional(),
  /** The groups whose pods had notices waiting. */
  untold: z.array(count).optional(),
});

/** The `Reliable` groups to which a veth has sent. Unless it `isWatched`, it may have sent to others. */
const sender = z.object({ veth: count, bySocket: z.array(count), byLibrary: z.array(count), isWatched: z.boolean() });

export const binding = z.object({
  pod: z.string(),
  instance: z.string().optional(),
  veth: z.object({ index: z.int(), name: z.string() }).optional(),
});

export const memory = z.object({
  version: z.literal(1),
  bootId: z.string(),
  marks: z.array(z.tuple([count, count, count])),
  ownFeeds: z.array(count).default([]),
  /** The `Reliable` groups that pods here were receiving. */
  receiving: z.array(count),
  /** The groups with `replay` to which the node has sent within that time. */
  sourced: z.array(count).optional(),
  /** All veths. */
  senders: z.array(sender).optional(),
  bindings: z.array(binding).optional(),
  gaps: z.array(z.object({ group: count, count, lastAtMs: z.number() })).optional(),
  /** The groups' counters, while an operator collects them. */
  counters: z.object({ askedAtMs: z.number(), runs: z.array(counterSnapshot) }).optional(),
  legacy: finalState.optional(),
});

export type FinalState = z.infer<typeof finalState>;
export type SavedLateJoin = z.infer<typeof lateJoin>;
export type Sender = z.infer<typeof sender>;
export type Memory = z.infer<typeof memory>;

/** The same for all processes of the machine, and never set back. */
export const uptimeMs = (): number => Number(process.hrtime.bigint() / 1_000_000n);

/** Those of `Reliable` groups. */
export const subscribersOf = ({ groups }: LocalPorts): SubscriberPort[] =>
  groups.reliable.flatMap(({ outputs }) => [...outputs].filter((output) => output instanceof SubscriberPort));

export function finalStateOf(ports: LocalPorts, bookmarks: ResumeCursor[]): FinalState {
  const joins = ports.veths.all().flatMap((veth) =>
    [...veth.joinTable.allReported()]
      .filter(([group]) => veth.groupAt(group)?.isReliable)
      .map(([group, { isExclude, sources }]) => ({
        veth: veth.link.index,
        group,
        type: isExclude ? RecordType.toExclude : RecordType.toInclude,
        sources: [...sources],
        isUnserved: !veth.joinTable.isServed(group) || undefined,
      })),
  );
  return { atMs: uptimeMs(), bookmarks, joins, subscribers: subscribersOf(ports).length };
}

export function restoreJoins({ veths, membership }: LocalPorts, joins: FinalState['joins'], nowMs: number): void {
  for (const { veth: index, isUnserved, ...record } of joins) {
    const veth = veths.get(index);
    if (veth && !veth.joinTable.reported(record.group)) veth.joinTable.apply(record, nowMs);
    if (!isUnserved) veth?.joinTable.serve(record.group);
  }
  for (const veth of veths.all()) membership.updatePort(veth);
}

type Gaps = NonNullable<Memory['gaps']>;

/** From the clock of this process to the machine's. */
export const clockOffsetMs = (): number => uptimeMs() - performance.now();

export const gapsOf = ({ groups }: LocalPorts): Gaps =>
  groups.reliable
    .filter(({ gaps }) => gaps.count > 0)
    .map(({ config, gaps }) => ({ group: config.id, count: gaps.count, lastAtMs: gaps.lastAtMs + clockOffsetMs() }));

export function restoreGaps({ groups }: LocalPorts, earlier: Gaps): void {
  for (const { group, count, lastAtMs } of earlier) {
    const gaps = groups.byId.get(group)?.gaps;
    if (gaps)
      Object.assign(gaps, { count: gaps.count + count, lastAtMs: Math.max(gaps.lastAtMs, lastAtMs - clockOffsetMs()) });
  }
}
