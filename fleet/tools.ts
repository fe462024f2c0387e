/** The programs that the demo and the test beds need from the machine, fetched on first use. */
export { cacheDir } from './tools/cache.ts';
export { ensureJar, javaUnavailable } from './tools/maven.ts';
export { ensureNatsServer } from './tools/nats.ts';
export { ensurePrograms, findProgram, type Progress } from './tools/programs.ts';
