import { setTimeout as sleep } from 'node:timers/promises';
import type { FlowRow, PodFlows, PodStack } from '../../bus/flows.ts';
import type { InspectionReply, InspectionRequest } from '../../bus/inspection.ts';
import { isBroadcast } from '../../crds/ip.ts';
import { messageOf } from '../../runtime/errors.ts';
import { ANY_SOURCE } from '../forward/filter/sources.ts';
import { ProcNet, type StackState } from '../linux/proc-net.ts';
import { type GroupEntry, namesOf } from '../ports/groups/group-table.ts';
import { type FlowRecord, type FlowTable, isDeclarable, recentMs, recentPackets } from '../ports/io/flow-table.ts';
import type { Veth } from '../ports/veth/veth.ts';
import { type Address, BROADCAST, formatAddress, isReserved, parseAddress } from '../wire/ip/address.ts';
import type { DataPlane } from './data-plane.ts';
import { JobQueue, type SlicedJob } from './job-queue.ts';

type Request = InspectionRequest<'flows'>;
type PodName = Pick<PodFlows, 'namespace' | 'name'>;

/** Of joins, and of flows in each direction. */
const MAX_ROWS = { ofPod: 1_024, ofNode: 4_096 };
const MAX_LISTED = 32;
/** For so long a pod's drop counters are watched, unless all are zero. */
const WATCH_MS = 1_000;

const nameIn = ({ config }: GroupEntry, namespace: string): string | undefined =>
  namesOf(config).find((each) => each.namespace === namespace)?.name;

/** Answers what `why` and `discover` ask about the node's pods. */
export class FlowInspector {
  readonly #plane: DataPlane;
  readonly #jobs = new JobQueue();
  readonly #proc: ProcNet | undefined;

  constructor(plane: DataPlane, procDir: string | undefined) {
    this.#plane = plane;
    this.#proc = procDir === undefined ? undefined : new ProcNet(procDir);
  }

