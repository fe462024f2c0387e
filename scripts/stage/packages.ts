/** This folder finds the npm packages and shared libraries that go into the image. */

import { existsSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { basename, dirname, join, relative, sep } from 'node:path';
import { execute } from '../../fleet/tools/execute.ts';

interface PackageJson {
  dependencies?: Record<string, string>;
  optionalDependencies?: Record<string, string>;
  peerDependencies?: Record<string, string>;
  peerDependenciesMeta?: Record<string, { optional?: boolean }>;
}

const NATIVE_PACKAGES = ['koffi', 'sodium-native'];
const RUNTIME_FILE = /\.([cm]?js|json|wasm)$/;
const LEGAL_FILE = /^(licen[cs]e|notice|copying)/i;
const UNUSED_TOP_FOLDER = /^(node_modules|tests?|docs?|examples?|benchmarks?|\..*)$/;

/** The files that the production dependencies of the package in `checkout` can load, and their licences. */
export async function dependencyFiles(checkout: string): Promise<string[]> {
  const packages = new Set([checkout]);
  for (const folder of packages) {
    for (const dependency of await dependenciesOf(folder, checkout)) packages.add(dependency);
  }
  packages.delete(checkout);
  return (await Promise.all([...packages].map(runtimeFiles))).flat();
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

async function dependenciesOf(folder: string, checkout: string): Promise<string[]> {
  const manifest = JSON.parse(await readFile(join(folder, 'package.json'), 'utf8')) as PackageJson;
  const optional = manifest.optionalDependencies ?? {};
  const peers = Object.keys(manifest.peerDependencies ?? {}).filter(
    (name) => !manifest.peerDependenciesMeta?.[name]?.optional,
  );
  return [...Object.keys({ ...manifest.dependencies, ...optional }), ...peers]
    .filter((name) => !name.startsWith('@types/'))
    .flatMap((name) => {
      const found = locate(name, folder, checkout);
      if (!found && !(name in optional)) throw new Error(`${name}, which ${folder} needs, is not installed`);
      return found ?? [];
    });
}

function locate(name: string, from: string, checkout: string): string | undefined {
  const candidate = join(from, 'node_modules', name);
  if (existsSync(candidate)) return candidate;
  return from === checkout ? undefined : locate(name, dirname(from), checkout);
}

async function runtimeFiles(folder: string): Promise<string[]> {
  return (await filesUnder(folder)).filter((file) => {
    const [top = '', ...below] = relative(folder, file).split(sep);
    if (below.length > 0 && UNUSED_TOP_FOLDER.test(top)) return false;
    return RUNTIME_FILE.test(file) || LEGAL_FILE.test(basename(file));
  });
}
