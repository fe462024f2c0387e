/** This folder collects each group's counters from the agents: as totals for `--group-metrics`, and as rates for `top`. */

import { randomUUID } from 'node:crypto';
import type { Bus } from '../../bus/bus.ts';
import type { NodeCounters } from '../../bus/counters.ts';
import { REPORT_TIMEOUT_MS } from '../../bus/report.ts';
import { ANY, subjects } from '../../bus/subjects.ts';
import type { Logger } from '../../runtime/log.ts';
import type { Catalog } from '../plan/catalog.ts';
import type { Situation } from '../plan/situation.ts';
import { Baselines } from './baselines.ts';
import { GroupSeries } from './series.ts';

export const COLLECT_MS = 2_000;

/** What it needs of the controller. */
export interface CollectorHost {
  readonly bus: Bus;
  readonly clock: { nowMs(): number };
  readonly isLeader: boolean;
  situation(): Situation;
}

interface AgentPoll {
  dueAtMs: number;
  answeredAtMs: number;
  /** The ended runs in its last answer. */
  collected: string[];
}

/**
 * Adds up the agents' counters. The leader asks, and all replicas hear the answers and move their baselines, but only the one that has
 * asked adds to its totals. So each count is in one replica's series, and a new leader goes on where the last one stopped.
 */
export class CounterCollector {
  readonly #host: CollectorHost;
  readonly #log: Logger;
  readonly #id = randomUUID();
  readonly #series: GroupSeries;
  readonly #polls = new Map<string, AgentPoll>();
  #baselines: Baselines;
  #catalog: Catalog | undefined;
  /** Another replica may have asked since this one last got an answer of its own. */
  #hasFollowed = false;

  constructor(host: CollectorHost, maxSeries: number, log: Logger) {
    this.#host = host;
    this.#log = log;
    this.#series = new GroupSeries(maxSeries);
    this.#baselines = new Baselines(host.clock.nowMs());
  }

  /** With the groups of the present plan. */
  get series(): GroupSeries {
    if (this.#host.situation().plan.catalog !== this.#catalog) this.#followPlan();
    return this.#series;
  }

  /** Agents that report, and have not given their counters lately. */
  get silentAgents(): number {
    const nowMs = this.#host.clock.nowMs();
    return [...this.#polls.values()].filter(({ answeredAtMs }) => nowMs - answeredAtMs > REPORT_TIMEOUT_MS).length;
  }

  start(): void {
    this.#host.bus.subscribe(subjects.counters(ANY).answers, (answer) => {
      const isOwn = answer.askedBy === this.#id;
      this.#hasFollowed = !isOwn;
      this.#take(answer.node, answer, isOwn);
    });
  }

  /** What a follower has not heard while it was away, the leader has counted. */
  handleConnect(): void {
    if (this.#hasFollowed || !this.#host.isLeader) this.#baselines = new Baselines(this.#host.clock.nowMs());
  }

  /** Call for each report. The last one of an agent has its counters. */
  handleReport(node: string, final: NodeCounters | undefined): void {
    const nowMs = this.#host.clock.nowMs();
    const poll = this.#polls.get(node) ?? { dueAtMs: nowMs, answeredAtMs: nowMs, collected: [] };
    this.#polls.set(node, poll);
    if (final) this.#take(node, final, this.#host.isLeader);
    else this.#askIfDue(node, poll);
  }

  handleTick(): void {
    const { plan, reports } = this.#host.situation();
    this.#hasFollowed ||= !this.#host.isLeader;
    this.#followPlan();
    this.#baselines.keepOnly(plan.mesh.nodes, this.#host.clock.nowMs());
    for (const [node, poll] of this.#polls) {
      if (reports.has(node)) this.#askIfDue(node, poll);
      else this.#polls.delete(node);
    }
  }

  #askIfDue(node: string, poll: AgentPoll): void {
    const { bus, clock, isLeader } = this.#host;
    if (!isLeader || clock.nowMs() < poll.dueAtMs) return;
    poll.dueAtMs = clock.nowMs() + COLLECT_MS;
    const service = subjects.counters(node);
    bus.publish(service, { version: 1, askedBy: this.#id, collected: poll.collected }, service.answers.subject);
  }

  #take(node: string, counters: NodeCounters, isOwn: boolean): void {
    const nowMs = this.#host.clock.nowMs();
    const poll = this.#polls.get(node);
    if (poll) Object.assign(poll, { answeredAtMs: nowMs, collected: counters.ended.map(({ run }) => run) });
    const increases = this.#baselines.advance(node, counters, nowMs);
    const { series } = this;
    if (isOwn) for (const row of increases) series.add(row);
  }

  #followPlan(): void {
    const { plan } = this.#host.situation();
    const wasWhole = this.#series.omitted === 0;
    this.#catalog = plan.catalog;
    this.#series.follow(plan, this.#host.clock.nowMs());
    const { omitted } = this.#series;
    if (wasWhole && omitted > 0)
      this.#log.warn({ omitted }, 'some groups have no metrics; raise --group-metrics-max-series');
  }
}
