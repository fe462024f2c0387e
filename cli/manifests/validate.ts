/** This folder reads the manifests that a command line names, and holds `grovecast validate`. */

import { parseManifest } from '../../operator/manifests/parse.ts';
import { UserError } from '../../runtime/errors.ts';
import { counted, printable } from '../render/text.ts';
import { readFiles } from './files.ts';

/** Applies the checks of `operator --manifests`, which for Grovecast's own kinds are those of the API server. */
export async function validate(paths: string[]): Promise<void> {
  const origins = new Map<string, string>();
  const problems: string[] = [];
  let others = 0;
  for (const [name, bytes] of (await Promise.all(paths.map(readFiles))).flat()) {
    const manifest = parseManifest(name, bytes);
    problems.push(...manifest.problems);
    others += manifest.others;
    for (const [id, { object }] of manifest.entries) {
      if (!object)
        console.error(
          printable(`${name}: ${id}: note: it has no spec.nodeName, so an operator with --manifests passes over it`),
        );
      if (origins.has(id)) problems.push(`${name}: ${id}: is also declared in ${origins.get(id)}`);
      else origins.set(id, name);
    }
  }
  for (const id of origins.keys()) console.log(`${id} is valid`);
  if (others > 0) console.log(`${counted(others, 'object')} of other kinds not checked`);
  for (const problem of problems) console.error(printable(problem));
  if (problems.length > 0) throw new UserError(`found ${counted(problems.length, 'problem')}`);
  if (origins.size + others === 0) throw new UserError(printable(`found no objects in ${paths.join(', ')}`));
}
