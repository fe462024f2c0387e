import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { cacheDir, cachedFolder } from './cache.ts';
import { execute } from './execute.ts';
import { findProgram, type Progress } from './programs.ts';

const COPY_GOAL = 'org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy';

/** Why this machine cannot fetch and run jars, if it cannot. */
export const javaUnavailable = (): string | undefined =>
  findProgram('java') && findProgram('mvn') ? undefined : 'needs Java 17 or later, and Maven';

/** Returns the path of the jar of `group:artifact:version`, without its dependencies. Maven's own settings say where it comes from. */
export async function ensureJar(coordinates: string, progress: Progress): Promise<string> {
  const folder = await cachedFolder(join('jars', coordinates.replaceAll(':', '-')), async (output, scratch) => {
    progress(`Fetching ${coordinates} into ${cacheDir()}`);
    const properties = {
      artifact: coordinates,
      outputDirectory: output,
      'maven.repo.local': join(cacheDir(), 'maven'),
    };
    const flags = Object.entries(properties).map(([name, value]) => `-D${name}=${value}`);
    await execute('mvn', ['--batch-mode', '--quiet', COPY_GOAL, ...flags], { cwd: scratch });
  });
  return join(folder, readdirSync(folder)[0] as string);
}
