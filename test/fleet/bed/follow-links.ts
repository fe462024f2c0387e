/** Makes each change on its standard input with a shell, and prints the interfaces as followed from notifications and as dumped anew. */
import { execSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { Interfaces } from '../../../agent/linux/interfaces.ts';

const followed = new Interfaces();
let [before] = followed.list();
const steps = JSON.parse(readFileSync(0, 'utf8')).map((change) => {
  execSync(change);
  // The kernel announces a carrier late, so that is left out.
  const [known, dumped] = [followed, new Interfaces()].map((each) =>
    Object.fromEntries(each.list().map(({ isRunning, ...link }) => [link.name, link])),
  );
  // The loopback interface never changes, so only a dump makes a new object of it.
  const wasDumped = followed.list()[0] !== before;
  [before] = followed.list();
  return { change, known, dumped, wasDumped, hasChanged: followed.takeChanges() };
});
console.log(JSON.stringify(steps));
