/** The rules for the source's structure. Each gives one line for each violation. */

import { dirname } from 'node:path';
import { DETERMINISTIC, MAY_IMPORT } from './layers.ts';
import { readSource, type SourceFacts } from './source.ts';

type Edge = [from: string, to: string];

const isIn = (path: string, place: string): boolean =>
  place === 'node:*' ? path.startsWith('node:') : path === place || path.startsWith(`${place}/`);

/** Breadth first, so that the cycle is a shortest one. It begins and ends with `start`. */
function cycleThrough(start: string, edgesFrom: Map<string, Edge[]>): string[] | undefined {
  const paths = new Map([[start, [start]]]);
  for (const [node, path] of paths) {
    for (const [, next] of edgesFrom.get(node) ?? []) {
      if (next === start) return [...path, start];
      if (!paths.has(next)) paths.set(next, [...path, next]);
    }
  }
  return undefined;
}

/** Enough cycles to name every node that lies on one. */
function cyclesIn(edges: Edge[]): string[][] {
  const edgesFrom = Map.groupBy(edges, ([from]) => from);
  const cycles: string[][] = [];
  for (const node of edgesFrom.keys()) {
    const cycle = cycles.some((known) => known.includes(node)) ? undefined : cycleThrough(node, edgesFrom);
    if (cycle) cycles.push(cycle);
  }
  return cycles;
}

function importEdges(files: SourceFacts[]): Edge[] {
  const paths = new Set(files.map(({ path }) => path));
  return files.flatMap(({ path, imports }) => imports.filter((to) => paths.has(to)).map((to): Edge => [path, to]));
}

const fileCycles = (files: SourceFacts[]): string[] =>
  cyclesIn(importEdges(files)).map((cycle) => `cycle of files: ${cycle.join(' -> ')}`);

/** Each directory is a node of its own, so a folder and its subfolder may not import each other either. */
function folderCycles(files: SourceFacts[]): string[] {
  const crossing = importEdges(files).filter(([from, to]) => dirname(from) !== dirname(to));
  const example = (folder: string, next: string): string | undefined =>
    crossing.find(([from, to]) => dirname(from) === folder && dirname(to) === next)?.join(' imports ');
  return cyclesIn(crossing.map(([from, to]) => [dirname(from), dirname(to)])).map((cycle) => {
    const examples = cycle.slice(1).map((next, index) => example(cycle[index], next));
    return `cycle of folders: ${cycle.join(' -> ')} (${examples.join(', ')})`;
  });
}

function forbiddenImports(files: SourceFacts[]): string[] {
  const longestFirst = Object.keys(MAY_IMPORT).sort((a, b) => b.length - a.length);
  return files.flatMap(({ path, imports }) => {
    const layer = longestFirst.find((folder) => isIn(path, folder));
    if (!layer) return `${path} is in no layer of test/structure/layers.ts`;
    const allowed = MAY_IMPORT[layer];
    if (allowed === 'anything') return [];
    const forbidden = imports.filter((target) => ![layer, ...allowed].some((place) => isIn(target, place)));
    return forbidden.map((target) => `${path} may not import ${target}`);
  });
}

const nondeterminism = (files: SourceFacts[]): string[] =>
  files
    .filter(({ path }) => DETERMINISTIC.some((folder) => isIn(path, folder)))
    .flatMap(({ path, nondeterminism }) => nondeterminism.map((name) => `${path} may not use ${name}`));

const undescribedFolders = (files: SourceFacts[]): string[] =>
  [...Map.groupBy(files, ({ path }) => dirname(path))]
    .filter(([, own]) => !own.some(({ describesFolder }) => describesFolder))
    .map(([folder]) => `no file in ${folder} begins with a "This folder" comment`);

function repeatedTypeNames(files: SourceFacts[]): string[] {
  const declarations = files.flatMap(({ path, typeNames }) => typeNames.map((name) => ({ name, path })));
  return [...Map.groupBy(declarations, ({ name }) => name)]
    .filter(([, all]) => all.length > 1)
    .map(([name, all]) => `${name} is declared more than once: ${all.map(({ path }) => path).join(', ')}`);
}

const RULES = [fileCycles, folderCycles, forbiddenImports, nondeterminism, undescribedFolders, repeatedTypeNames];

export function violationsIn(root: string): string[] {
  const files = readSource(root);
  return RULES.flatMap((rule) => rule(files));
}
