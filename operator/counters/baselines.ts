import type { CounterSnapshot, NodeCounters } from '../../bus/counters.ts';

/** A node has two agents during a handover. Others are left over from agents that were killed and had no successor to speak for them. */
const MAX_OPEN_RUNS = 4;
const MAX_CLOSED_RUNS = 64;
/** How long a node that has left the fleet is remembered. */
const MEMORY_MS = 3_600_000;

export type CounterRow = CounterSnapshot['rows'][number];

interface NodeRuns {
  heardAtMs: number;
  readonly open: Map<string, { serial: number; rows: Map<number, CounterRow['counts']> }>;
  /** Runs that have ended, and of which all that will ever be known has been seen. */
  readonly closed: Set<string>;
}

/** Remembers the last snapshot of each agent's counters, and so turns snapshots into increases. */
export class Baselines {
  readonly #nodes = new Map<string, NodeRuns>();
  /** An unknown run that began since then is new. Of an older one, some may have been counted, so its first snapshot is only a baseline. */
  #horizonMs: number;

  constructor(nowMs: number) {
    this.#horizonMs = nowMs;
  }

  /** Returns the rows with what they have gained since they were last seen. */
  advance(node: string, { atMs, running, ended }: NodeCounters, nowMs: number): CounterRow[] {
    const runs = this.#nodes.get(node) ?? { heardAtMs: nowMs, open: new Map(), closed: new Set() };
    runs.heardAtMs = nowMs;
    this.#nodes.set(node, runs);
    const increases = [...ended, ...(running ? [running] : [])].flatMap((snapshot) =>
      advanceRun(runs, snapshot, nowMs - (atMs - snapshot.startedAtMs) >= this.#horizonMs),
    );
    const surplus = [...runs.open.keys()].slice(0, -MAX_OPEN_RUNS);
    for (const run of [...ended.map((snapshot) => snapshot.run), ...surplus]) {
      runs.open.delete(run);
      runs.closed.add(run);
    }
    for (const run of [...runs.closed].slice(0, -MAX_CLOSED_RUNS)) runs.closed.delete(run);
    return increases;
  }

  /** A node that is only silent may come back with its counts. */
  keepOnly(nodes: { has(node: string): boolean }, nowMs: number): void {
    for (const [node, { heardAtMs }] of this.#nodes) {
      if (nowMs - heardAtMs < MEMORY_MS || nodes.has(node)) continue;
      this.#nodes.delete(node);
      this.#horizonMs = Math.max(this.#horizonMs, heardAtMs + 1);
    }
  }
}

function advanceRun({ open, closed }: NodeRuns, { run, serial, rows }: CounterSnapshot, isNew: boolean): CounterRow[] {
  const last = open.get(run);
  if (closed.has(run) || (last && serial <= last.serial)) return [];
  open.delete(run);
  open.set(run, { serial, rows: new Map(rows.map(({ row, counts }) => [row, counts])) });
  if (!last && !isNew) return [];
  return rows.map((row) => {
    const before = last?.rows.get(row.row);
    const gains = Object.entries(row.counts).map(([name, count]) => [name, count - (before?.[name] ?? 0)] as const);
    return { ...row, counts: Object.fromEntries(gains.filter(([, gain]) => gain > 0)) };
  });
}
