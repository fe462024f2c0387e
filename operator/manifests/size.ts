import { closeSync, openSync, readSync } from 'node:fs';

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
