import type { FlowRow, PodFlows, PodStack } from '../../../bus/flows.ts';
import { formatIp, isIpv6, parseIp } from '../../../crds/ip.ts';
import type { Problem } from '../inputs/objects.ts';
import { listed, packets, toPorts } from './words.ts';

/** What keeps packets from a pod or its programs. `isLosing`: it is happening now, and not only possible or past. */
export type PodProblem = Problem & { isLosing: boolean };

/** The default of net.ipv4.igmp_max_memberships, which /proc does not show for another namespace. */
const MAX_SOCKET_JOINS = 20;

const CHECKS = {
  port: 'that a socket is bound to those ports, on any address or on the group: `cat /proc/net/udp /proc/net/udp6`',
  buffer: "that no socket's buffer overflows: the last column there, or RcvbufErrors in /proc/net/snmp",
  reversePath: 'that rp_filter drops nothing: IPReversePathFilter in /proc/net/netstat',
  interface: "that the join is on the pod network's interface: `cat /proc/net/igmp /proc/net/igmp6`",
  limit: `that no join has failed with ENOBUFS: a socket may have ${MAX_SOCKET_JOINS}, unless net.ipv4.igmp_max_memberships is raised`,
};

export const JOIN_CHECKS = [CHECKS.interface, CHECKS.limit];
export const SOCKET_CHECKS = [CHECKS.port, CHECKS.buffer, CHECKS.reversePath];
export const ALL_CHECKS = [...SOCKET_CHECKS, ...JOIN_CHECKS];

const isAtJoinLimit = ({ joins }: PodStack): boolean => joins >= MAX_SOCKET_JOINS;

export const joinLimit = (stack: PodStack): string | undefined =>
  isAtJoinLimit(stack)
    ? `its programs have joined ${stack.joins} addresses, and the kernel refuses one socket more than ${MAX_SOCKET_JOINS} unless net.ipv4.igmp_max_memberships is raised`
    : undefined;

/** Why a pod has no join on its veth, if its stack shows a cause. */
export function joinProblem(stack: PodStack, address: string): Problem | undefined {
  if (stack.otherInterfaces.length > 0) {
    const message = `it has joined ${address} on ${listed(stack.otherInterfaces)}, and only joins on ${stack.interface} count`;
    return { reason: 'JoinedOtherInterface', message };
  }
  const limit = !isIpv6(address) && joinLimit(stack);
  return limit ? { reason: 'NotJoined', message: `no program in it has joined ${address}; ${limit}` } : undefined;
}

type PodSocket = PodStack['sockets'][number];

/** An IPv6 socket takes IPv4 too, unless it has IPV6_V6ONLY, which /proc does not show. */
const formsOf = (address: string): string[] =>
  isIpv6(address) ? [address] : [address, formatIp(parseIp(`::ffff:${address}`))];

function takes(socket: PodSocket, { source, address, port }: FlowRow): boolean {
  const bindings = ['::', ...formsOf(address), ...(isIpv6(address) ? [] : formsOf('0.0.0.0'))];
  const isPeer = socket.peer === undefined || formsOf(source).includes(socket.peer);
  return socket.port === port && bindings.includes(socket.address) && isPeer;
}

function limitOf({ address, peer }: PodSocket): string {
  return peer
    ? `one is connected to ${peer}, and so takes only what comes from there`
    : `one is bound to ${address}, and so takes only what is sent to that address`;
}

function unboundPorts({ sockets, otherPorts }: PodStack, written: FlowRow[]): PodProblem | undefined {
  const udp = written.filter(({ port }) => port);
  const unheard = udp.filter((flow) => !sockets.some((socket) => takes(socket, flow)));
  if (unheard.length === 0) return undefined;
  const near = sockets.find(({ port }) => unheard.some((flow) => flow.port === port));
  const instead = near ? limitOf(near) : otherPorts.length > 0 && `it has sockets on ${listed(otherPorts)}`;
  const message = `no UDP socket in it takes the packets that go ${toPorts(unheard.map(({ port }) => port))}${instead ? `; ${instead}` : ''}`;
  return { reason: 'PortNotBound', message, isLosing: unheard.length === written.length };
}

function overflow(stack: PodStack, written: FlowRow[]): PodProblem | undefined {
  const [socket] = stack.sockets
    .filter((each) => each.drops > 0 && written.some((flow) => takes(each, flow)))
    .sort((a, b) => b.newDrops - a.newDrops || b.drops - a.drops);
  if (!socket) return undefined;
  const { port, drops, newDrops } = socket;
  const message = `the buffer of its socket on port ${port} ${newDrops > 0 ? 'overflows' : 'has overflowed'}: the kernel has dropped ${packets(drops)} there, ${newDrops || 'none'} of them in the last second; read faster, or raise SO_RCVBUF and the node's net.core.rmem_max`;
  return { reason: 'SocketOverflow', message, isLosing: newDrops > 0 };
}

/** The counter covers all of the pod's IPv4 traffic. */
function reversePath({ reversePath: { drops, newDrops } }: PodStack, written: FlowRow[]): PodProblem | undefined {
  const sources = written.map(({ source }) => source).filter((source) => !isIpv6(source));
  if (drops === 0 || sources.length === 0) return undefined;
  const message = `its rp_filter has dropped ${packets(drops)}, ${newDrops || 'none'} of them in the last second; it must have a route to ${listed(sources)} through the interface on which the group arrives`;
  return { reason: 'ReversePathFilter', message, isLosing: newDrops > 0 };
}

/** What keeps the packets that were written into the pod's veth from its programs. Those that lose now come first. */
export function stackProblems({ stack }: PodFlows, written: FlowRow[]): PodProblem[] {
  const problems = stack ? [unboundPorts, reversePath, overflow].flatMap((find) => find(stack, written) ?? []) : [];
  return problems.sort((a, b) => Number(b.isLosing) - Number(a.isLosing));
}
