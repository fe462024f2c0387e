/** This folder holds what all kinds of port share: the group table, rights, membership, and the reports of a group's losses. */

import { isDeepStrictEqual } from 'node:util';
import type { GroupConfig } from '../../../bus/config.ts';
import { Classifier } from '../../forward/classifier.ts';
import type { DropReason } from '../../forward/counters.ts';
import { NOTHING, type SubscriptionFilter } from '../../forward/filter/filter.ts';
import type { GroupIndex, LocalGroup } from '../../forward/ports.ts';
import { RunMap } from '../../util/collections.ts';
import type { Recurrence } from '../../util/recurrence.ts';
import { type Address, Prefixes, Span } from '../../wire/ip/address.ts';

/** An entry of the local group table, with what only the ports and reports read. */
export interface GroupEntry extends LocalGroup {
  config: GroupConfig;
  /** The names of its receivers here, and what they want. */
  receivers: ReadonlySet<string>;
  filter: SubscriptionFilter;
  /** How many more ports get it without a join. */
  assumedReceivers: number;
  /** By name, when each sender last lost a run that it sent with UDP_SEGMENT. */
  readonly lostRunAtMs: Map<string, number>;
  /** By reason, when packets of its senders here were dropped. */
  readonly drops: Map<DropReason, Recurrence>;
  /** Set while the kernel path follows `outputs`. */
  onOutputs: (() => void) | undefined;
  /** Gaps in its guaranteed layers. */
  readonly gaps: { count: number; lastAtMs: number };
}

/** Groups by address. It is replaced as a whole, so a pod that has gone keeps the index that it had. */
export interface GroupList extends GroupIndex<GroupEntry> {
  readonly spans: Span[];
  /** Those that pods get without a join. */
  readonly flooded: GroupEntry[];
}

/** A namespace's own and imported groups. */
export interface NamespaceGroups extends GroupList {
  readonly named: ReadonlyMap<string, GroupEntry>;
}

/** Of groups with equal addresses, the first has them. */
export function listGroups(all: GroupEntry[]): GroupList {
  const single = new Map<Address, GroupEntry>();
  for (const group of all)
    if (group.span.size === 1 && !single.has(group.span.first)) single.set(group.span.first, group);
  const ranges = all.filter(({ span }) => span.size > 1).sort((a, b) => a.span.size - b.span.size);
  const spans = all.map(({ span }) => span);
  return { single, ranges, spans, flooded: [...single.values().filter(({ span }) => span.isFlooded)] };
}

export const isSameList = <Item>(a: readonly Item[], b: readonly Item[]): boolean =>
  a === b || (a.length === b.length && a.every((item, index) => item === b[index]));

const NO_GROUPS: NamespaceGroups = { ...listGroups([]), named: new Map() };

export const namesOf = (config: GroupConfig): { namespace: string; name: string }[] => [
  config,
  ...(config.imports ?? []),
];

const differ = (a: GroupConfig, b: GroupConfig, ...fields: (keyof GroupConfig)[]): boolean =>
  fields.some((field) => !isDeepStrictEqual(a[field], b[field]));

const classifierOf = (config: GroupConfig): Classifier | undefined =>
  config.ports || config.layers.length > 0 ? new Classifier(config) : undefined;

const foreignSourcesOf = ({ foreignAddresses }: GroupConfig): Prefixes | undefined =>
  foreignAddresses && new Prefixes(foreignAddresses);

const newGroup = (config: GroupConfig): GroupEntry => ({
  id: config.id,
  config,
  span: new Span(config.address, config.ports),
  isReliable: config.delivery === 'Reliable',
  classifier: classifierOf(config),
  noticePort: config.noticePort,
  foreignSources: foreignSourcesOf(config),
  lanMerger: undefined,
  outputs: new Set(),
  joined: new Set(),
  receivers: new Set(),
  filter: NOTHING,
  assumedReceivers: 0,
  onOutputs: undefined,
  sentAtMs: new Map(),
  lostRunAtMs: new Map(),
  drops: new Map(),
  gaps: { count: 0, lastAtMs: Number.NEGATIVE_INFINITY },
});

/** Writes the local group table. Of each config it touches only the groups that differ, and their namespaces. */
export class GroupTable {
  readonly byId = new RunMap<GroupEntry>();
  /** In the config's order. It is replaced when any of them changes. */
  all: GroupEntry[] = [];
  spans: Span[] = [];
  #configs: GroupConfig[] = [];
  readonly #namespaces = new Map<string, NamespaceGroups>();
  readonly #staleNamespaces = new Set<string>();

  get reliable(): GroupEntry[] {
    return this.all.filter(({ isReliable }) => isReliable);
  }

  of(namespace: string): NamespaceGroups {
    return this.#namespaces.get(namespace) ?? NO_GROUPS;
  }

  /** Calls `onChange` for each group that is added, changed or removed. */
  configure(configs: GroupConfig[], onChange: (group: GroupEntry) => void): void {
    if (isSameList(configs, this.#configs)) return;
    const all = configs.map((config) => {
      const known = this.byId.get(config.id);
      if (known?.config === config) return known;
      const group = known ? this.#change(known, config) : this.#add(config);
      onChange(group);
      return group;
    });
    const listed = new Set(all);
    for (const group of this.byId.values()) {
      if (listed.has(group)) continue;
      this.byId.delete(group.id);
      this.#invalidate(group.config);
      onChange(group);
    }
    // The order decides between groups with equal addresses.
    const kept = this.all.filter((group) => listed.has(group));
    const inOrder = all.reduce((count, group) => count + Number(group === kept[count]), 0);
    if (inOrder < kept.length) for (const config of configs) this.#invalidate(config);
    this.all = all;
    this.#configs = configs;
    if (this.#staleNamespaces.size > 0) this.#reindex();
  }

  #add(config: GroupConfig): GroupEntry {
    const group = newGroup(config);
    this.byId.set(group.id, group);
    this.#invalidate(config);
    return group;
  }

  #change(group: GroupEntry, config: GroupConfig): GroupEntry {
    const old = group.config;
    const hasMoved = differ(old, config, 'address') || (group.span.broadcastPorts && differ(old, config, 'ports'));
    if (hasMoved) group.span = new Span(config.address, config.ports);
    if (differ(old, config, 'foreignAddresses')) group.foreignSources = foreignSourcesOf(config);
    if (differ(old, config, 'ports', 'layers')) group.classifier = classifierOf(config);
    if (hasMoved || differ(old, config, 'namespace', 'name', 'imports', 'delivery'))
      for (const each of [old, config]) this.#invalidate(each);
    return Object.assign(group, { config, isReliable: config.delivery === 'Reliable', noticePort: config.noticePort });
  }

  #invalidate(config: GroupConfig): void {
    for (const { namespace } of namesOf(config)) this.#staleNamespaces.add(namespace);
  }

  #reindex(): void {
    const fresh = new Map(
      this.#staleNamespaces.values().map((namespace) => [namespace, new Map<string, GroupEntry>()]),
    );
    for (const group of this.all)
      for (const { namespace, name } of namesOf(group.config)) fresh.get(namespace)?.set(name, group);
    for (const [namespace, named] of fresh) {
      if (named.size === 0) this.#namespaces.delete(namespace);
      else this.#namespaces.set(namespace, { ...listGroups([...named.values()]), named });
    }
    this.spans = this.all.map(({ span }) => span);
    this.#staleNamespaces.clear();
  }
}
