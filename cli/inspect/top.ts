import { setTimeout as sleep } from 'node:timers/promises';
import type { TopView } from '../../bus/counters.ts';
import { messageOf, UserError } from '../../runtime/errors.ts';
import { printableJson } from '../render/text.ts';
import { caveatsOf, renderTop } from '../render/top.ts';
import { askOperator, connectToOperator, type InspectFlags, print, scopeOf, warn } from './commands.ts';

const REFRESH_MS = 2_000;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

export async function top(group: string | undefined, flags: InspectFlags & { watch?: boolean }): Promise<void> {
  const operator = await connectToOperator(flags);
  const scope = scopeOf(group, flags);
  const measure = async (): Promise<TopView> => {
    const view = await askOperator(operator, 'top', scope);
    if (scope.group === undefined || view.groups.length > 0) return view;
    throw new UserError(
      `there is no MulticastGroup ${scope.group}${scope.namespace ? ` in namespace ${scope.namespace}` : ''}`,
    );
  };
  const show = (view: TopView): void => {
    const redraws = flags.watch && flags.output === 'text' && process.stdout.isTTY;
    if (redraws) process.stdout.write(CLEAR_SCREEN);
    if (flags.watch && flags.output === 'yaml') console.log('---');
    print(view, flags.output, { text: renderTop, ...(flags.watch && { json: (each) => printableJson(each) }) });
    caveatsOf(view).forEach(warn);
    if (flags.watch && flags.output === 'text' && !redraws) console.log();
  };

  show(await measure());
  for (let failure = ''; flags.watch; ) {
    const [view] = await Promise.all([measure().catch(messageOf), sleep(REFRESH_MS)]);
    if (typeof view !== 'string') show(view);
    else if (view !== failure) warn(`${view}; retrying`);
    failure = typeof view === 'string' ? view : '';
  }
}
