import type { Assignment } from '../../bus/config.ts';
import type { EventBody } from '../../bus/events.ts';
import { SENDER_LINGER_MS } from '../core/constants.ts';
import type { Counters } from '../counters.ts';
import type { Interfaces } from '../linux/interfaces.ts';
import { HOLD_MS } from './backlog.ts';
import { BridgeGuard, type Fence } from './bridge-guard.ts';
import { type GroupRecord, QUERY_INTERVAL_MS } from './igmp.ts';
import { type EdgeGroup, type EdgePod, NOBODY, Policy } from './policy.ts';
import { type Veth, Veths } from './veths.ts';

const UPKEEP_MS = 1_000;
/** A veth shows no event when the address behind it is set, so a pod that has none yet is looked for again. */
const REBIND_MS = 100;

export interface RosterListener {
  sendQuery(veth: Veth): void;
  ignoreInterfaces(indexes: number[]): void;
  setReceiving(group: number, receiving: boolean, orders: number): void;
  announce(event: EventBody): void;
  /** Something that reports show has changed. */
  onChange(): void;
}

/** Who is on this node: which pod is behind which veth, and who has joined what. It is the IGMP querier. */
export class Roster {
  readonly veths: Veths;
  readonly guard = new BridgeGuard();
  policy: Policy | undefined;
  unboundPods: EdgePod[] = [];
  readonly #counters: Counters;
  readonly #listener: RosterListener;
  /** For each veth: when its next query is due, and for which pod and groups it was last asked. */
  readonly #queries = new WeakMap<Veth, { dueAtMs: number; subject: string }>();
  #stale = { links: true, bindings: true, audiences: true };
  #upkeepAtMs = 0;
  #rebindAtMs = 0;

  constructor(interfaces: Interfaces, counters: Counters, listener: RosterListener) {
    this.veths = new Veths(interfaces);
    this.#counters = counters;
    this.#listener = listener;
  }

  configure(assignment: Pick<Assignment, 'groups' | 'pods'>): void {
    const previous = this.policy;
    this.policy = new Policy(assignment, previous);
    for (const [id, group] of previous?.groups ?? []) {
      if (this.policy.groups.has(id)) continue;
      group.subscribers.clear();
      this.#setAudience(group, []);
    }
    this.#stale.bindings = true;
  }

  handleLinkChange(): void {
    this.#stale.links = true;
  }

  /** Call after a group's subscribers have changed. */
  handleSubscribers(): void {
    this.#stale.audiences = true;
  }

  handleReport(veth: Veth, records: GroupRecord[], nowMs: number): void {
    for (const record of records) {
      const wasMember = veth.memberships.has(record.group);
      if (!veth.memberships.apply(record, nowMs)) this.#counters.drops.overLimit++;
      const isMember = veth.memberships.has(record.group);
      this.#stale.audiences ||= isMember !== wasMember;
      const group = veth.pod?.groups.get(record.group);
      if (isMember && group && !veth.pod?.receives.has(group.config.name)) this.#counters.drops.notAReceiver++;
    }
  }

