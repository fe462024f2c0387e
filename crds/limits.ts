import { z } from 'zod';

const most = (preset: number, description: string): z.ZodDefault<z.ZodInt> =>
  z.int().min(1).max(100_000_000).default(preset).describe(description);

export const limitSettings = z.strictObject({
  namespaceGroups: most(2_000, 'The groups of one namespace, with its imports.'),
  namespaceRanges: most(256, 'Its own groups whose address is a range.'),
  namespaceLayers: most(4_096, 'The layers of its own groups together.'),
  podPacketsPerSecond: most(1_000_000, 'What one pod may send to all its groups together.'),
});