  async answer(request: Request): Promise<InspectionReply<'flows'>> {
    const found = await this.#jobs.run(this.#describeAll(request));
    const [first] = found;
    if (first && this.#proc && request.pod !== undefined && request.group !== undefined) {
      const [veth, pod] = first;
      await this.#readStack(this.#proc, veth, pod, this.#scopeOf(veth, request)).then(
        (stack) => Object.assign(pod, { stack }),
        (error: unknown) => Object.assign(pod, { stackProblem: messageOf(error) }),
      );
    }
    return { version: 1, pods: found.map(([, pod]) => pod) };
  }

  *#describeAll(request: Request): SlicedJob<[Veth, PodFlows][]> {
    const found: [Veth, PodFlows][] = [];
    let room = MAX_ROWS.ofNode;
    for (const veth of this.#plane.ports.veths.all()) {
      const name = this.#podAt(veth, request);
      if (!name) continue;
      const pod = this.#describe(veth, name, request, Math.min(MAX_ROWS.ofPod, Math.max(room, MAX_LISTED)));
      const rows = pod.joins.length + pod.sent.length;
      room -= rows;
      if (rows > 0 || pod.isIncomplete || request.pod !== undefined) found.push([veth, pod]);
      yield;
    }
    return found;
  }

  /** The host's port serves pods of several namespaces, so it is shown only for one group. */
  #podAt({ rights, link }: Veth, { namespace, pod, group }: Request): PodName | undefined {
    const onHost = (group !== undefined && this.#plane.assignment?.hostPods) || [];
    const pods = link.peer ? [rights?.config ?? []].flat() : onHost;
    const match = pods.find(
      (each) => (namespace ?? each.namespace) === each.namespace && (pod ?? each.name) === each.name,
    );
    return rights && match && { namespace: match.namespace, name: match.name };
  }

  #scopeOf(veth: Veth, { group, address }: Request): (address: Address, flow?: FlowRecord) => boolean {
    const only = address === undefined ? undefined : parseAddress(address);
    return (each, flow) => {
      if (only !== undefined && (each === veth.subnetBroadcast ? BROADCAST : each) !== only) return false;
      const owner = veth.groupAt(each);
      if (group !== undefined) return owner?.id === group;
      return owner !== undefined || (flow ? isDeclarable(flow) : !isReserved(each));
    };
  }

  #describe(veth: Veth, pod: PodName, request: Request, maxRows: number): PodFlows {
    const { nowMs } = this.#plane;
    const isWanted = this.#scopeOf(veth, request);
    const placeOf = (address: Address): Pick<FlowRow, 'address' | 'group'> => {
      const group = veth.groupAt(address);
      return { address: formatAddress(address), group: group && nameIn(group, pod.namespace) };
    };
    const group = request.group === undefined ? undefined : this.#plane.ports.groups.byId.get(request.group);
    let isIncomplete = false;
    const bounded = <Row>(rows: Row[]): Row[] => {
      isIncomplete ||= rows.length > maxRows;
      return rows.slice(0, maxRows);
    };
    const rowsOf = (table: FlowTable): FlowRow[] => {
      isIncomplete ||= table.isIncomplete(nowMs, group);
      return bounded(table.list(nowMs).filter((flow) => isWanted(flow.address, flow))).map((flow) => ({
        ...placeOf(flow.address),
        source: formatAddress(flow.source),
        port: flow.port || undefined,
        outcome: flow.outcome,
        packets: recentPackets(flow, nowMs),
        hasRuns: flow.hasRuns || undefined,
        idleMs: Math.round(Math.max(nowMs - flow.lastAtMs, 0)),
      }));
    };
    const broadcasts = (veth.rights?.groups.flooded ?? [])
      .filter((each) => each.span.broadcastPorts && veth.rights?.receives.has(each))
      .map(({ span }) => [span.first, ANY_SOURCE] as const);
    const joins = bounded([...broadcasts, ...veth.joinTable.all()].filter(([address]) => isWanted(address))).map(
      ([address, { isExclude, sources }]) => ({
        ...placeOf(address),
        ageMs: Math.round(nowMs - (veth.joinTable.sinceMs(address) ?? veth.seenAtMs)),
        filter: request.pod && sources.size > 0 ? { isExclude, sources: [...sources].map(formatAddress) } : undefined,
      }),
    );
    const [sent, written] = [rowsOf(veth.sent), request.pod === undefined ? [] : rowsOf(veth.written)];
    return { ...pod, seconds: Math.round(recentMs(nowMs) / 1_000), joins, sent, written, isIncomplete };
  }

  async #readStack(
    proc: ProcNet,
    veth: Veth,
    pod: PodFlows,
    isWanted: (address: Address) => boolean,
  ): Promise<PodStack> {
    const { peer } = veth.link;
    const pid = peer ? await proc.processWith(formatAddress(veth.rights?.addresses[0] ?? 0)) : 'self';
    const ports = new Set(pod.written.map(({ port }) => port));
    const socketsIn = ({ sockets }: StackState): StackState['sockets'] => sockets.filter(({ port }) => ports.has(port));
    const before = await proc.read(pid);
    const hasDrops = before.reversePathDrops > 0 || socketsIn(before).some(({ drops }) => drops > 0);
    const now = hasDrops && ports.size > 0 ? await sleep(WATCH_MS).then(() => proc.read(pid)) : before;

    const hostInterfaces = this.#plane.ports.hostPort.interfaceNames;
    const isOnVeth = ({ index, name }: StackState['joins'][number]): boolean =>
      peer ? index === peer.index : hostInterfaces.includes(name);
    const joined = now.joins.filter(({ address }) => isWanted(parseAddress(address)));
    if (pod.joins.some(({ address }) => !isBroadcast(address)) && !joined.some(isOnVeth))
      throw new Error('its joins come from an IP stack of its own, as in a sandbox or a virtual machine');
    const dropsBefore = new Map(socketsIn(before).map(({ inode, drops }) => [inode, drops]));
    const byPrograms = now.joins.filter(({ address }) => !address.includes(':') && !isReserved(parseAddress(address)));
    // The node's own sockets are no tenant's business.
    const others = peer ? now.sockets.map(({ port }) => port).filter((port) => !ports.has(port)) : [];
    return {
      sockets: socketsIn(now)
        .slice(0, MAX_ROWS.ofPod)
        .map(({ inode, ...socket }) => ({ ...socket, newDrops: socket.drops - (dropsBefore.get(inode) ?? 0) })),
      otherPorts: [...new Set(others)].sort((a, b) => a - b).slice(0, MAX_LISTED),
      interface: peer ? (now.joins.find(isOnVeth)?.name ?? 'its first interface') : hostInterfaces.join(' and '),
      otherInterfaces: [...new Set(joined.filter((each) => !isOnVeth(each)).map(({ name }) => name))].slice(
        0,
        MAX_LISTED,
      ),
      joins: byPrograms.length,
      reversePath: { drops: now.reversePathDrops, newDrops: now.reversePathDrops - before.reversePathDrops },
    };
  }
}
