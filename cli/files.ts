import { readFileSync, statSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { manifestFilesIn } from '../operator/manifests/folder.ts';
import { codeOf, messageOf, UserError } from '../runtime/errors.ts';

/** A file, the manifests of a folder, or for `-` standard input. */
export async function readFiles(path: string): Promise<[name: string, bytes: Buffer][]> {
  if (path === '-') return [['stdin', await buffer(process.stdin)]];
  try {
    return (statSync(path).isDirectory() ? manifestFilesIn(path) : [path]).map((file) => [file, readFileSync(file)]);
  } catch (error) {
    throw new UserError(
      `cannot read ${path}: ${codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error)}`,
    );
  }
}
