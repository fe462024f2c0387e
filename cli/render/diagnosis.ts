import { stringify } from 'yaml';
import type { AddressesInUse } from '../../bus/flows.ts';
import type { Explanation } from '../../bus/view.ts';
import { API_VERSION, MAX_PORTS } from '../../crds/common.ts';
import { isBroadcast } from '../../crds/ip.ts';
import { printable, table } from './text.ts';

/** From so many on, one group for everything is the simpler manifest. */
const MANY_ADDRESSES = 8;
const MAX_IN_CELL = 3;

const cell = (items: (string | number)[]): string =>
  `${items.slice(0, MAX_IN_CELL).join(',') || '-'}${items.length > MAX_IN_CELL ? ` +${items.length - MAX_IN_CELL}` : ''}`;

export function renderExplanation({ sentence, sending, notes = [], checks = [] }: Explanation): string {
  const section = (title: string, lines: string[]): string[] =>
    lines.length > 0 ? ['', title, ...lines.map((line) => `- ${line}`)] : [];
  return [
    sentence,
    ...(sending ? [sending.sentence] : []),
    ...section('Also:', notes),
    ...section('The agent cannot see into the pod. Check there:', checks),
  ]
    .map(printable)
    .join('\n');
}

export function renderDiscovery({ namespace, addresses }: AddressesInUse): string {
  if (addresses.length === 0)
    return printable(`No pod of namespace ${namespace} is known to use multicast or broadcast.`);
  const rows = addresses.map(({ address, ports, group, program, senders, receivers }) => [
    address,
    cell(ports),
    group ?? '<undeclared>',
    program ?? '-',
    cell(senders),
    cell(receivers),
  ]);
  const hint = addresses.some(({ suggestedName }) => suggestedName)
    ? ['', 'Add -o yaml for MulticastGroups that carry the undeclared addresses.']
    : [];
  return [...table([['ADDRESS', 'PORTS', 'GROUP', 'PROGRAM', 'SENDERS', 'RECEIVERS'], ...rows]), ...hint].join('\n');
}

/** They list no ports unless they must, since a program may use more than have been seen. */
export function manifestsFor({ namespace, addresses }: AddressesInUse): string {
  const documents = addresses.flatMap(({ address, ports, program, suggestedName: name }) => {
    const spec = isBroadcast(address) ? { address, ports: ports.slice(0, MAX_PORTS) } : { address };
    const group = { apiVersion: API_VERSION, kind: 'MulticastGroup', metadata: { name, namespace }, spec };
    return name === undefined ? [] : `${program ? `# ${printable(program)}\n` : ''}${stringify(group)}`;
  });
  const advice = '# One group with the address 224.0.0.0/4, or ff00::/8, would carry all of these but broadcast.\n';
  return `${documents.length >= MANY_ADDRESSES ? advice : ''}${documents.join('---\n')}`;
}
