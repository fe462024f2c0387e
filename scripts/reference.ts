/** The tables of the manual that follow from the code. */
import type { z } from 'zod';
import { AGENT_METRICS } from '../agent/host/metrics.ts';
import { stateEvent } from '../bus/events.ts';
import { type OpenApiSchema, openApiOf } from '../crds/definition.ts';
import { GROUP_METRICS } from '../operator/counters/series.ts';
import { KUBERNETES_METRICS, OPERATOR_METRICS } from '../operator/metrics.ts';

const code = (text: string): string => `\`${text}\``;

function table(headings: string[], rows: string[][]): string {
  return [headings, headings.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

function typeOf(schema: OpenApiSchema): string {
  if (schema.enum) return schema.enum.map(code).join(', ');
  if (schema.items) return `list of ${typeOf(schema.items)}`;
  if (typeof schema.additionalProperties === 'object') return `map of ${typeOf(schema.additionalProperties)}`;
  return schema.maximum === undefined ? (schema.type ?? 'quantity') : `${schema.minimum} to ${schema.maximum}`;
}

/** Kubernetes' own structures are named, and not taken apart. */
function wellKnown(name: string, { properties }: OpenApiSchema): string | undefined {
  if (properties?.matchExpressions) return 'label selector';
  return { conditions: 'list of condition', tolerations: 'list of toleration' }[name];
}

function fieldRows(
  { properties = {}, required = [] }: OpenApiSchema,
  prefix: string,
  withDefaults: boolean,
): string[][] {
  return Object.entries(properties).flatMap(([name, field]) => {
    const hasDefault = field.default !== undefined && !field.properties;
    const preset = hasDefault
      ? code(JSON.stringify(field.default).replaceAll('"', ''))
      : required.includes(name)
        ? 'required'
        : '';
    const row = [
      code(prefix + name),
      wellKnown(name, field) ?? typeOf(field),
      ...(withDefaults ? [preset] : []),
      field.description ?? '',
    ];
    return wellKnown(name, field)
      ? [row]
      : [row, ...fieldRows(field.items ?? field, `${prefix}${name}${field.items ? '[]' : ''}.`, withDefaults)];
  });
}

export const specTable = (spec: z.ZodType): string =>
  table(['Field', 'Type', 'Default', 'Meaning'], fieldRows(openApiOf(spec), '', true));

export const statusTable = (status: z.ZodType): string =>
  table(['Field', 'Type', 'Meaning'], fieldRows(openApiOf(status), '', false));

export function metricsTable(component: 'agent' | 'operator'): string {
  const metrics = component === 'agent' ? AGENT_METRICS : [...OPERATOR_METRICS, ...KUBERNETES_METRICS];
  return table(
    ['Metric', 'Type', 'Label', 'Meaning'],
    metrics.map(({ name, type, label, help }) => [code(name), type, label ? code(label) : '', help]),
  );
}

export const groupMetricsTable = (): string =>
  table(
    ['Counter', 'Further label', 'Meaning'],
    GROUP_METRICS.map(({ name, label, help }) => [code(name), label ? code(label) : '', help]),
  );

export function eventsTable(): string {
  const common = ['version', 'time', 'node', 'type'];
  const rows = stateEvent.options.map(({ shape, description = '' }) => [
    code(shape.type.value),
    description,
    Object.keys(shape)
      .filter((field) => !common.includes(field))
      .map(code)
      .join(', '),
  ]);
  return table(['Type', 'Meaning', 'Further fields'], rows);
}
