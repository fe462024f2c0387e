import { closeSync, openSync, readdirSync, readSync } from 'node:fs';
import { join } from 'node:path';

export const MAX_MANIFEST_BYTES = 16 * 2 ** 20;
export const TOO_LONG = `is longer than ${MAX_MANIFEST_BYTES / 2 ** 20} MiB; split it into several files`;
const CHUNK_BYTES = 65_536;

/** Stops just past the limit, so a file of any length, or a pipe without an end, costs no more. */
export function readManifest(path: string): Buffer {
  const descriptor = openSync(path, 'r');
  try {
    const chunks: Buffer[] = [];
    const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
    for (let bytes = 0; bytes <= MAX_MANIFEST_BYTES; ) {
      const length = readSync(descriptor, chunk);
      if (length === 0) break;
      chunks.push(Buffer.from(chunk.subarray(0, length)));
      bytes += length;
    }
    return Buffer.concat(chunks);
  } finally {
    closeSync(descriptor);
  }
}

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return 'utf-8';
}

/**
 * Reads text as editors and shells save it. Bytes that are not UTF-8 are let through as replacement characters: they do no
 * harm in comments, and names are checked later. Joined files have byte-order marks in their middle.
 */
export function decodeManifest(bytes: Buffer): string {
  return new TextDecoder(encodingOf(bytes))
    .decode(bytes)
    .replace(/\r\n?/g, '\n')
    .replace(/^\ufeff/gm, '');
}

export function manifestFilesIn(folder: string): string[] {
  return readdirSync(folder)
    .filter((name) => /^[^.].*\.(ya?ml|json)$/i.test(name))
    .sort()
    .map((name) => join(folder, name));
}
