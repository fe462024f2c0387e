import { isIP } from 'node:net';
import type { Scope } from '../../bus/view.ts';
import { UserError } from '../../runtime/errors.ts';
import { manifestsFor, renderDiscovery, renderExplanation } from '../render/diagnosis.ts';
import {
  askOperator,
  connectToOperator,
  consult,
  type InspectFlags,
  onlyGroupOf,
  print,
  scopeOf,
  viewOf,
  warn,
} from './commands.ts';
import type { OperatorClient } from './operator-client.ts';

/** Only over NATS is there no context to give a namespace. */
function required(namespace: string | undefined): string {
  if (namespace === undefined) throw new UserError('name the namespace with -n');
  return namespace;
}

/** Like `scopeOf`, but a range has a slash of its own. */
function subjectOf(text: string, flags: InspectFlags, operator: OperatorClient): Scope {
  const [, name = text, prefixLength = ''] = /^(.*[.:].*)(\/\d+)$/.exec(text) ?? [];
  const scope = scopeOf(name, flags, operator.namespace);
  return isIP(scope.group ?? '')
    ? { ...scope, group: `${scope.group}${prefixLength}` }
    : scopeOf(text, flags, operator.namespace);
}

export async function why(podName: string, subject: string, flags: InspectFlags): Promise<void> {
  const operator = await connectToOperator(flags);
  const { group = subject, ...scope } = subjectOf(subject, flags, operator);
  const isAddress = isIP(group.replace(/\/.*/, '')) !== 0;
  const namespace = isAddress
    ? required(scope.namespace)
    : (scope.namespace ?? onlyGroupOf(await viewOf(operator, { group })).namespace);
  const question = { namespace, pod: podName.replace(/^pods?\//, ''), group };
  const answer = await consult(operator, operator.ask('why', question), (fallback, cause) =>
    fallback.why(question, cause),
  );
  print(answer, flags.output, { text: renderExplanation });
}

export async function discover(flags: InspectFlags): Promise<void> {
  const operator = await connectToOperator(flags);
  const namespace = required(flags.namespace ?? operator.namespace);
  const answer = await askOperator(operator, 'discover', { namespace });
  answer.problems.forEach(warn);
  if (flags.output === 'yaml' && !answer.addresses.some(({ suggestedName }) => suggestedName))
    return warn(`no pod of namespace ${namespace} is known to use an undeclared address`);
  print(answer, flags.output, { text: renderDiscovery, yaml: manifestsFor });
}
