import { statSync } from 'node:fs';
import { MAX_MANIFEST_BYTES, manifestFilesIn, readManifest } from '../../operator/manifests/files.ts';
import { codeOf, messageOf, UserError } from '../../runtime/errors.ts';
import { printable } from '../render/text.ts';

async function readInput(): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of process.stdin) {
    chunks.push(chunk);
    bytes += chunk.length;
    if (bytes > MAX_MANIFEST_BYTES) break;
  }
  return Buffer.concat(chunks);
}

/** A file, the manifests of a folder, or for `-` standard input. Each is cut off just past the limit of a manifest. */
export async function readFiles(path: string): Promise<[name: string, bytes: Buffer][]> {
  if (path === '-') return [['stdin', await readInput()]];
  try {
    return (statSync(path).isDirectory() ? manifestFilesIn(path) : [path]).map((file) => [file, readManifest(file)]);
  } catch (error) {
    throw new UserError(
      printable(`cannot read ${path}: ${codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error)}`),
    );
  }
}
