import { z } from 'zod';
import { labelSelector, shortName } from './common.ts';
import { distinct, withRules } from './rules.ts';

const nodeSelector = labelSelector(8);

const clique = z.strictObject({
  name: shortName.describe('Names the clique in status. Renaming it changes its keys.'),
  nodes: nodeSelector.describe('Selects its nodes by label. A node belongs to the first clique that selects it.'),
});

const deniedLink = z.strictObject({
  between: nodeSelector.describe('Selects the nodes at one end.'),
  and: nodeSelector.describe('Selects the nodes at the other end.'),
});

const routingPolicy = withRules(
  z.strictObject({
    name: shortName.describe('What groups name in `spec.routing.policy`.'),
    cliques: withRules(z.array(clique).min(1).max(16), distinct('name', 'clique names must differ'))
      .optional()
      .describe('Data stays within the clique in which it was sent. A node in none exchanges none with other nodes.'),
    deniedLinks: z
      .array(deniedLink)
      .min(1)
      .max(16)
      .optional()
      .describe('Data does not pass directly between these nodes, in either direction. It may go by way of others.'),
  }),
  {
    cel: 'has(self.cliques) || has(self.deniedLinks)',
    holds: ({ cliques, deniedLinks }) => Boolean(cliques ?? deniedLinks),
    message: 'a routing policy needs cliques, deniedLinks or both',
  },
);

export const routingPolicies = withRules(z.array(routingPolicy).max(16), distinct('name', 'policy names must differ'));

export type RoutingPolicy = z.infer<typeof routingPolicy>;
