import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { cacheDir, cachedFolder } from './cache.ts';
import { ensurePrograms, findProgram, go, type Progress } from './programs.ts';

export const NATS_VERSION = '2.15.3';
const FOLDER = `nats-server-${NATS_VERSION}-${process.arch}`;

/**
 * Returns the path of a nats-server. With `current` it is the version that the chart installs; without, whichever
 * is quickest to have.
 */
export async function ensureNatsServer(options: { current: boolean }, progress: Progress): Promise<string> {
  if (options.current || existsSync(join(cacheDir(), FOLDER))) return build(progress);
  try {
    await ensurePrograms({ 'nats-server': 'nats-server' }, progress);
  } catch (error) {
    if (!findProgram('go')) throw error;
  }
  return findProgram('nats-server') ?? build(progress);
}

async function build(progress: Progress): Promise<string> {
  const folder = await cachedFolder(FOLDER, async (output, scratch) => {
    progress(`Building nats-server ${NATS_VERSION} into ${cacheDir()}`);
    await go(['install', `github.com/nats-io/nats-server/v2@v${NATS_VERSION}`], scratch, output);
  });
  return join(folder, 'nats-server');
}
