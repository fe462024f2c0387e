import { domainsOf, nodeId } from '../../agent/wire/contact.ts';
import type { RouteRow } from '../../bus/inspection.ts';
import type { Answer, NodeView, Question } from '../../bus/view.ts';
import { UserError } from '../../runtime/errors.ts';
import { hasArrived, type NamedRoute, renderLinks, renderRoutes, renderTrace } from '../render/network.ts';
import { askOperator, connectToOperator, type InspectFlags, print, scopeOf, warn } from './commands.ts';
import type { OperatorClient } from './operator-client.ts';

export const bare = (node: string): string => node.replace(/^(nodes?|no)\//, '');
const byText = (a: string, b: string): number => a.localeCompare(b, 'en', { numeric: true });

/** Fails if no agent has answered. */
async function ask<Name extends 'links' | 'routes' | 'trace'>(
  operator: OperatorClient,
  name: Name,
  question: Question<Name>,
): Promise<Answer<Name>> {
  const answer: Answer<'links' | 'routes' | 'trace'> = await askOperator(operator, name, question);
  const isEmpty = 'nodes' in answer ? answer.nodes.length === 0 : !answer.trace;
  if (isEmpty && answer.problems.length > 0) throw new UserError(answer.problems.join('\n'));
  answer.problems.forEach(warn);
  return answer as Answer<Name>;
}

export async function links(node: string | undefined, flags: InspectFlags): Promise<void> {
  const answer = await ask(await connectToOperator(flags), 'links', { node: node && bare(node) });
  for (const { rows } of answer.nodes) rows.sort((a, b) => byText(a.peer, b.peer));
  print(answer, flags.output, { text: renderLinks });
}

/** Routes carry ids, which the fleet's nodes and their labels give back their names. */
function namer(nodes: NodeView[]): (rows: RouteRow[]) => NamedRoute[] {
  const known = new Map<number, Pick<NamedRoute, 'kind' | 'destination'>>();
  for (const { name, region = '', zone = '' } of nodes) {
    const [regionId = 0, zoneId = 0] = domainsOf({ location: [region, zone] });
    known.set(nodeId(name), { kind: 'Node', destination: name });
    known.set(zoneId, { kind: 'Zone', destination: zone || '(no zone)' });
    known.set(regionId, { kind: 'Region', destination: region || '(no region)' });
  }
  const nameOf = (id: number): string => known.get(id)?.destination ?? `#${id.toString(16)}`;
  const kinds = ['Node', 'Zone', 'Region'];
  return (rows) =>
    rows
      .map(({ id, summary, nextHop, prefinal, delayMs }): NamedRoute => {
        const isSplit = summary && rows.filter((row) => row.summary?.domain === summary.domain).length > 1;
        const kind = known.get(summary?.domain ?? id)?.kind ?? (summary ? 'Zone' : 'Node');
        const destination = nameOf(summary?.domain ?? id);
        const part = isSplit ? nameOf(id) : undefined;
        return { kind, destination, part, nextHop, prefinal: nameOf(prefinal), delayMs };
      })
      .sort((a, b) => kinds.indexOf(a.kind) - kinds.indexOf(b.kind) || byText(a.destination, b.destination));
}

export async function routes(node: string | undefined, flags: InspectFlags & { policy?: string }): Promise<void> {
  const operator = await connectToOperator(flags);
  const answer = await ask(operator, 'routes', { node: node && bare(node), policy: flags.policy });
  const { nodes: fleet } = await operator.ask('status', {}).catch(() => ({ nodes: [] }));
  const named = namer(fleet);
  const nodes = answer.nodes.map(({ name, rows }) => ({ name, rows: named(rows) }));
  print({ ...answer, nodes }, flags.output, { text: renderRoutes });
}

/** Exits with 1 if the data's path does not arrive. */
export async function trace(first: string, second: string, flags: InspectFlags & { group?: string }): Promise<void> {
  const operator = await connectToOperator(flags);
  const [from, to] = [bare(first), bare(second)];
  const scope = flags.group === undefined ? {} : scopeOf(flags.group, flags, operator.namespace);
  const { version, trace: paths } = await ask(operator, 'trace', { from, to, ...scope });
  if (!paths) return;
  print({ version, from, to, ...paths }, flags.output, { text: renderTrace });
  if (!hasArrived(paths.path, to)) process.exitCode = 1;
}
