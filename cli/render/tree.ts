import type { GroupView, TreeNodeView } from '../../bus/view.ts';
import { edgeFigures, headline, type Row, rolesOf, zonesOf } from './layout.ts';
import { counted, printable, table } from './text.ts';

const edgeLabel = (entry: TreeNodeView): string => edgeFigures(entry).filter(Boolean).join(', ');

export function treeAsText(group: GroupView): string {
  const line = ({ entry, branches }: Row): string[] => {
    const indent = branches.map((more, depth) =>
      depth < branches.length - 1 ? (more ? '│  ' : '   ') : more ? '├─ ' : '└─ ',
    );
    const origin = branches.length === 0 && entry.parent !== null ? ` ← ${entry.parent}` : '';
    return [`  ${indent.join('')}${entry.node}${origin}`, ...edgeFigures(entry), rolesOf(entry)];
  };
  const rowsOf = (tree: TreeNodeView[], prefix: string): string[][] =>
    zonesOf(tree).flatMap(({ title, rows: members }) => [[''], [prefix + title], ...members.map(line)]);
  const rows = group.secondTree
    ? [...rowsOf(group.tree, 'first tree, '), ...rowsOf(group.secondTree, 'second tree, ')]
    : rowsOf(group.tree, '');
  const missing = group.nodes - group.tree.length;
  if (missing > 0) rows.push([''], [`and ${counted(missing, 'more node')}`]);
  if (group.nodes === 0) rows.push([''], ['No pod has joined or sent, so there is no tree.']);
  return [printable(headline(group)), ...table(rows)].join('\n');
}

export function treeAsDot(group: GroupView): string {
  // Graphviz reads entities in plain strings too.
  const quoted = (...lines: string[]): string =>
    `"${lines.map((line) => printable(line).replace(/["\\]/g, '\\$&').replaceAll('&', '&amp;')).join('\\n')}"`;
  const clusters = zonesOf(group.tree).flatMap(({ title, rows }, index) => [
    `  subgraph cluster_${index} {`,
    `    label=${quoted(title)};`,
    ...rows.map(({ entry }) => `    ${quoted(entry.node)} [label=${quoted(entry.node, rolesOf(entry))}];`),
    '  }',
  ]);
  const edgesOf = (tree: TreeNodeView[], style: string): string[] =>
    tree.flatMap((entry) =>
      entry.parent === null
        ? []
        : [`  ${quoted(entry.parent)} -> ${quoted(entry.node)} [label=${quoted(edgeLabel(entry))}${style}];`],
    );
  const edges = [...edgesOf(group.tree, ''), ...edgesOf(group.secondTree ?? [], ', style=dashed')];
  const settings = [`  label=${quoted(headline(group))};`, '  labelloc=t;', '  node [shape=box];'];
  return ['digraph tree {', ...settings, ...clusters, ...edges, '}'].join('\n');
}

const ROW_HEIGHT = 26;
const INDENT = 22;
const MARGIN = 16;
const CHARACTER_WIDTH = 7.9;

export function treeAsSvg(group: GroupView): string {
  return drawTree(headline(group), group.tree);
}

/** One row a node and one band a zone. A node stands as far right as it is deep, and its edge comes down from its parent. */
export function drawTree(heading: string, tree: TreeNodeView[]): string {
  const escaped = (text: string): string =>
    printable(text).replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
  const depths = new Map<string | null, number>();
  for (const { node, parent } of tree) depths.set(node, (depths.get(parent) ?? -1) + 1);

  const points = new Map<string | null, { x: number; y: number }>();
  const bands: { title: string; top: number; height: number }[] = [];
  let bottom = MARGIN + ROW_HEIGHT;
  for (const { title, rows } of zonesOf(tree)) {
    bands.push({ title, top: bottom, height: (rows.length + 0.5) * ROW_HEIGHT });
    for (const [index, { entry }] of rows.entries()) {
      points.set(entry.node, {
        x: 2 * MARGIN + (depths.get(entry.node) ?? 0) * INDENT,
        y: bottom + (index + 0.75) * ROW_HEIGHT,
      });
    }
    bottom += (rows.length + 0.5) * ROW_HEIGHT + MARGIN / 2;
  }

  let textEnd = MARGIN + heading.length * CHARACTER_WIDTH;
  const edges: string[] = [];
  const labels = tree.map((entry) => {
    const { x, y } = points.get(entry.node) as { x: number; y: number };
    const from = points.get(entry.parent);
    if (from) edges.push(`<path d="M${from.x} ${from.y}V${y}H${x}" fill="none" stroke="#52606d" stroke-width="1.5"/>`);
    const details = [edgeLabel(entry), rolesOf(entry)].filter(Boolean).join('; ');
    textEnd = Math.max(textEnd, x + MARGIN + (entry.node.length + details.length + 1) * CHARACTER_WIDTH);
    const dot = `<circle cx="${x}" cy="${y}" r="5" fill="${entry.senders > 0 ? '#c2410c' : '#1d4ed8'}"/>`;
    return `${dot}<text x="${x + 12}" y="${y + 4}">${escaped(entry.node)} <tspan fill="#52606d">${escaped(details)}</tspan></text>`;
  });
  const width = Math.ceil(
    textEnd + Math.max(0, ...bands.map(({ title }) => title.length)) * CHARACTER_WIDTH + 3 * MARGIN,
  );
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${bottom + MARGIN}" font-family="monospace" font-size="13">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<text x="${MARGIN}" y="${MARGIN + 12}" font-weight="bold" xml:space="preserve">${escaped(heading)}</text>`,
    ...bands.flatMap(({ title, top, height }) => [
      `<rect x="${MARGIN}" y="${top}" width="${width - 2 * MARGIN}" height="${height}" rx="6" fill="#eef2f6"/>`,
      `<text x="${width - 1.5 * MARGIN}" y="${top + 22}" text-anchor="end" font-weight="bold">${escaped(title)}</text>`,
    ]),
    ...edges,
    ...labels,
    '</svg>',
  ].join('\n');
}
