import type { Bus } from '../../bus/bus.ts';
import { type GroupConfig, groupsOf } from '../../bus/config.ts';
import { addRates, busiestFirst, noRates, RATE_WINDOW_MS, type RatesReply, type TopView } from '../../bus/counters.ts';
import { subjects } from '../../bus/subjects.ts';
import type { Scope } from '../../bus/view.ts';
import { compareText, keyOf } from '../plan/inputs/objects.ts';
import type { Situation } from '../plan/situation.ts';
import { isInScope } from '../plan/status/view.ts';

const TIMEOUT_MS = RATE_WINDOW_MS + 2_000;

/** Answers the query `top`: the nodes that serve the groups measure for a second, and their rates are added up. */
export class Top {
  readonly #bus: Bus;
  readonly #situation: () => Situation;
  /** By node and namespace. Questions that come meanwhile share a measurement, so no number of them can burden an agent. */
  readonly #measuring = new Map<string, Promise<RatesReply | undefined>>();

  constructor(bus: Bus, situation: () => Situation) {
    this.#bus = bus;
    this.#situation = situation;
  }

  async answer(scope: Scope): Promise<TopView> {
    const { plan } = this.#situation();
    const groups = new Map<string, TopView['groups'][number]>();
    for (const [key, { object }] of plan.catalog.groups) {
      const { namespace = '', name } = object.metadata;
      if (isInScope(scope, object.metadata)) groups.set(key, { namespace, name, ...noRates(), pods: [] });
    }
    const nodes = this.#nodesServing(groups, scope.namespace);
    const replies = await Promise.all(nodes.map((node) => this.#ask(node, scope.namespace)));

    const view: TopView = { version: 1, groups: [], omittedPods: 0, unanswered: [] };
    for (const [index, reply] of replies.entries()) {
      const node = nodes[index] as string;
      if (typeof reply === 'string') {
        view.unanswered.push({ node, cause: reply });
        continue;
      }
      view.omittedPods += reply.omittedPods;
      for (const rates of reply.groups) {
        const group = groups.get(keyOf(rates));
        if (group) addRates(group, rates);
        for (const pod of rates.pods) group?.pods.push({ ...pod, node });
      }
    }
    view.groups = [...groups.values()].sort(busiestFirst);
    for (const { pods } of view.groups) pods.sort((a, b) => busiestFirst(a, b) || compareText(a.name, b.name));
    return view;
  }

  /** A namespace learns of no node but those of its pods and of its trees. */
  #nodesServing(groups: ReadonlyMap<string, unknown>, namespace: string | undefined): string[] {
    const { plan, reports } = this.#situation();
    const isWanted = (group: GroupConfig): boolean =>
      [group, ...(group.imports ?? [])].some((name) => groups.has(keyOf(name)));
    const concerned = [...plan.nodes].filter(([node, { config, namespaces }]) => {
      const served = groupsOf(config.assignment);
      if (namespace === undefined || namespaces.has(namespace)) return served.some(isWanted);
      const trees = new Set(reports.get(node)?.groups.flatMap(({ id, place }) => (place ? id : [])));
      return served.some((group) => trees.has(group.id) && isWanted(group));
    });
    return concerned.map(([node]) => node).sort();
  }

  /** Gives the cause in place of a reply. An agent's own words could name another namespace's groups, so they are not passed on. */
  async #ask(node: string, namespace: string | undefined): Promise<RatesReply | string> {
    const { natsConnected, reports } = this.#situation();
    if (!natsConnected) return 'the operator cannot reach NATS';
    if (!reports.has(node)) return 'its agent is not reporting';
    const key = JSON.stringify([node, namespace]);
    const measuring =
      this.#measuring.get(key) ??
      this.#bus
        .request(subjects.rates(node), { version: 1, namespace }, TIMEOUT_MS)
        .finally(() => this.#measuring.delete(key));
    this.#measuring.set(key, measuring);
    return (await measuring) ?? 'its agent does not answer, or is of an earlier release';
  }
}
