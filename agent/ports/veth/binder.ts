import type { Assignment } from '../../../bus/config.ts';
import type { Interface } from '../../linux/interfaces.ts';
import { type GroupTable, isSameList } from '../groups/group-table.ts';
import type { PodRights, RightsTable } from '../groups/rights.ts';
import { HOLD_MS } from './backlog.ts';
import { BridgeGuard } from './bridge-guard.ts';
import type { Fence } from './fences.ts';
import type { HostPort } from './host-port.ts';
import type { Veth } from './veth.ts';
import { awaitsAddress, type Veths } from './veths.ts';

/** A veth shows no event when the address behind it is set, so a pod that has none yet is looked for again. */
const REBIND_MS = 100;

export interface BinderListener {
  /** Called for each veth whose pod has other rights than before, or that has another pod. */
  onRights(veth: Veth, before: PodRights | undefined): void;
  /** Called after each attempt to bind. */
  onBound(haveUnboundPodsChanged: boolean): void;
}

const isNew = ({ rights, seenAtMs }: Veth, nowMs: number): boolean => !rights && nowMs - seenAtMs < HOLD_MS;

/** Decides when pods are bound to veths anew, and keeps the bridge guard and the host's port in step with the bindings. */
export class PodBinder {
  readonly guard = new BridgeGuard();
  readonly hostPort: HostPort;
  /** The keys of the selected pods for which no veth was found. */
  unboundPods: string[] = [];
  readonly #veths: Veths;
  readonly #groups: GroupTable;
  readonly #rights: RightsTable;
  readonly #listener: BinderListener;
  /** Undefined before the first config. Without an address the agent is idle or stopping, and leaves the host's port as it is. */
  #assignment: Partial<Pick<Assignment, 'address' | 'podPacketsPerSecond'>> | undefined;
  #isStale = false;
  #rebindAtMs = 0;

  constructor(hostPort: HostPort, veths: Veths, groups: GroupTable, rights: RightsTable, listener: BinderListener) {
    this.hostPort = hostPort;
    this.#veths = veths;
    this.#groups = groups;
    this.#rights = rights;
    this.#listener = listener;
  }

  configure(assignment: Partial<Pick<Assignment, 'address' | 'podPacketsPerSecond'>>): void {
    this.#assignment = assignment;
    this.#isStale = true;
  }

  handleLinkChange(): void {
    this.#isStale = true;
  }

  handleTick(nowMs: number): void {
    const expectsPod = this.unboundPods.length > 0 && this.#veths.all().some((veth) => isNew(veth, nowMs));
    this.#isStale ||= expectsPod && nowMs >= this.#rebindAtMs;
  }

  /** Call once a second. */
  review(nowMs: number): void {
    const mayBind = ({ rights, seenAtMs }: Veth): boolean =>
      !rights && (this.unboundPods.length > 0 || nowMs - seenAtMs < 2 * HOLD_MS);
    this.#isStale ||= this.#veths.all().some(mayBind) || (this.guard.problem ?? this.hostPort.problem) !== undefined;
  }

  /** Binds if anything has called for it. */
  settle(nowMs: number): void {
    if (!this.#isStale || !this.#assignment) return;
    const { pods, host } = this.#rights;
    const veths = this.#veths.all();
    const [rightsBefore, unboundBefore] = [veths.map(({ rights }) => rights), this.unboundPods];
    this.#rebindAtMs = nowMs + REBIND_MS;
    try {
      const unbound = this.#veths.bind(pods, host, nowMs);
      this.unboundPods = unbound.filter(({ sends, receives }) => sends.size + receives.size > 0).map(({ key }) => key);
    } finally {
      for (const [index, veth] of veths.entries()) {
        veth.limits.setPacketRate(this.#assignment.podPacketsPerSecond);
        if (veth.rights !== rightsBefore[index]) this.#listener.onRights(veth, rightsBefore[index]);
      }
    }
    this.#listener.onBound(!isSameList(unboundBefore, this.unboundPods));
    this.guard.apply(this.#fences(veths, nowMs));
    if (this.#assignment.address !== undefined) this.hostPort.apply(host, this.#veths.links);
    this.#isStale = false;
  }

  /** Removes all that the agent has set up on the node. */
  uninstall(): void {
    this.guard.apply([]);
    this.hostPort.apply(undefined, this.#veths.links);
  }

  /** A veth that may turn out to be a pod's is fenced off from all declared groups until that is known. Other bridges are left alone. */
  #fences(all: Veth[], nowMs: number): Fence[] {
    // All bridges of Open vSwitch look like one, so there a known pod's further veths are taken to be of other networks.
    const podNamespaces = new Set(all.filter(({ rights }) => rights).map(({ link }) => link.peer?.namespace));
    const bridged = all.filter(
      ({ rights, link }) =>
        link.bridge !== undefined && (rights || !link.isOvsPort || !podNamespaces.has(link.peer?.namespace)),
    );
    const podBridges = new Set(bridged.filter(({ rights }) => rights).map(({ link }) => link.bridge));
    const mayBePods = this.#rights.pods.some(awaitsAddress);
    const undecided = bridged.filter(
      (veth) => !veth.rights && (podBridges.has(veth.link.bridge) || mayBePods || isNew(veth, nowMs)),
    );
    const linksOf = (veths: Veth[]): Interface[] => veths.map(({ link }) => link);
    const fences = [{ name: '_unbound', ports: linksOf(undecided), spans: this.#groups.spans }];
    for (const [name, veths] of Map.groupBy(bridged, ({ rights }) => rights?.config.namespace))
      if (name !== undefined) fences.push({ name, ports: linksOf(veths), spans: this.#groups.of(name).spans });
    return fences;
  }
}
