/** Usage: node test/structure/main.ts [ROOT]. Prints what is wrong with the source's structure, and then exits with 1. */

import { resolve } from 'node:path';
import { violationsIn } from './check.ts';

const violations = violationsIn(resolve(process.argv[2] ?? '.'));
for (const line of violations) console.error(line);
process.exitCode = violations.length > 0 ? 1 : 0;
