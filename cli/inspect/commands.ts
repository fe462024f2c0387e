/** This folder holds the commands that query a running fleet, and their ways to reach the operator. */

import { setTimeout as sleep } from 'node:timers/promises';
import { stringify } from 'yaml';
import { keepNewest } from '../../agent/util/collections.ts';
import type { Answer, FleetView, GroupView, QueryName, Question, Scope } from '../../bus/view.ts';
import { messageOf, UserError } from '../../runtime/errors.ts';
import { renderEvent } from '../render/events.ts';
import { renderStatus } from '../render/status.ts';
import { printable, printableJson, printableLines } from '../render/text.ts';
import { treeAsDot, treeAsSvg, treeAsText } from '../render/tree.ts';
import type { ConnectionFlags, Fallback, OperatorClient } from './operator-client.ts';

/** JSON is YAML too, and can escape what the library leaves as it is. */
function printableYaml(value: unknown): string {
  const text = stringify(value);
  return text === printableLines(text) ? text : printableJson(value, 2);
}

export interface InspectFlags extends ConnectionFlags {
  namespace?: string;
  output: string;
  follow?: boolean;
}

const FOLLOW_INTERVAL_MS = 500;
const REMEMBERED_EVENTS = 4_000;

export const warn = (text: string): void => console.error(printable(`grovecast: ${text}`));

export function print<T>(value: T, format: string, renderers: Record<string, (value: T) => string>): void {
  const render = renderers[format] ?? (format === 'yaml' ? printableYaml : (each: T) => printableJson(each, 2));
  console.log(render(value).trimEnd());
}

/** A group may be named as it is printed, with its namespace in front. */
export function scopeOf(group: string | undefined, flags: InspectFlags, otherwise?: string): Scope {
  const [name, namespace] = group?.split('/').reverse() ?? [];
  return { namespace: namespace ?? flags.namespace ?? otherwise, group: name };
}

export async function connectToOperator(flags: ConnectionFlags): Promise<OperatorClient> {
  if (flags.nats !== undefined) return new (await import('./over-nats.ts')).NatsOperatorClient(flags.nats);
  return new (await import('./over-kubernetes.ts')).KubernetesOperatorClient(flags);
}

/** For what only agents know, where the API server is no fallback. */
export function askOperator<Name extends QueryName>(
  operator: OperatorClient,
  name: Name,
  question: Question<Name>,
): Promise<Answer<Name>> {
  return operator.ask(name, question).catch((error: unknown) => {
    throw new UserError(`cannot ask the operator: ${messageOf(error)}`);
  });
}

/** Asks the operator, and failing that the API server. */
export async function consult<T>(
  operator: OperatorClient,
  live: Promise<T>,
  stored: (fallback: Fallback, cause: string) => Promise<T>,
): Promise<T> {
  try {
    return await live;
  } catch (error) {
    if (!operator.fallback) throw new UserError(messageOf(error));
    return stored(operator.fallback, messageOf(error)).catch((second: unknown) => {
      if (second instanceof UserError || messageOf(second) === messageOf(error)) throw new UserError(messageOf(second));
      throw new UserError(
        `cannot ask the operator (${messageOf(error)}), nor read the resources: ${messageOf(second)}`,
      );
    });
  }
}

export async function viewOf(operator: OperatorClient, scope: Scope): Promise<FleetView> {
  const view = await consult(operator, operator.ask('status', scope), (fallback, cause) =>
    fallback.status(scope, cause),
  );
  if (scope.group === undefined || view.groups.length > 0) return view;
  throw new UserError(
    `there is no MulticastGroup ${scope.group}${scope.namespace ? ` in namespace ${scope.namespace}` : ''}`,
  );
}

export function onlyGroupOf({ groups }: FleetView): GroupView {
  if (groups.length === 1) return groups[0] as GroupView;
  throw new UserError(
    `there are groups of that name in ${groups.map(({ namespace }) => namespace).join(', ')}; choose one with -n`,
  );
}

export async function status(group: string | undefined, flags: InspectFlags): Promise<void> {
  print(await viewOf(await connectToOperator(flags), scopeOf(group, flags)), flags.output, {
    text: renderStatus,
  });
}

export async function tree(group: string, flags: InspectFlags): Promise<void> {
  const operator = await connectToOperator(flags);
  const view = await viewOf(operator, scopeOf(group, flags, operator.namespace));
  view.problems.forEach(warn);
  print(onlyGroupOf(view), flags.output, { text: treeAsText, dot: treeAsDot, svg: treeAsSvg });
}

export async function events(group: string | undefined, flags: InspectFlags): Promise<void> {
  const operator = await connectToOperator(flags);
  const scope = scopeOf(group, flags);
  if (group) await viewOf(operator, scope).catch((error: unknown) => warn(messageOf(error)));
  // Another replica knows the same events under another cursor.
  const printed = new Set<string>();
  let after: string | undefined;
  const printNew = async (): Promise<void> => {
    const page = await operator.ask('events', { ...scope, after });
    const mayRepeat = page.cursor.split(':')[0] !== after?.split(':')[0];
    const earlier = mayRepeat ? new Set(printed) : undefined;
    after = page.cursor;
    for (const event of page.events) {
      const json = printableJson(event);
      if (earlier?.has(json)) continue;
      printed.add(json);
      keepNewest(printed, REMEMBERED_EVENTS);
      console.log(flags.output === 'json' ? json : renderEvent(event));
    }
  };

  await consult(operator, printNew(), async (fallback, cause) => {
    const lines = await fallback.events(scope);
    warn(`cannot ask the operator (${cause}), so these are Kubernetes Events`);
    for (const line of lines) (flags.output === 'json' ? console.error : console.log)(printable(line));
  });
  for (let failing = after === undefined; flags.follow; await sleep(FOLLOW_INTERVAL_MS * (failing ? 4 : 1))) {
    try {
      await printNew();
      failing = false;
    } catch (error) {
      if (!failing) warn(`cannot ask the operator (${messageOf(error)}); retrying`);
      failing = true;
    }
  }
}
