import { isDeepStrictEqual } from 'node:util';
import { channelsIn } from '../../forward/filter/channels.ts';
import { EVERYTHING, joinsOf, mergeFilters, NOTHING, type SubscriptionFilter } from '../../forward/filter/filter.ts';
import { joinsIn } from '../../forward/filter/joins.ts';
import { isAnySource, mergeSources, NO_SOURCE, type SourceFilter } from '../../forward/filter/sources.ts';
import type { Output, Port, PortJoin } from '../../forward/ports.ts';
import { NO_SOCKETS } from '../../forward/qos.ts';
import type { TokenBucket } from '../../util/token-bucket.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { JoinedRun } from '../../wire/messages.ts';
import type { PortHost } from '../io/host.ts';
import type { GroupEntry } from './group-table.ts';

/** One batch works on membership for about this long. Further groups wait for the next. */
const SLICE_MS = 1;
/** When a round of updates takes longer than this, joins and leaves are gathered for some times as long as it took. */
const SLOW_ROUND = { ms: 10, restFactor: 9 };

interface GroupMembers {
  readonly joins: Map<Port<GroupEntry>, PortJoin>;
  /** The outputs that were made by `combine`. */
  combined: Output[];
}

/** Works out each group's outgoing interface list, and what the overlay is to bring here, from what the ports have joined. */
export class Membership {
  readonly #host: Pick<PortHost, 'loop' | 'slot' | 'listener'>;
  readonly #groups: ReadonlyMap<number, GroupEntry>;
  readonly #byPort = new WeakMap<Port<GroupEntry>, ReadonlyMap<GroupEntry, PortJoin>>();
  readonly #byGroup = new WeakMap<GroupEntry, GroupMembers>();
  readonly #stale = new Set<GroupEntry>();
  /** Ports whose joins and leaves are being gathered, by the bucket that paces them. */
  readonly #gathered = new Map<TokenBucket, Set<Port<GroupEntry>>>();
  #round = { tookMs: 0, processorMs: 0 };
  #restUntilMs = 0;

  constructor(host: Pick<PortHost, 'loop' | 'slot' | 'listener'>, groups: ReadonlyMap<number, GroupEntry>) {
    this.#host = host;
    this.#groups = groups;
  }

  /** Call when a port's rights, link or joins have changed. */
  updatePort(port: Port<GroupEntry>): void {
    this.#read(port, true);
  }

  /** The same for joins and leaves that a pod can cause at will. They wait for a token. */
  gather(port: Port<GroupEntry>, pace: TokenBucket): void {
    this.#gathered.set(pace, (this.#gathered.get(pace) ?? new Set()).add(port));
  }

