/** This folder finds the npm packages and shared libraries that go into the image. */

import { existsSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { basename, join, relative, sep } from 'node:path';
import { execute } from '../../fleet/tools/execute.ts';

interface PackageLock {
  packages: Record<string, { dev?: boolean; devOptional?: boolean; optional?: boolean }>;
}

const NATIVE_PACKAGES = ['koffi', 'sodium-native'];
const ONLY_TYPES = /\/(@types\/|undici-types$)/;
const RUNTIME_FILE = /\.([cm]?js|json|wasm)$/;
const LEGAL_FILE = /^(licen[cs]e|notice|copying)/i;
const UNUSED_TOP_FOLDER = /^(node_modules|tests?|docs?|examples?|benchmarks?|\..*)$/;

/** The files that the production dependencies of the package in `checkout` can load, and their licences. */
export async function dependencyFiles(checkout: string): Promise<string[]> {
  const { packages } = JSON.parse(await readFile(join(checkout, 'package-lock.json'), 'utf8')) as PackageLock;
  const folders = Object.entries(packages)
    .filter(([path, { dev, devOptional }]) => path && !ONLY_TYPES.test(path) && !dev && !devOptional)
    .filter(([path, { optional }]) => !optional || existsSync(join(checkout, path)))
    .map(([path]) => join(checkout, path));
  return (await Promise.all(folders.map(runtimeFiles))).flat();
}

/** The prebuilt addons that this platform uses, found by loading them: each package lays out its own differently. */
export async function nativeAddons(checkout: string): Promise<string[]> {
  const script = `for (const name of ${JSON.stringify(NATIVE_PACKAGES)}) require(name);
    console.log(JSON.stringify(process.report.getReport().sharedObjects))`;
  const output = await execute(process.execPath, ['--input-type=commonjs', '-e', script], { cwd: checkout });
  return (JSON.parse(output) as string[]).filter((path) => path.endsWith('.node'));
}

export async function filesUnder(folder: string): Promise<string[]> {
  const entries = await readdir(folder, { recursive: true, withFileTypes: true });
  return entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
}

async function runtimeFiles(folder: string): Promise<string[]> {
  return (await filesUnder(folder)).filter((file) => {
    const [top = '', ...below] = relative(folder, file).split(sep);
    if (below.length > 0 && UNUSED_TOP_FOLDER.test(top)) return false;
    return RUNTIME_FILE.test(file) || LEGAL_FILE.test(basename(file));
  });
}
