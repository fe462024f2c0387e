import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { violationsIn } from '../structure/check.ts';
import { scratchFolder } from '../support/scratch.ts';

/** A tree with these files. Each of their folders also gets one that describes it, unless `about.ts` is given. */
function treeOf(files: Record<string, string>): string {
  const root = scratchFolder();
  const paths = Object.keys(files);
  const about = Object.fromEntries(
    paths.map((path) => [join(dirname(path), 'about.ts'), '/** This folder is one. */']),
  );
  const include = [...new Set(paths.map((path) => path.split('/')[0]))];
  for (const [path, text] of Object.entries({ ...about, ...files, 'tsconfig.json': JSON.stringify({ include }) })) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  return root;
}

const violations = (files: Record<string, string>): string[] => violationsIn(treeOf(files));

test('imports that point down pass, and comments and strings are not code', () => {
  expect(
    violations({
      'agent/host/a.ts': "import 'node:fs'; import '../ports/a.ts'; import '../../bus/a.ts'; setTimeout(Date.now);",
      'agent/ports/a.ts': "import '../linux/a.ts'; import '../control/tree/a.ts';",
      'agent/linux/a.ts': "import 'koffi';",
      'agent/control/tree/a.ts': "import '../../wire/a.ts'; import '../../../crds/ip.ts'; new Date(0);",
      'agent/wire/a.ts': "// import '../host/a.ts'; class A {}\nclass A {} host.setTimeout('Date.now()');",
      'sim/a.ts': "import '../agent/control/tree/a.ts';",
      'bus/about.ts': '/**\n * This folder is another.\n */',
    }),
  ).toEqual([]);
});

test.each([
  "import { a } from './a.ts';",
  "import './a.ts';",
  "import type { A } from './a.ts';",
  "export * from './a.ts';",
  "export const load = () => import('./a.ts');",
  "export type B = import('./a.ts').A;",
])('a cycle of files is refused, when closed by %s', (text) => {
  expect(violations({ 'cli/a.ts': "import './b.ts';", 'cli/b.ts': "import './c.ts';", 'cli/c.ts': text })).toEqual([
    'cycle of files: cli/a.ts -> cli/b.ts -> cli/c.ts -> cli/a.ts',
  ]);
});

test('a cycle of folders is refused, between siblings and between parent and child, where the files form none', () => {
  const siblings = { 'cli/x/a.ts': "import '../y/about.ts';", 'cli/y/a.ts': "import type {} from '../x/about.ts';" };
  expect(violations(siblings)).toEqual([
    'cycle of folders: cli/x -> cli/y -> cli/x (cli/x/a.ts imports cli/y/about.ts, cli/y/a.ts imports cli/x/about.ts)',
  ]);
  expect(violations({ 'cli/a.ts': "import('./x/a.ts');", 'cli/x/a.ts': "import '../about.ts';" })).toEqual([
    expect.stringContaining('cycle of folders: cli -> cli/x -> cli'),
  ]);
});

test.each([
  ['agent/ports/a.ts', '../host/a.ts', 'agent/host/a.ts'],
  ['agent/linux/a.ts', '../ports/a.ts', 'agent/ports/a.ts'],
  ['agent/control/a.ts', '../linux/a.ts', 'agent/linux/a.ts'],
  ['agent/delivery/a.ts', '../control/a.ts', 'agent/control/a.ts'],
  ['agent/forward/a.ts', '../delivery/a.ts', 'agent/delivery/a.ts'],
  ['agent/wire/ip/a.ts', '../../forward/a.ts', 'agent/forward/a.ts'],
  ['agent/util/a.ts', '../wire/a.ts', 'agent/wire/a.ts'],
  ['agent/forward/a.ts', '../../bus/config.ts', 'bus/config.ts'],
  ['agent/host/a.ts', '../../crds/kinds.ts', 'crds/kinds.ts'],
  ['agent/control/a.ts', 'node:crypto', 'node:crypto'],
  ['agent/wire/a.ts', 'zod', 'zod'],
  ['sim/a.ts', '../agent/ports/a.ts', 'agent/ports/a.ts'],
  ['operator/plan/a.ts', '../kube/a.ts', 'operator/kube/a.ts'],
  ['operator/plan/a.ts', 'node:fs', 'node:fs'],
  ['client/a.ts', '../runtime/a.ts', 'runtime/a.ts'],
  ['crds/a.ts', 'zodiac', 'zodiac'],
])('%s may not import %s', (path, specifier, target) => {
  expect(violations({ [path]: `import type {} from '${specifier}';` })).toEqual([`${path} may not import ${target}`]);
});

test('a folder that has no place in the layers is refused', () => {
  expect(violations({ 'agent/misc/about.ts': '/** This folder is new. */' })).toEqual([
    'agent/misc/about.ts is in no layer of test/structure/layers.ts',
  ]);
});

test.each([
  ['agent/control/a.ts', 'const now = Date.now;', 'Date.now'],
  ['agent/delivery/a.ts', 'new Date();', 'new Date()'],
  ['agent/forward/a.ts', 'performance.now();', 'performance.now'],
  ['agent/wire/a.ts', 'const draw = () => Math.random();', 'Math.random'],
  ['agent/util/a.ts', 'globalThis.setInterval(tick);', 'setInterval'],
  ['operator/plan/a.ts', "import { randomBytes } from 'node:crypto'; randomBytes(1);", 'randomBytes'],
  ['sim/a.ts', 'setTimeout(tick);', 'setTimeout'],
  ['sim/a.ts', 'process.hrtime.bigint();', 'process.hrtime'],
])('%s must be deterministic, and may not have %s', (path, text, name) => {
  expect(violations({ [path]: text })).toEqual([`${path} may not use ${name}`]);
});

test('a folder is refused unless one of its own files begins by saying what belongs there', () => {
  expect(violations({ 'cli/about.ts': "import 'zod';\n/** This folder is late. */", 'cli/x/a.ts': '' })).toEqual([
    'no file in cli begins with a "This folder" comment',
  ]);
});

test('a name is refused for a second type, interface or class, exported or not', () => {
  expect(
    violations({ 'bus/a.ts': 'export type A = 1;', 'cli/a.ts': 'interface A {}', 'sim/a.ts': '() => { class A {} };' }),
  ).toEqual(['A is declared more than once: bus/a.ts, cli/a.ts, sim/a.ts']);
});

test('the command prints the violations and fails, or else succeeds', () => {
  const run = (files) => spawnSync(process.execPath, ['test/structure/main.ts', treeOf(files)], { encoding: 'utf8' });
  expect(run({ 'crds/a.ts': "import 'yaml';" })).toMatchObject({
    status: 1,
    stderr: 'crds/a.ts may not import yaml\n',
  });
  expect(run({ 'crds/a.ts': "import 'zod';" })).toMatchObject({ status: 0, stderr: '' });
});
