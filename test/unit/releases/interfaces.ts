/** The names that users' scripts, dashboards, manifests and values depend on, and the schemas of what is sent and stored. */
import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { z } from 'zod';
import { memory } from '../../../agent/host/handover/memory.ts';
import { AGENT_METRICS } from '../../../agent/host/metrics.ts';
import { subjects } from '../../../bus/subjects.ts';
import { execute } from '../../../fleet/tools/execute.ts';
import { KUBERNETES_METRICS, OPERATOR_METRICS } from '../../../operator/metrics.ts';
import { credentials } from '../../../operator/nats/credentials.ts';
import { rotation } from '../../../operator/plan/keys.ts';
import { peeringState } from '../../../operator/plan/peering/state.ts';
import { PACKAGE_ROOT } from '../../../runtime/package.ts';

const CHART = join(PACKAGE_ROOT, 'helm/grovecast');

/** Runs in the command's process, in place of the parsing of its arguments. */
async function listCommands() {
  const linesOf = (command, path) => [
    [path, ...command.registeredArguments.map(({ required }) => (required ? '<>' : '[]'))],
    ...command.options.flatMap(({ long, short, required, defaultValue, envVar, argChoices = [] }) => {
      const flag = [path, long, required ? '<>' : ''];
      const facts = [short, envVar && `$${envVar}`, defaultValue !== undefined && `= ${JSON.stringify(defaultValue)}`];
      return [flag, ...[...facts.filter(Boolean), ...argChoices].map((fact) => [...flag, fact])];
    }),
    ...command.commands.flatMap((each) => linesOf(each, `${path} ${each.name()}`)),
  ];
  const lines = linesOf(this, this.name()).map((words) => words.filter(Boolean).join(' '));
  process.stdout.write(lines.join('\n'));
}

/** A line for each command, flag, short form, variable, default and choice, and for each metric. */
export async function names(): Promise<string[]> {
  const program = `(await import('commander')).Command.prototype.parseAsync = ${listCommands}; await import('./cli/main.ts')`;
  const commands = await execute(process.execPath, ['--input-type=module', '-e', program], { cwd: PACKAGE_ROOT });
  const metrics = [...AGENT_METRICS, ...OPERATOR_METRICS, ...KUBERNETES_METRICS];
  return [...commands.split('\n'), ...metrics.map(({ name, type, label = '' }) => `${name}{${label}} ${type}`)];
}

/** Today's topic for a subject of the release. */
export function topicOf(subject: string) {
  const [, , kind, first, second] = subject.split('.');
  if (kind === 'rollcall') return subjects.rollCall;
  return kind === 'inspect' ? subjects.inspect(second, first) : subjects[kind](first, second);
}

const SUBJECTS = [
  ...['config', 'report', 'check', 'farewell', 'turn', 'locate'].map((kind) => `${kind}.NODE`),
  ...['event.NODE.TYPE', 'rollcall'],
  ...['links', 'routes', 'trace'].map((name) => `inspect.NODE.${name}`),
  ...['status', 'why', 'events', 'links', 'routes', 'trace'].map((name) => `query.${name}`),
];

const STORED = {
  'memory.json': memory,
  'keys.json': rotation,
  'peering.json': peeringState,
  'grovecast-nats': credentials,
};

/** Leaves out prose, what is not compared, and the bounds that all integers have. */
function essential(key: string, value: unknown) {
  const isText = ['description', 'pattern', 'format', '$schema'].includes(key) && typeof value === 'string';
  const isIdle = typeof value === 'number' && Math.abs(value) === Number.MAX_SAFE_INTEGER;
  return isText || isIdle || key.startsWith('x-kubernetes') ? undefined : value;
}

/** As JSON Schema. A name's first word is `bus`, `stored`, `resource` or `chart`. */
export function schemas() {
  const ofBus = SUBJECTS.flatMap((name) => {
    const { schema, reply } = topicOf(`grovecast.v1.${name}`);
    return Object.entries({ [`bus ${name}`]: schema, ...(reply && { [`bus ${name} answer`]: reply }) });
  });
  const ofState = Object.entries(STORED).map(([name, schema]) => [`stored ${name}`, schema]);
  const definitions = globSync(join(CHART, 'generated/*.yaml')).map((path) => parse(readFileSync(path, 'utf8')).spec);
  const all = [
    ...[...ofBus, ...ofState].map(([name, schema]) => [name, z.toJSONSchema(schema, { io: 'input' })]),
    ...definitions.flatMap(({ names: { kind }, scope, versions }) =>
      versions.map(({ name, schema }) => [`resource ${kind} ${name} ${scope}`, schema.openAPIV3Schema]),
    ),
    ['chart values', JSON.parse(readFileSync(join(CHART, 'values.schema.json'), 'utf8'))],
  ];
  return new Map(JSON.parse(JSON.stringify(all, essential)));
}
