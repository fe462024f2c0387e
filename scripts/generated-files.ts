import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { z } from 'zod';
import { stateEvent } from '../bus/events.ts';
import { customResourceDefinition } from '../crds/definition.ts';
import { KIND_NAMES, KINDS } from '../crds/kinds.ts';
import { PACKAGE_ROOT } from '../runtime/package.ts';
import { eventsTable, groupMetricsTable, metricsTable, specTable, statusTable } from './reference.ts';

/** A page as it is, with each block between `<!-- NAME -->` and `<!-- end -->` made anew. */
function page(path: string, blocks: Record<string, string>): [string, string] {
  let text = readFileSync(join(PACKAGE_ROOT, path), 'utf8');
  for (const [name, content] of Object.entries(blocks)) {
    const block = new RegExp(`(<!-- ${name} -->\n)[^]*?(<!-- end -->)`);
    if (!block.test(text)) throw new Error(`${path} has no block named ${name}`);
    text = text.replace(block, (_all, start, end) => `${start}${content}\n${end}`);
  }
  return [path, text];
}

/** What each derived file should hold, by its path in the checkout. */
export function generatedFiles(): Map<string, string> {
  return new Map([
    ...KIND_NAMES.flatMap((kind): [string, string][] => {
      const { plural, spec, status } = KINDS[kind];
      const yaml = stringify(customResourceDefinition(kind), { lineWidth: 0, aliasDuplicateObjects: false });
      return [
        [`helm/grovecast/generated/${plural}.yaml`, `# Written by "make generate" from crds/.\n${yaml}`],
        page(`docs/${kind.toLowerCase()}.md`, { spec: specTable(spec), status: statusTable(status) }),
      ];
    }),
    page('docs/metrics.md', {
      agent: metricsTable('agent'),
      operator: metricsTable('operator'),
      groups: groupMetricsTable(),
    }),
    page('docs/events.md', { events: eventsTable() }),
    ['docs/state-event.schema.json', `${JSON.stringify(z.toJSONSchema(stateEvent, { io: 'input' }), null, 2)}\n`],
  ]);
}
