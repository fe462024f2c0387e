/** Usage: node scripts/stage.ts DIR. Assembles the image's whole root file system in DIR from the built `dist/`. */
import { existsSync } from 'node:fs';
import { mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { join, relative, resolve, sep } from 'node:path';
import { OBJECT_PATH } from '../agent/ports/kernel/layout.ts';
import { PACKAGE_ROOT } from '../runtime/package.ts';
import { install, installLibraries } from './stage/libraries.ts';
import { dependencyFiles, filesUnder, nativeAddons } from './stage/packages.ts';

/** Written first, so that even an interrupted run leaves a folder that the next one may replace. */
const MARKER = 'etc/grovecast-image';

const SYSTEM_FILES = {
  [MARKER]: '',
  'etc/passwd': 'root:x:0:0::/:/sbin/nologin\nnonroot:x:65532:65532::/:/sbin/nologin\n',
  'etc/group': 'root:x:0:\nnonroot:x:65532:\n',
  // Without this glibc asks DNS before /etc/hosts, which defeats a pod's hostAliases.
  'etc/nsswitch.conf': 'hosts: files dns\n',
};

async function stage(root: string): Promise<void> {
  if (!existsSync(join(PACKAGE_ROOT, 'dist/cli/main.js')))
    throw new Error('dist/cli/main.js is missing: run "make build"');
  if (!existsSync(OBJECT_PATH))
    throw new Error('the programs of the kernel path are missing: run "make build-bpf" with clang');
  await clear(root);
  await mkdir(join(root, 'etc'), { recursive: true });
  for (const [path, text] of Object.entries(SYSTEM_FILES)) await writeFile(join(root, path), text);

  const addons = await nativeAddons(PACKAGE_ROOT);
  await install(process.execPath, join(root, 'usr/local/bin/node'), 0o755);
  const nodeLicence = resolve(process.execPath, '../../LICENSE');
  if (existsSync(nodeLicence)) await install(nodeLicence, join(root, 'usr/local/LICENSE'), 0o644);
  for (const binary of [process.execPath, ...addons]) await installLibraries(binary, root);

  for (const file of [...(await ownFiles()), ...(await dependencyFiles(PACKAGE_ROOT)), ...addons]) {
    await install(file, join(root, 'app', relative(PACKAGE_ROOT, file)), 0o644);
  }
}

async function clear(root: string): Promise<void> {
  const foreign = existsSync(root) && !existsSync(join(root, MARKER)) && (await readdir(root)).length > 0;
  if (foreign) throw new Error(`${root} holds something other than a staged image: name an empty folder`);
  await rm(root, { recursive: true, force: true });
}

async function ownFiles(): Promise<string[]> {
  const scripts = join(PACKAGE_ROOT, 'dist/scripts') + sep;
  const built = (await filesUnder(join(PACKAGE_ROOT, 'dist'))).filter(
    (file) => !file.startsWith(scripts) && !file.endsWith('.d.ts'),
  );
  return [join(PACKAGE_ROOT, 'package.json'), join(PACKAGE_ROOT, 'LICENSE'), ...built];
}

const [folder, ...surplus] = process.argv.slice(2);
try {
  if (!folder || surplus.length > 0) throw new Error('usage: node scripts/stage.ts DIR');
  process.umask(0o022);
  await stage(resolve(folder));
  console.log(`Staged the image in ${folder}`);
} catch (error) {
  console.error(`stage: ${(error as Error).message}`);
  process.exitCode = 1;
}
