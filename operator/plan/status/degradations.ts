import { isFlooded } from '../../../crds/ip.ts';
import type { GroupPlan } from '../group-plan.ts';
import { compareText, keyOf, type Problem } from '../inputs/objects.ts';
import type { MemberReport, Situation, TreeMember } from '../situation.ts';
import { unservedOnHost } from './host-pods.ts';
import { someOf } from './verdict.ts';

/** A member's name as this group's status may show it. It names only the pods of its own namespace. */
function nameIn({ grant, object }: GroupPlan, member: string): string | undefined {
  if (!grant) return member.includes('/') ? undefined : member;
  const prefix = `${object.metadata.namespace}/`;
  return member.startsWith(prefix) ? member.slice(prefix.length) : undefined;
}

export function failingWrites(group: GroupPlan, reports: MemberReport[]): Problem | undefined {
  const pods = reports
    .filter(({ report }) => report.writeProblems)
    .flatMap(({ node, report }) =>
      Object.entries(report.writeProblems ?? {}).flatMap(([member, cause]) => {
        const name = nameIn(group, member);
        return name === undefined ? [] : [{ name, node, cause }];
      }),
    )
    .sort((a, b) => compareText(a.name, b.name));
  if (!pods[0]) return undefined;
  const { name, node, cause } = pods[0];
  const message = `writes into ${someOf(pods.map((pod) => pod.name))} keep failing (${name} on ${node}: ${cause})`;
  return { reason: 'WritesFailing', message };
}

export function lostRuns(group: GroupPlan, reports: MemberReport[]): Problem | undefined {
  const losing = reports.filter(({ report }) => report.lostRuns);
  if (losing.length === 0) return undefined;
  const names = losing.flatMap(({ report }) => report.lostRuns?.flatMap((member) => nameIn(group, member) ?? []) ?? []);
  const senders = names.length > 0 ? someOf([...new Set(names)]) : 'a sender';
  const nodes = someOf(losing.map(({ node }) => node));
  const message = `what ${senders} sends with UDP_SEGMENT is lost, because the kernel on ${nodes} is older than Linux 6.2; turn segmentation offload (GSO) off in the program, or upgrade the kernel`;
  return { reason: 'SegmentationUnsupported', message };
}

export function nodeDegradation(
  { object }: GroupPlan,
  nodes: string[],
  { plan, reports }: Situation,
): Problem | undefined {
  const flooding = nodes.filter((node) => reports.get(node)?.bridgeProblem);
  if (flooding.length > 0) {
    const cause = reports.get(flooding[0] as string)?.bridgeProblem;
    const message = `the bridge on ${someOf(flooding)} may flood this address to all its pods, whatever their namespace (${cause}); the kernel needs nftables' bridge family or, for Open vSwitch, its netdev family and Linux 5.16`;
    return { reason: 'BridgeNotFiltered', message };
  }
  const [hostless] = nodes.filter(
    (node) =>
      reports.get(node)?.hostProblem &&
      plan.nodes
        .get(node)
        ?.config.assignment?.hostPods?.some(({ namespace }) => namespace === object.metadata.namespace),
  );
  if (hostless)
    return {
      reason: 'PodNotBound',
      message: `hostNetwork pods on ${hostless} cannot take part: ${reports.get(hostless)?.hostProblem}`,
    };
  const unbound = nodes.flatMap((node) => {
    const keys = reports.get(node)?.unboundPods ?? [];
    const pods = keys.length > 0 ? (plan.nodes.get(node)?.config.assignment?.pods ?? []) : [];
    return pods
      .filter((pod) => pod.namespace === object.metadata.namespace && keys.includes(keyOf(pod)))
      .filter(({ sends, receives }) => [...sends, ...receives].includes(object.metadata.name))
      .map(({ name }) => name);
  });
  if (unbound.length === 0) return undefined;
  return {
    reason: 'PodNotBound',
    message: `no veth leads to ${someOf(unbound)}; the pod network must give each pod one`,
  };
}

export function unservedHostPods({ key }: GroupPlan, nodes: string[], situation: Situation): Problem | undefined {
  const unserved = nodes.flatMap((node) => unservedOnHost(key, node, situation) ?? []);
  const cause = unserved[0]?.cause;
  if (!cause) return undefined;
  const pods = unserved.filter((each) => each.cause === cause).flatMap((each) => each.pods);
  const message = `it cannot serve ${someOf(pods)} on the host's network, where ${cause}; use the pod network, or selectors that leave such pods out`;
  return { reason: 'HostNetwork', message };
}

export function shedding(tree: TreeMember[]): Problem | undefined {
  const thinned = tree.filter(({ place }) => place.shed);
  if (thinned.length === 0) return undefined;
  const layers = [...new Set(thinned.flatMap(({ place }) => place.shed ?? []))].join(', ');
  const nodes = someOf(thinned.map(({ node }) => node));
  return {
    reason: 'LayersShed',
    message: `congestion keeps ${layers} from ${nodes}; "kubectl grovecast tree" shows where it begins`,
  };
}

/** What shows from the spec alone. A history that is cut by its bytes shows in gaps. */
export function limitedReplay({ config }: GroupPlan): Problem | undefined {
  const { replaySeconds, address = '', layers = [] } = config ?? {};
  if (replaySeconds === undefined) return undefined;
  const reason = 'ReplayLimited';
  const short = layers.find(({ historyMs = Number.POSITIVE_INFINITY }) => historyMs <= 1_000 * replaySeconds);
  if (short) {
    const message = `the history of the layer ${short.name} is too short for a replay of ${replaySeconds} s, so pods that join get less, and a gap; raise or remove its history.maxAge`;
    return { reason, message };
  }
  if (!isFlooded(address)) return undefined;
  const message = `pods get ${address} without joining it, so their sockets get no replay; use an address that is not link-local, or remove spec.replay`;
  return { reason, message };
}
