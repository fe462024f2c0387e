import type { FlowRow } from '../../../bus/flows.ts';
import { isBroadcast, liesIn } from '../../../crds/ip.ts';
import { keyOf, type Pod } from '../inputs/objects.ts';
import type { Situation } from '../situation.ts';
import type { Measurements } from './delivery.ts';
import { programAt } from './programs.ts';
import { listed } from './words.ts';

const PTP_PORTS = [319, 320];

const isLinkLocalSource = (source: string): boolean => liesIn(source, 'fe80::/10') || liesIn(source, '169.254.0.0/16');
const isForNeighbours = (address: string): boolean =>
  isBroadcast(address) || liesIn(address, '224.0.0.0/24') || liesIn(address, 'ff02::/16');
const isPtp = ({ address, port = 0 }: Pick<FlowRow, 'address' | 'port'>): boolean =>
  PTP_PORTS.includes(port) || programAt(address, [])?.program === 'PTP';

/** What a program may expect of a link and an overlay cannot give, as far as the pod's traffic touches on it. */
export function caveats(pod: Pod, { objects }: Situation, { own, senders }: Measurements): string[] {
  if (!own) return [];
  const written = own.written.filter(({ packets, outcome }) => packets > 0 && outcome === 'forwarded');
  const neighbours = senders.filter((sender) => objects.Pod.get(keyOf(sender))?.node === pod.node);
  const nearSources = new Set(neighbours.flatMap(({ sent }) => sent.map(({ source }) => source)));
  const fromAfar = written.filter(({ source }) => !nearSources.has(source));
  const linkLocal = fromAfar.map(({ source }) => source).filter(isLinkLocalSource);
  return [
    linkLocal.length > 0 &&
      `unicast to ${listed(linkLocal)} cannot arrive, as a link-local address is not reachable from another node; programs must answer to the group, or use the sender's other address`,
    fromAfar.some(({ address, source }) => isForNeighbours(address) && !isLinkLocalSource(source)) &&
      'some senders are on other nodes or a LAN, and so most likely outside its subnet; a program whose neighbours must share a subnet, such as an OSPF router, ignores them',
    [...own.joins, ...own.sent, ...written].some(isPtp) &&
      "PTP's messages pass through agents, whose varying delay no timestamp corrects, so clocks will not be precise; run PTP on the nodes",
    written.some(({ hasRuns }) => hasRuns) &&
      'tcpdump in it shows a run of datagrams as one long packet, and its sockets still get them one by one',
  ].filter((note) => note !== false);
}
