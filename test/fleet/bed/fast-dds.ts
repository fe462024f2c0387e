import { hash } from 'node:crypto';
import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { cachedFolder } from '../../../fleet/tools/cache.ts';
import { unpackPackages } from '../../../fleet/tools/debian.ts';
import { execute } from '../../../fleet/tools/execute.ts';
import { ensurePrograms, type Progress, systemFolder } from '../../../fleet/tools/programs.ts';

const SOURCE = new URL('fast-dds.cpp', import.meta.url).pathname;

/** Builds the participant against Debian's Fast DDS, and returns its path. */
export async function ensureFastDds(progress: Progress): Promise<string> {
  const root = await cachedFolder(join(systemFolder(), 'fast-dds'), (folder, scratch) => {
    progress('Fetching Fast DDS');
    return unpackPackages(['libfastrtps-dev'], folder, scratch);
  });
  const built = await cachedFolder(
    join(systemFolder(), `fast-dds-${hash('sha256', readFileSync(SOURCE)).slice(0, 12)}`),
    async (folder) => {
      await ensurePrograms({ 'g++': 'g++' }, progress);
      const [libraries] = globSync(join(root, 'usr/lib/*-linux-gnu*'));
      const headers = [join(root, 'usr/include'), ...globSync(join(root, 'usr/include/*-linux-gnu*'))];
      // Unlike the newer tag, this one also holds for the libraries' own dependencies.
      const linking = [`-L${libraries}`, `-Wl,--disable-new-dtags,-rpath,${libraries}`, '-lfastrtps', '-lfastcdr'];
      await execute('g++', [
        '-std=c++17',
        ...headers.map((path) => `-I${path}`),
        SOURCE,
        '-o',
        join(folder, 'participant'),
        ...linking,
      ]);
    },
  );
  return join(built, 'participant');
}
