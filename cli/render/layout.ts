import type { GroupView, TreeNodeView } from '../../bus/view.ts';
import { counted, formatRate } from './text.ts';

export interface Row {
  entry: TreeNodeView;
  /** For each step below the zone's top node, whether the ancestor there, and last the node itself, has later siblings. */
  branches: boolean[];
}

export interface Zone {
  title: string;
  /** Depth first. */
  rows: Row[];
}

function zoneTitle({ region, zone }: TreeNodeView): string {
  return [region && `region ${region}`, zone && `zone ${zone}`].filter(Boolean).join(', ') || 'no zone';
}

/** Cuts a tree into its zones. Reports from a moment of change can show orphans and loops, and each node still appears once. */
export function zonesOf(tree: TreeNodeView[]): Zone[] {
  return [...Map.groupBy(tree, zoneTitle)].map(([title, entries]) => {
    const unplaced = new Set(entries);
    const children = Map.groupBy(entries, ({ parent }) => parent);
    const rows: Row[] = [];
    const place = (entry: TreeNodeView, branches: boolean[]): void => {
      unplaced.delete(entry);
      rows.push({ entry, branches });
      const below = (children.get(entry.node) ?? []).filter((child) => unplaced.has(child));
      for (const [index, child] of below.entries()) place(child, [...branches, index < below.length - 1]);
    };
    for (const entry of unplaced) place(entry, []);
    return { title, rows };
  });
}

export function headline({ namespace, name, address, ready, reason, nodes, receivers, senders }: GroupView): string {
  const counts = [counted(nodes, 'node'), counted(receivers, 'receiver'), counted(senders, 'sender')].join(', ');
  return `${namespace}/${name}  ${address ?? 'no address'}  ${ready ? 'Ready' : reason}  ${counts}`;
}

/** The delay, loss and rate of the edge to the parent, each empty if it is not known. */
export function edgeFigures({ roundTripMs, loss, bitsPerSecond }: TreeNodeView): string[] {
  return [
    roundTripMs === undefined ? '' : `${roundTripMs.toFixed(roundTripMs < 10 ? 2 : 0)} ms`,
    loss === undefined ? '' : `${Math.round(loss * 100)}% loss`,
    bitsPerSecond === undefined ? '' : formatRate(bitsPerSecond),
  ];
}

const PATHS: Record<string, string> = { kernel: 'in the kernel', localCopies: 'local copies in the kernel' };

export function rolesOf(member: TreeNodeView): string {
  const { parent, attached, via, shed, gaps, receivers, senders, singlePath, path, pathReason } = member;
  const roles = [
    attached ? parent === null && 'root' : 'searching',
    via && `via ${via}`,
    senders > 0 && counted(senders, 'sender'),
    receivers > 0 && counted(receivers, 'receiver'),
    shed && `shed: ${shed.join(' ')}`,
    gaps && counted(gaps, 'gap'),
    singlePath && `not redundant: ${singlePath}`,
    path && (PATHS[path] ?? `in the agent: ${pathReason}`),
  ];
  return roles.filter(Boolean).join(', ');
}
