import type { LinkRow, TracedPath } from '../../bus/inspection.ts';
import { formatQuantity, formatRate, printable, table } from './text.ts';

export interface NodeTables<Row> {
  nodes: { name: string; rows: Row[] }[];
}

export interface NamedRoute {
  kind: 'Node' | 'Zone' | 'Region';
  destination: string;
  /** For a domain that has split, the node after which this part is named. */
  part: string | undefined;
  nextHop: string;
  /** The last node of this zone before the destination. */
  prefinal: string;
  delayMs: number;
}

export const milliseconds = (ms: number | undefined): string =>
  ms === undefined ? '-' : `${Number(ms.toPrecision(3))} ms`;
export const percent = (share: number): string => `${Number((100 * share).toFixed(1))}%`;

function pathsOf({ paths }: LinkRow): string {
  const shown = paths.filter(({ metric, via }) => metric !== undefined || via !== null);
  const describe = ({ metric = 'control', policy, via }: LinkRow['paths'][number]): string =>
    `${metric}${policy ? ` under ${policy}` : ''}: ${via === null ? 'direct' : via ? `via ${via}` : 'no path'}`;
  return shown.map(describe).join('; ');
}

export function renderLinks({ nodes }: NodeTables<LinkRow>): string {
  const rows = nodes.flatMap(({ name, rows: links }) =>
    links.map((link) => [
      name,
      link.peer,
      link.isNeighbor ? 'yes' : '-',
      link.state,
      milliseconds(link.roundTripMs?.smoothed),
      ...[link.loss.outbound, link.loss.inbound].map(percent),
      ...[link.bytes.outbound, link.bytes.inbound].map((bytes) => formatQuantity(bytes, 'B')),
      String(link.mtu ?? '-'),
      link.limitBitsPerSecond === undefined ? '-' : formatRate(link.limitBitsPerSecond),
      pathsOf(link),
    ]),
  );
  if (rows.length === 0) return 'No links.';
  return table([
    ['NODE', 'PEER', 'MESH', 'STATE', 'RTT', 'LOSS OUT', 'LOSS IN', 'SENT', 'RECEIVED', 'MTU', 'LIMIT', 'PATHS'],
    ...rows,
  ]).join('\n');
}

export function renderRoutes({ nodes }: NodeTables<NamedRoute>): string {
  const rows = nodes.flatMap(({ name, rows: routes }) =>
    routes.map(({ kind, destination, part, nextHop, prefinal, delayMs }) => [
      name,
      kind,
      part ? `${destination} (the part with ${part})` : destination,
      nextHop,
      prefinal,
      milliseconds(delayMs),
    ]),
  );
  if (rows.length === 0) return 'No routes.';
  return table([['NODE', 'KIND', 'DESTINATION', 'NEXT HOP', 'PRE-FINAL', 'COST'], ...rows]).join('\n');
}

export const hasArrived = ({ stops }: TracedPath, goal: string): boolean => stops.at(-1)?.name === goal;

export function renderTrace({
  from,
  to,
  path,
  mesh,
}: {
  from: string;
  to: string;
  path: TracedPath;
  mesh: TracedPath;
}): string {
  const section = (title: string, tracedPath: TracedPath): string[] => {
    const { stops, roundTripMs } = tracedPath;
    const outcome = hasArrived(tracedPath, to)
      ? `back in ${milliseconds(roundTripMs)}`
      : stops.length > 0
        ? `${stops.at(-1)?.name} knows no way on`
        : 'no path, or no answer';
    const rows = stops.map(({ name, roundTripMs: ms }, index) => [`  ${index + 1}`, name, milliseconds(ms)]);
    return [printable(`${title}: ${outcome}`), ...table(rows)];
  };
  return [...section(`Data from ${from} to ${to}`, path), '', ...section('Along the mesh', mesh)].join('\n');
}
