import { z } from 'zod';
import { baseStatus, type Resource, shortName, udpPorts } from './common.ts';
import { distinct, matching, withRules } from './rules.ts';

const RATE_PATTERN = '^([1-9][0-9]*|[0-9]+[.][0-9]*[1-9][0-9]*)(k|M|G)(bit|bit/s|bps)?$';
const RATE_UNITS: Record<string, number> = { k: 1e3, M: 1e6, G: 1e9 };

/** The text must have passed the schema. */
export function parseBitsPerSecond(rate: string): number {
  const [, amount, unit = ''] = new RegExp(RATE_PATTERN).exec(rate) ?? [];
  return Math.ceil(Number(amount) * (RATE_UNITS[unit] ?? 1));
}

const AGE_PATTERN = '^([1-9][0-9]{2,3}ms|([1-9]|1[0-9]|20)s)$';
const SIZE_PATTERN = '^([1-9][0-9]{1,5}Ki|[1-9][0-9]{0,2}Mi)$';

/** These two take text that has passed the schema. */
export const parseMilliseconds = (age: string): number => Number.parseInt(age, 10) * (age.endsWith('ms') ? 1 : 1_000);
export const parseBytes = (size: string): number =>
  Number.parseInt(size, 10) * (size.endsWith('Ki') ? 2 ** 10 : 2 ** 20);

const history = z.strictObject({
  maxAge: withRules(z.string().max(8), matching(AGE_PATTERN, 'must be a time from 100ms to 20s, such as 500ms or 5s'))
    .optional()
    .describe(
      "From `100ms` to `20s`. Omitted: `10s` for a guaranteed layer of a `Reliable` group, and otherwise `1s`, but at least 5 s more than the group's `replay`.",
    ),
  maxBytes: withRules(
    z.string().max(8),
    matching(SIZE_PATTERN, 'must be a size from 10Ki to 999Mi, such as 512Ki or 64Mi'),
  )
    .optional()
    .describe('On each node, split evenly among the nodes that send. Omitted: `64Mi`, or `8Mi`, likewise.'),
});

const layer = withRules(
  z.strictObject({
    name: shortName.describe('Names the layer in status and events.'),
    ports: udpPorts.optional().describe('Matches UDP to these ports.'),
    dscp: z.array(z.int().min(0).max(63)).min(1).max(64).optional().describe('Matches these DSCP values.'),
    maxRate: withRules(z.string().max(24), matching(RATE_PATTERN, 'must be bits per second, such as 500k, 2M or 1.5G'))
      .optional()
      .describe("The most that one node's pods may send, in bits of IP packets per second, such as `2M`."),
    guaranteed: z
      .boolean()
      .optional()
      .describe(
        'It is never shed and goes first, and in a `Reliable` group it arrives complete. Omitted: true only for the first layer of such a group.',
      ),
    history: history.optional().describe('How much each node keeps for repairs.'),
  }),
  {
    cel: '!(has(self.ports) && has(self.dscp))',
    holds: ({ ports, dscp }) => !(ports && dscp),
    message: 'a layer matches by ports or by dscp, not both',
  },
);

export const layeringSpec = z.strictObject({
  layers: withRules(z.array(layer).min(1).max(8), distinct('name', 'layer names must differ')).describe(
    'Most important first. A packet belongs to the first layer that matches it, or else to the last.',
  ),
});

export const layeringStatus = baseStatus.extend({
  groups: z.int().optional().describe('Groups that name this policy.'),
});

export type LayeringSpec = z.infer<typeof layeringSpec>;
export type LayeringStatus = z.infer<typeof layeringStatus>;
export type LayeringPolicy = Resource<LayeringSpec, LayeringStatus>;
