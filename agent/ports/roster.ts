import type { EventBody } from '../../bus/events.ts';
import type { Counters } from '../forward/counters.ts';
import type { Wish } from '../forward/filter/wish.ts';
import { NO_SOCKETS } from '../forward/terms.ts';
import type { Interfaces } from '../linux/interfaces.ts';
import { SENDER_LINGER_MS } from '../util/constants.ts';
import type { Address } from '../wire/ip/address.ts';
import { type GroupRecord, QUERY_INTERVAL_MS, RecordType } from '../wire/ip/igmp.ts';
import { audiencesOf, gatherJoins, type Joined, noJoins, outletWishOf, wishOf } from './groups/membership.ts';
import { aboutMember, type EdgeAssignment, type EdgeGroup, type EdgePod, Policy } from './groups/rights.ts';
import type { Gateways } from './lan/gateways.ts';
import { HOLD_MS } from './veth/backlog.ts';
import { BridgeGuard } from './veth/bridge-guard.ts';
import type { Fence } from './veth/fences.ts';
import { HostPort } from './veth/host-port.ts';
import type { Veth, Veths } from './veth/veths.ts';

const UPKEEP_MS = 1_000;
/** A veth shows no event when the address behind it is set, so a pod that has none yet is looked for again. */
const REBIND_MS = 100;
/** When working out the audiences takes longer than this, joins and leaves are gathered for some times as long as it took. */
const SLOW_REFRESH = { ms: 10, restFactor: 9 };

export interface RosterListener {
  sendQuery(veth: Veth): void;
  ignoreInterfaces(indexes: number[]): void;
  setReceiving(group: number, receiving: boolean, orders: number, wish: Wish): void;
  announce(event: EventBody): void;
  /** A join is first heard of in an answer to a query, so it may have been made while no agent listened. */
  onOldJoin(veth: Veth, address: Address): void;
  /** Some of its joins have run out unanswered. */
  onLapse(veth: Veth): void;
  /** Veths may have other pods than before. */
  onBound(): void;
  /** Something that reports show has changed. */
  onChange(): void;
}

/** Who is on this node: which pod is behind which veth, and who has joined what. It is the querier of IGMP and MLD. */
export class Roster {
  readonly veths: Veths;
  readonly guard = new BridgeGuard();
  readonly hostPort: HostPort;
  readonly gateways: Gateways;
  policy: Policy | undefined;
  unboundPods: EdgePod[] = [];
  readonly #counters: Counters;
  readonly #listener: RosterListener;
  /** For each veth: when its next query is due, and for which pod and groups it was last asked. */
  readonly #queries = new WeakMap<Veth, { dueAtMs: number; subject: string }>();
  #stale = { links: true, bindings: true, audiences: true };
  /** Otherwise the agent is idle or stopping, and leaves the host's port as it is. */
  #isConfigured = false;
  #upkeepAtMs = 0;
  #rebindAtMs = 0;
  #refreshAtMs = 0;
  /** Veths with joins and leaves that the audiences do not show yet. */
  readonly #changed = new Set<Veth>();
  #packetsPerSecond: number | undefined;

  constructor(veths: Veths, interfaces: Interfaces, counters: Counters, gateways: Gateways, listener: RosterListener) {
    this.hostPort = new HostPort(interfaces);
    this.gateways = gateways;
    this.veths = veths;
    this.#counters = counters;
    this.#listener = listener;
  }

  configure(assignment: EdgeAssignment): void {
    const previous = this.policy;
    this.#isConfigured = assignment.address !== undefined;
    this.#packetsPerSecond = assignment.podPacketsPerSecond;
    this.policy = new Policy(assignment, previous);
    this.gateways.configure(assignment, [...this.policy.groups.values()]);
    for (const [id, group] of previous?.groups ?? []) {
      if (this.policy.groups.has(id)) continue;
      group.subscribers.clear();
      this.#setAudience(group, noJoins());
    }
    this.#stale.bindings = true;
  }

  /** Removes all that the agent has set up on the node. */
  uninstall(): void {
    this.guard.apply([]);
    this.#serveHost(undefined);
  }

  /** A pod that has gone still names the groups of an earlier config. */
  latest(group: EdgeGroup): EdgeGroup {
    return this.policy?.groups.get(group.config.id) ?? group;
  }

  handleLinkChange(): void {
    this.#stale.links = true;
  }

  /** Call after a pod has subscribed to a group, or has ceased to. */
  handleSubscribers(veth: Veth): void {
    this.#changed.add(veth);
  }

