import type { Assignment } from '../../../bus/config.ts';
import type { Interface } from '../../linux/interfaces.ts';
import { type GroupTable, isSameList } from '../groups/group-table.ts';
import type { PodRights, RightsTable } from '../groups/rights.ts';
import { HOLD_MS } from './backlog.ts';
import { BridgeGuard } from './bridge-guard.ts';
import type { Fence } from './fences.ts';
import { isNew, PodBridges } from './pod-bridges.ts';
import type { Veth } from './veth.ts';
import { awaitsAddress, type Binding, type Veths } from './veths.ts';

/** A veth shows no event when the address behind it is set, so a pod that has none yet is looked for again. */
const REBIND_MS = 100;

export interface BinderListener {
  /** Called for each veth whose pod has other rights than before, or that has another pod. */
  onRights(veth: Veth, before: PodRights | undefined): void;
  /** Called for each veth that has turned out to be of another network, or of the pods' after all. */
  onNetwork(veth: Veth): void;
  /** Called after each attempt to bind. */
  onBound(haveUnboundPodsChanged: boolean): void;
}

/** Decides when pods are bound to veths anew, and keeps the bridge guard in step with the bindings. */
export class PodBinder {
  readonly guard = new BridgeGuard();
  /** The keys of the selected pods for which no veth was found. */
  unboundPods: string[] = [];
  readonly #bridges = new PodBridges();
  readonly #veths: Veths;
  readonly #groups: GroupTable;
  readonly #rights: RightsTable;
  readonly #listener: BinderListener;
  /** Undefined before the first config. */
  #assignment: Pick<Assignment, 'podPacketsPerSecond'> | undefined;
  #isStale = false;
  #rebindAtMs = 0;

  constructor(veths: Veths, groups: GroupTable, rights: RightsTable, listener: BinderListener) {
    this.#veths = veths;
    this.#groups = groups;
    this.#rights = rights;
    this.#listener = listener;
  }

  configure(assignment: Pick<Assignment, 'podPacketsPerSecond'>): void {
    this.#assignment = assignment;
    this.#isStale = true;
  }

  /** Takes the bindings of an agent in another pod, which has had a state folder of its own. */
  recall(bindings: Binding[]): void {
    for (const binding of bindings) this.#veths.recall(binding);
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
    this.guard.verify();
    this.#isStale ||= this.#veths.all().some(mayBind) || this.guard.problem !== undefined;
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
    this.#separateNetworks(veths, nowMs);
    this.#isStale = false;
  }

  #separateNetworks(veths: Veth[], nowMs: number): void {
    const linkIndexes = new Set(this.#veths.links.map(({ index }) => index));
    const awaited = this.#rights.pods.filter(awaitsAddress).length;
    const { undecided, foreign } = this.#bridges.classify(veths, linkIndexes, awaited, nowMs);
    for (const veth of veths) {
      if (veth.isForeign === foreign.has(veth)) continue;
      veth.isForeign = !veth.isForeign;
      this.#listener.onNetwork(veth);
    }
    const linksOf = (ports: Veth[]): Interface[] => ports.map(({ link }) => link);
    const fences: Fence[] = [{ name: '_unbound', ports: linksOf(undecided), spans: this.#groups.spans }];
    const bridged = veths.filter(({ link }) => link.bridge !== undefined);
    for (const [name, ports] of Map.groupBy(bridged, ({ rights }) => rights?.config.namespace))
      if (name !== undefined) fences.push({ name, ports: linksOf(ports), spans: this.#groups.of(name).spans });
    this.guard.apply(fences);
  }
}
