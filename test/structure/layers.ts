/** What each source folder may import, and where there must be no clock, timer or randomness. */

/** The agent's layers that do no I/O, from the top down. */
const CORE = ['agent/control', 'agent/delivery', 'agent/forward', 'agent/wire', 'agent/util'];

const AGENT_IO = [
  'agent/linux',
  'bus',
  'client/outbox.ts',
  'client/wire.ts',
  'crds/ip.ts',
  'runtime',
  'koffi',
  'prom-client',
  'sodium-native',
  'zod',
  'node:*',
];

/**
 * A folder may import itself and what is listed: folders, files, packages, or with `node:*` all of Node's modules. The longest
 * folder that holds a file decides, and a file in none of them is refused.
 */
export const MAY_IMPORT: Record<string, string[] | 'anything'> = {
  crds: ['zod'],
  runtime: ['pino', 'prom-client', 'zod', 'node:*'],
  client: ['node:*'],
  bus: ['crds', 'runtime', 'zod', '@nats-io', 'node:*'],
  fleet: ['bus', 'runtime', 'node:*'],
  'operator/plan': ['bus', 'crds', 'zod', 'node:crypto', 'node:util'],
  operator: ['bus', 'crds', 'runtime', 'zod', 'yaml', 'prom-client', 'socks', '@nats-io', 'node:*'],
  'agent/host': ['agent/ports', ...CORE, ...AGENT_IO],
  'agent/ports': [...CORE, ...AGENT_IO],
  'agent/linux': ['agent/wire', 'agent/util', 'crds/ip.ts', 'runtime', 'koffi', 'node:*'],
  ...Object.fromEntries(CORE.map((layer, index) => [layer, [...CORE.slice(index + 1), 'crds/ip.ts']])),
  'agent/control/settings.ts': [...CORE, 'bus/config.ts'],
  sim: [...CORE, 'operator/plan', 'node:crypto'],
  cli: 'anything',
  scripts: 'anything',
};

/** These get time and randomness as parameters, so that a seed replays a run. */
export const DETERMINISTIC = [...CORE, 'operator/plan', 'sim'];