  /** Puts all changes in force at once, and tells the overlay what is wanted of every group. */
  resynchronize(): void {
    for (const ports of this.#gathered.values()) for (const port of ports) this.#read(port, false);
    this.#gathered.clear();
    for (const group of this.#groups.values()) this.#stale.add(group);
    this.settle(Number.POSITIVE_INFINITY);
  }

  /** Call when a group has been added, changed or removed. */
  updateGroup(group: GroupEntry): void {
    if (this.#groups.get(group.id) === group) return void this.#stale.add(group);
    this.#byGroup.delete(group);
    group.outputs.clear();
    this.#apply(group);
  }

  /** Puts the changes in force. Returns whether some are left for the next batch. */
  settle(sliceMs = SLICE_MS): boolean {
    const { nowMs } = this.#host.loop;
    if (this.#stale.size === 0 && (this.#gathered.size === 0 || nowMs < this.#restUntilMs)) return false;
    const isBetweenRounds = this.#round.tookMs === 0 && nowMs >= this.#restUntilMs;
    const due = isBetweenRounds ? [...this.#gathered].filter(([pace]) => pace.take(nowMs)) : [];
    if (this.#stale.size === 0 && due.length === 0) return false;
    const [startedAtMs, usedMs, round] = [performance.now(), processorMs(), this.#round];
    for (const [pace, ports] of due) {
      this.#gathered.delete(pace);
      for (const port of ports) this.#read(port, false);
    }
    for (const group of this.#stale) {
      this.#stale.delete(group);
      if (this.#groups.get(group.id) === group) this.#apply(group);
      if (performance.now() - startedAtMs > sliceMs) break;
    }
    round.tookMs += performance.now() - startedAtMs;
    round.processorMs += processorMs() - usedMs;
    if (this.#stale.size > 0) return true;
    if (round.processorMs > SLOW_ROUND.ms) this.#restUntilMs = nowMs + round.tookMs * (1 + SLOW_ROUND.restFactor);
    this.#round = { tookMs: 0, processorMs: 0 };
    return false;
  }

  #read(port: Port<GroupEntry>, isAllStale: boolean): void {
    const [before, after] = [this.#byPort.get(port), port.joins()];
    this.#byPort.set(port, after);
    for (const group of before?.keys() ?? [])
      if (!after.has(group) && this.#membersOf(group).joins.delete(port)) this.#stale.add(group);
    for (const [group, join] of after) {
      if (isAllStale || !isSameJoin(join, before?.get(group))) this.#stale.add(group);
      this.#membersOf(group).joins.set(port, join);
    }
  }

  #membersOf(group: GroupEntry): GroupMembers {
    const members = this.#byGroup.get(group) ?? { joins: new Map(), combined: [] };
    this.#byGroup.set(group, members);
    return members;
  }

  #apply(group: GroupEntry): void {
    const { slot, listener } = this.#host;
    const members = this.#membersOf(group);
    for (const output of members.combined) group.outputs.delete(output);
    const kinds = Map.groupBy(members.joins, ([port]) => port.combine);
    members.combined = [...kinds].flatMap(([combine, joins]) => combine?.(group, joins) ?? []);
    for (const output of members.combined) group.outputs.add(output);
    group.onOutputs?.();

    const joins = [...members.joins.values()];
    const named = joins.filter(({ name }) => name !== undefined);
    const before = group.receivers;
    const real = named.filter(({ isAssumed }) => !isAssumed);
    group.receivers = new Set(real.map(({ name }) => name as string));
    const assumed = named.filter(({ name }) => !group.receivers.has(name as string)).length;
    if (assumed !== group.assumedReceivers) listener.onChange();
    group.assumedReceivers = assumed;
    group.joined = new Set(named.flatMap(({ filters }) => [...(filters?.keys() ?? [])]));
    group.filter = filterOf(group, named);
    const bursts = joins.every(({ takesBursts }) => takesBursts) ? NO_SOCKETS : 0;
    const orders = joins.reduce((all, { order }) => all | order, bursts);
    const filter = named.length < joins.length ? transitFilterOf(group) : group.filter;
    slot.overlay?.setReceiving(group.id, joins.length > 0, orders, filter);
    for (const name of group.receivers)
      if (!before.has(name)) listener.announce({ type: 'joined', ...about(group, name) });
    for (const name of before)
      if (!group.receivers.has(name)) listener.announce({ type: 'left', ...about(group, name) });
  }
}

const isSameJoin = ({ name, isAssumed, joinedAtMs, filters }: PortJoin, old: PortJoin | undefined): boolean =>
  old !== undefined &&
  name === old.name &&
  isAssumed === old.isAssumed &&
  joinedAtMs === old.joinedAtMs &&
  filters?.size === old.filters?.size &&
  (filters?.entries().every(([address, filter]) => old.filters?.get(address) === filter) ?? true);

/** The group's present filter if nothing has changed, so that the overlay has nothing to do. */
function filterOf(group: GroupEntry, joins: PortJoin[]): SubscriptionFilter {
  const joined = filterOfJoins(
    group,
    joins.flatMap(({ filters }) => [...(filters ?? [])]),
  );
  const filter = joins
    .filter(({ filters }) => !filters)
    .reduce((all, { layers }) => mergeFilters(all, layers ? { ...EVERYTHING, layers } : EVERYTHING), joined);
  return filter !== EVERYTHING && filter !== NOTHING && isDeepStrictEqual(group.filter, filter) ? group.filter : filter;
}

function filterOfJoins({ span, config, joined }: GroupEntry, filters: [Address, SourceFilter][]): SubscriptionFilter {
  if (filters.length === 0) return NOTHING;
  const sources = filters.reduce((all, [, filter]) => mergeSources(all, filter), NO_SOURCE);
  const takesIn = config.attachment?.takesIn;
  if (span.size === 1 && isAnySource(sources) && !takesIn) return EVERYTHING;
  const channels = channelsIn(
    joined.values().map((address): [number, number] => [span.channelOf(address), span.channelOf(address) + 1]),
  );
  // The gateway of a LAN makes each join there by itself.
  const runsOf = ([address, filter]: [Address, SourceFilter]): JoinedRun[] => {
    const channel = span.channelOf(address);
    return (filter.isExclude ? [undefined] : [...filter.sources]).map((source) => ({
      source,
      first: channel,
      last: channel,
    }));
  };
  return { sources, channels, joins: takesIn ? joinsIn(filters.flatMap(runsOf)) : undefined };
}

/** A port that passes packets on takes everything, which must not make a LAN's gateway join everything there. */
const transitFilterOf = ({ config, filter }: GroupEntry): SubscriptionFilter =>
  config.attachment?.takesIn ? { ...EVERYTHING, joins: joinsOf(filter) } : EVERYTHING;

/** Events place a receiver in the group of its pod's own namespace. */
function about({ config }: GroupEntry, receiver: string): { namespace: string; group: string; pod: string } {
  const [pod = receiver, foreign] = receiver.split('/').reverse();
  // A pod also leaves when its namespace's import is deleted.
  const { name } = config.imports?.find((each) => each.namespace === foreign) ?? config;
  return { namespace: foreign ?? config.namespace, group: name, pod };
}

/** Unlike the clock, it leaves out the time for which a busy node has not scheduled the agent. */
function processorMs(): number {
  const { user, system } = process.threadCpuUsage();
  return (user + system) / 1_000;
}