  handleReport(veth: Veth, records: GroupRecord[], nowMs: number): void {
    const { widened } = veth.memberships;
    for (const record of records) {
      const isAnswer = record.type === RecordType.isInclude || record.type === RecordType.isExclude;
      if (isAnswer && !veth.memberships.has(record.group)) this.#listener.onOldJoin(veth, record.group);
      const outcome = veth.memberships.apply(record, nowMs);
      if (outcome === 'overLimit') this.#counters.drops.overLimit++;
      const group = veth.pod?.groups.get(record.group);
      if (outcome === 'changed' && group) this.#changed.add(veth);
      if (group && veth.memberships.has(record.group) && !veth.pod?.receives.has(group))
        this.#counters.drops.notAReceiver++;
    }
    this.#counters.drops.tooManySources += veth.memberships.widened - widened;
  }

  handleTick(nowMs: number): void {
    if (this.gateways.handleTick()) {
      this.#stale.audiences = true;
      this.#listener.onChange();
    }
    const expectsPod = this.unboundPods.length > 0 && this.veths.all().some((veth) => isNewcomer(veth, nowMs));
    if (expectsPod && nowMs >= this.#rebindAtMs) this.#stale.bindings = true;
    if (nowMs < this.#upkeepAtMs) return;
    this.#upkeepAtMs = nowMs + UPKEEP_MS;
    for (const veth of this.veths.all()) {
      if (veth.memberships.expire(nowMs)) {
        this.#stale.audiences = true;
        this.#listener.onLapse(veth);
      }
      this.#stale.bindings ||= !veth.pod && (this.unboundPods.length > 0 || nowMs - veth.seenAtMs < 2 * HOLD_MS);
      // After a query has failed, they are repeated until it is clear whether that lasts.
      const isDue = nowMs >= (this.#queries.get(veth)?.dueAtMs ?? 0) || veth.control.failures.areRecent(nowMs);
      if (isDue && veth.pod?.groups.entries.length) this.#query(veth, nowMs + QUERY_INTERVAL_MS);
    }
    this.#stale.bindings ||= (this.guard.problem ?? this.hostPort.problem) !== undefined;
    for (const { sentAtMs, lostRunAtMs } of this.policy?.groups.values() ?? []) {
      forgetSenders(sentAtMs, nowMs);
      forgetSenders(lostRunAtMs, nowMs);
    }
  }

  /** Works out whatever earlier calls have made stale, once for all of them. */
  settle(nowMs: number): void {
    const stale = this.#stale;
    if (stale.links) {
      this.veths.rescan(nowMs);
      this.gateways.setLinks(this.veths.links);
    }
    if (stale.links || stale.bindings) {
      // A veth that has no far end yet is about to be moved into a pod.
      const others = this.veths.links.filter(({ isVeth, index }) => !isVeth && !this.gateways.has(index));
      this.#listener.ignoreInterfaces(others.map(({ index }) => index));
    }
    if (stale.links || stale.bindings) this.#bind(nowMs);
    if (stale.links || stale.bindings || stale.audiences || this.#takeRefresh(nowMs)) this.#updateAudiences(nowMs);
    stale.links = stale.bindings = stale.audiences = false;
  }

  #takeRefresh(nowMs: number): boolean {
    if (this.#changed.size === 0 || nowMs < this.#refreshAtMs) return false;
    return this.#changed.values().some(({ allowance }) => allowance.refreshes.take(nowMs));
  }

  #bind(nowMs: number): void {
    if (!this.policy) return;
    this.#rebindAtMs = nowMs + REBIND_MS;
    const before = this.unboundPods.map(({ key }) => key).join();
    this.unboundPods = this.veths
      .bind(this.policy.pods, this.policy.host, nowMs)
      .filter(({ sends, receives }) => sends.size + receives.size > 0);
    if (before !== this.unboundPods.map(({ key }) => key).join()) this.#listener.onChange();
    this.#listener.onBound();
    this.guard.apply(this.#fences(this.policy, nowMs));
    if (this.#isConfigured) this.#serveHost(this.policy.host);
    for (const veth of this.veths.all()) {
      veth.allowance.setPacketRate(this.#packetsPerSecond);
      const { key, groups, receives } = veth.pod ?? {};
      const addresses = groups?.entries.map((group) => `${group.config.address} ${receives?.has(group)}`) ?? [];
      const subject = addresses.length > 0 ? `${key} ${addresses}` : '';
      if (subject === (this.#queries.get(veth)?.subject ?? '')) continue;
      this.#queries.set(veth, { subject, dueAtMs: nowMs });
      // The query is repeated a second later, in case the pod's interface was not yet up.
      if (subject) this.#query(veth, nowMs + UPKEEP_MS);
    }
  }

  #serveHost(host: EdgePod | undefined): void {
    this.hostPort.apply(host, this.veths.links.some(HostPort.isFarEnd));
  }

  #query(veth: Veth, nextAtMs: number): void {
    const state = this.#queries.get(veth);
    if (state) state.dueAtMs = nextAtMs;
    this.#listener.sendQuery(veth);
  }

  /** A veth that may turn out to be a pod's is fenced off from all declared groups until that is known. Other bridges are left alone. */
  #fences(policy: Policy, nowMs: number): Fence[] {
    // All bridges of Open vSwitch look like one, so there a known pod's further veths are taken to be of other networks.
    const podNamespaces = new Set(this.veths.all().flatMap(({ pod, link }) => (pod ? [link.peer?.namespace] : [])));
    const ports = this.veths
      .all()
      .filter(
        ({ pod, link }) =>
          link.bridge !== undefined && (pod || !link.isOvsPort || !podNamespaces.has(link.peer?.namespace)),
      );
    const podBridges = new Set(ports.filter(({ pod }) => pod).map(({ link }) => link.bridge));
    const awaitsAddress = policy.pods.some(({ addresses, config }) => addresses.length === 0 && !config.finished);
    const undecided = ports.filter(
      (veth) => !veth.pod && (podBridges.has(veth.link.bridge) || awaitsAddress || isNewcomer(veth, nowMs)),
    );
    const fences = [{ name: '_unbound', veths: undecided, groups: [...policy.groups.values()] }];
    for (const [name, veths] of Map.groupBy(ports, ({ pod }) => pod?.config.namespace))
      if (name !== undefined) fences.push({ name, veths, groups: veths[0]?.pod?.groups.entries ?? [] });
    return fences.map(({ name, veths, groups }) => ({
      name,
      ports: veths.map(({ link }) => link),
      spans: groups.map(({ span }) => span),
    }));
  }

  #updateAudiences(nowMs: number): void {
    const [startedAtMs, usedMs] = [performance.now(), processorMs()];
    this.#changed.clear();
    const joins = gatherJoins(this.veths.all());
    for (const group of this.policy?.groups.values() ?? []) this.#setAudience(group, joins.get(group) ?? noJoins());
    const [tookMs, isSlow] = [performance.now() - startedAtMs, processorMs() - usedMs > SLOW_REFRESH.ms];
    this.#refreshAtMs = isSlow ? nowMs + tookMs * (1 + SLOW_REFRESH.restFactor) : 0;
  }

  #setAudience(group: EdgeGroup, joins: Joined): void {
    const receivers = joins.members.union(new Set(group.subscribers.values().map(({ pod }) => pod)));
    const changes = { joined: receivers.difference(group.receivers), left: group.receivers.difference(receivers) };
    const feedsLan = this.policy?.groups.get(group.config.id) === group && this.gateways.outletOf(group) !== undefined;
    Object.assign(group, { receivers, audiences: audiencesOf(group, joins), wish: wishOf(group, joins) });
    const hasSockets = feedsLan || joins.members.size > 0;
    const orders = group.subscribers.values().reduce((all, { order }) => all | order, hasSockets ? 0 : NO_SOCKETS);
    this.#listener.setReceiving(
      group.config.id,
      feedsLan || receivers.size > 0,
      orders,
      feedsLan ? outletWishOf(group) : group.wish,
    );
    for (const type of ['joined', 'left'] as const)
      for (const member of changes[type]) this.#listener.announce({ type, ...aboutMember(group, member) });
  }
}

/** Unlike the clock, it leaves out the time for which a busy node has put the agent aside. */
function processorMs(): number {
  const { user, system } = process.threadCpuUsage();
  return (user + system) / 1_000;
}

function forgetSenders(lastAtMs: Map<string, number>, nowMs: number): void {
  for (const [sender, atMs] of lastAtMs) if (nowMs - atMs > SENDER_LINGER_MS) lastAtMs.delete(sender);
}

function isNewcomer({ pod, seenAtMs }: Veth, nowMs: number): boolean {
  return !pod && nowMs - seenAtMs < HOLD_MS;
}
