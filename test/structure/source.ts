/** Reads what the structure check needs from each source file, with the compiler's own parser. */

import { globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as ts from 'typescript/ast';
import { API } from 'typescript/sync';

export interface SourceFacts {
  path: string;
  /** Paths from the root, and names of packages. Type-only and dynamic imports and re-exports count. */
  imports: string[];
  typeNames: string[];
  /** Uses of a clock, a timer, the process or randomness. */
  nondeterminism: string[];
  describesFolder: boolean;
}

const FOLDER_COMMENT = /^\/\*\*(\n \*)? This folder /;
const NONDETERMINISTIC =
  /^(Date\.now|Math\.random|(performance|process|crypto)\.\w+|set(Timeout|Interval|Immediate)|random(Bytes|Fill|FillSync|Int|UUID))$/;

/** The name of what the node calls or reads, as `setTimeout` or `Date.now`. */
function usedName(node: ts.Node): string {
  if (ts.isCallExpression(node) && ts.isIdentifier(node.expression)) return node.expression.text;
  if (!ts.isPropertyAccessExpression(node) || !ts.isIdentifier(node.expression)) return '';
  return node.expression.text === 'globalThis' ? node.name.text : `${node.expression.text}.${node.name.text}`;
}

const readsClock = (node: ts.Node): boolean =>
  ts.isNewExpression(node) &&
  ts.isIdentifier(node.expression) &&
  node.expression.text === 'Date' &&
  !node.arguments?.length;

function factsOf(path: string, file: ts.SourceFile): SourceFacts {
  const [typeNames, nondeterminism]: string[][] = [[], []];
  const visit = (node: ts.Node): void => {
    const declaresType =
      ts.isTypeAliasDeclaration(node) || ts.isInterfaceDeclaration(node) || ts.isClassDeclaration(node);
    if (declaresType && node.name) typeNames.push(node.name.text);
    if (readsClock(node)) nondeterminism.push('new Date()');
    if (NONDETERMINISTIC.test(usedName(node))) nondeterminism.push(usedName(node));
    node.forEachChild(visit);
  };
  visit(file);
  const specifiers = file.imports.map((node) => (node as ts.StringLiteral).text);
  const imports = specifiers.map((text) => (text.startsWith('.') ? join(dirname(path), text) : text));
  return { path, imports, typeNames, nondeterminism, describesFolder: FOLDER_COMMENT.test(file.text) };
}

/** The source is what the root's tsconfig.json includes. */
export function readSource(root: string): SourceFacts[] {
  const { include } = JSON.parse(readFileSync(join(root, 'tsconfig.json'), 'utf8'));
  const paths = globSync(
    include.map((folder: string) => `${folder}/**/*.ts`),
    { cwd: root },
  );
  using compiler = new API({ cwd: root });
  return paths.sort().map((path) => {
    using parsed = compiler.createSourceFile(join(root, path), readFileSync(join(root, path), 'utf8'));
    return factsOf(path, parsed.sourceFile);
  });
}