  handleTick(nowMs: number): void {
    const expectsPod = this.unboundPods.length > 0 && this.veths.all().some((veth) => isNewcomer(veth, nowMs));
    if (expectsPod && nowMs >= this.#rebindAtMs) this.#stale.bindings = true;
    if (nowMs < this.#upkeepAtMs) return;
    this.#upkeepAtMs = nowMs + UPKEEP_MS;
    for (const veth of this.veths.all()) {
      this.#stale.audiences = veth.memberships.expire(nowMs) || this.#stale.audiences;
      this.#stale.bindings ||= !veth.pod && (this.unboundPods.length > 0 || nowMs - veth.seenAtMs < 2 * HOLD_MS);
      if (veth.pod?.groups.size && nowMs >= (this.#queries.get(veth)?.dueAtMs ?? 0))
        this.#query(veth, nowMs + QUERY_INTERVAL_MS);
    }
    this.#stale.bindings ||= this.guard.problem !== undefined;
    for (const { sentAtMs } of this.policy?.groups.values() ?? []) {
      for (const [pod, atMs] of sentAtMs) if (nowMs - atMs > SENDER_LINGER_MS) sentAtMs.delete(pod);
    }
  }

  /** Works out whatever earlier calls have made stale, once for all of them. */
  settle(nowMs: number): void {
    const stale = this.#stale;
    if (stale.links) {
      this.veths.rescan(nowMs);
      this.#listener.ignoreInterfaces(this.veths.others);
    }
    if (stale.links || stale.bindings) this.#bind(nowMs);
    if (stale.links || stale.bindings || stale.audiences) this.#updateAudiences();
    stale.links = stale.bindings = stale.audiences = false;
  }

  #bind(nowMs: number): void {
    if (!this.policy) return;
    this.#rebindAtMs = nowMs + REBIND_MS;
    const before = this.unboundPods.map(({ key }) => key).join();
    this.unboundPods = this.veths
      .bind(this.policy.pods)
      .filter(({ sends, receives }) => sends.size + receives.size > 0);
    if (before !== this.unboundPods.map(({ key }) => key).join()) this.#listener.onChange();
    this.guard.apply(this.#fences(this.policy, nowMs));
    for (const veth of this.veths.all()) {
      const subject = veth.pod?.groups.size
        ? `${veth.pod.key} ${[...veth.pod.groups.keys()]} ${[...veth.pod.receives]}`
        : '';
      if (subject === (this.#queries.get(veth)?.subject ?? '')) continue;
      this.#queries.set(veth, { subject, dueAtMs: nowMs });
      // The query is repeated a second later, in case the pod's interface was not yet up.
      if (subject) this.#query(veth, nowMs + UPKEEP_MS);
    }
  }

  #query(veth: Veth, nextAtMs: number): void {
    const state = this.#queries.get(veth);
    if (state) state.dueAtMs = nextAtMs;
    this.#listener.sendQuery(veth);
  }

  /** A veth that may turn out to be a pod's is fenced off from all declared groups until that is known. Other bridges are left alone. */
  #fences(policy: Policy, nowMs: number): Fence[] {
    const ports = this.veths.all().filter(({ link }) => link.bridge !== undefined);
    const podBridges = new Set(ports.filter(({ pod }) => pod).map(({ link }) => link.bridge));
    const awaitsAddress = policy.pods.some(({ addresses, config }) => addresses.length === 0 && !config.finished);
    const undecided = ports.filter(
      (veth) => !veth.pod && (podBridges.has(veth.link.bridge) || awaitsAddress || isNewcomer(veth, nowMs)),
    );
    const declared = [...new Set(policy.groups.values().map(({ address }) => address))];
    const fences = [{ veths: undecided, addresses: declared }];
    for (const [groups, veths] of Map.groupBy(ports, ({ pod }) => pod?.groups)) {
      fences.push({ veths, addresses: [...(groups?.keys() ?? [])] });
    }
    return fences
      .filter(({ veths, addresses }) => veths.length > 0 && addresses.length > 0)
      .map(({ veths, addresses }) => ({ interfaces: veths.map(({ link }) => link.index), addresses }));
  }

  #updateAudiences(): void {
    const members = new Map<EdgeGroup, Veth[]>(this.policy?.groups.values().map((group) => [group, []]));
    for (const veth of this.veths.all()) {
      for (const address of veth.memberships.groups()) {
        const group = veth.pod?.groups.get(address);
        if (group && veth.pod?.receives.has(group.config.name)) members.get(group)?.push(veth);
      }
    }
    for (const [group, veths] of members) this.#setAudience(group, veths);
  }

  #setAudience(group: EdgeGroup, veths: Veth[]): void {
    const { id, namespace, name } = group.config;
    const receivers = new Set([
      ...veths.map(({ pod }) => (pod as EdgePod).config.name),
      ...group.subscribers.values().map(({ pod }) => pod),
    ]);
    const changes = { joined: receivers.difference(group.receivers), left: group.receivers.difference(receivers) };
    group.audience = veths.length ? { outlets: veths, mtu: Math.min(...veths.map(({ link }) => link.mtu)) } : NOBODY;
    group.receivers = receivers;
    this.#listener.setReceiving(
      id,
      receivers.size > 0,
      group.subscribers.values().reduce((orders, { order }) => orders | order, 0),
    );
    for (const type of ['joined', 'left'] as const) {
      for (const pod of changes[type]) this.#listener.announce({ type, namespace, group: name, pod });
    }
  }
}

function isNewcomer({ pod, seenAtMs }: Veth, nowMs: number): boolean {
  return !pod && nowMs - seenAtMs < HOLD_MS;
}
