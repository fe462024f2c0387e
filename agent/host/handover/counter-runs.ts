import { randomUUID } from 'node:crypto';
import { type CounterSnapshot, MAX_ENDED_RUNS, type NodeCounters } from '../../../bus/counters.ts';
import type { GroupCounterTable } from '../../ports/counters/group-counters.ts';
import { type Memory, uptimeMs } from './memory.ts';

/** Counters that no operator has asked for in this long are not saved. */
const WANTED_MS = 24 * 3_600_000;

/**
 * The groups' counters of this agent, and of earlier ones that the operator has not collected. Each agent counts from zero under a
 * name of its own, so the operator can tell what it has had already, however stale a predecessor's last snapshot is.
 */
export class CounterRuns {
  readonly #table: Pick<GroupCounterTable, 'rows'>;
  readonly #run = randomUUID();
  readonly #startedAtMs = uptimeMs();
  #serial = 0;
  #ended: CounterSnapshot[] = [];
  #askedAtMs: number | undefined;

  constructor(table: Pick<GroupCounterTable, 'rows'>) {
    this.#table = table;
  }

  restore(saved: Memory['counters']): void {
    this.#askedAtMs ??= saved?.askedAtMs;
    this.#ended = saved?.runs.filter(({ rows }) => rows.length > 0).slice(-MAX_ENDED_RUNS) ?? [];
  }

  /** For the node's next agent. */
  save(): Memory['counters'] {
    const askedAtMs = this.#askedAtMs;
    if (askedAtMs === undefined || uptimeMs() - askedAtMs > WANTED_MS) return undefined;
    return { askedAtMs, runs: [...this.#ended, this.#snapshot()] };
  }

  answer(collected: string[]): NodeCounters {
    this.#askedAtMs = uptimeMs();
    this.#ended = this.#ended.filter(({ run }) => !collected.includes(run));
    return { version: 1, atMs: this.#askedAtMs, running: this.#snapshot(), ended: this.#ended };
  }

  /** For the last report, since no agent may follow. Call when nothing is counted any more. */
  final(): NodeCounters | undefined {
    const ended = this.save()?.runs;
    return ended && { version: 1, atMs: uptimeMs(), ended };
  }

  #snapshot(): CounterSnapshot {
    return { run: this.#run, startedAtMs: this.#startedAtMs, serial: ++this.#serial, rows: this.#table.rows() };
  }
}
