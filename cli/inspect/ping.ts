import { UserError } from '../../runtime/errors.ts';
import { isAmiss, renderPing } from '../render/ping.ts';
import { askOperator, connectToOperator, type InspectFlags, onlyGroupOf, print, scopeOf, viewOf } from './commands.ts';
import { bare } from './network.ts';

type PingFlags = InspectFlags & { from?: string; count: number; size: number };

/** Exits with 1 unless every member is known to have got every probe. */
export async function ping(group: string, flags: PingFlags): Promise<void> {
  const operator = await connectToOperator(flags);
  const { from, count, size } = flags;
  const { group: name = group, ...scope } = scopeOf(group, flags, operator.namespace);
  const namespace = scope.namespace ?? onlyGroupOf(await viewOf(operator, { group: name })).namespace;
  const question = { namespace, group: name, from: from && bare(from), count, size };
  const answer = await askOperator(operator, 'ping', question);
  if (!answer.ping) throw new UserError(answer.problems.join('\n'));
  print({ version: answer.version, ...answer.ping }, flags.output, { text: renderPing });
  if (answer.ping.members.some(isAmiss)) process.exitCode = 1;
}
