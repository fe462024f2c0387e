import { type NodeReport, REPORT_INTERVAL_MS } from '../../../bus/report.ts';
import { HARMFUL_DROPS } from './losses.ts';

/** One burst can show in two reports, so drops last once a counter has risen in three, over this long. */
const LASTING = { rises: 3, ms: 5_000 };
/** They have ended when two reports in a row have shown none. */
const PAUSE_MS = 2.5 * REPORT_INTERVAL_MS;

interface Run {
  rises: number;
  firstAtMs: number;
  lastAtMs: number;
}

const lastingIn = (runs: Map<string, Run> | undefined): string[] =>
  [...(runs ?? [])]
    .filter(([, { rises, firstAtMs, lastAtMs }]) => rises >= LASTING.rises && lastAtMs - firstAtMs >= LASTING.ms)
    .map(([reason]) => reason);

/** Tells from the counters in a node's reports which of its harmful drops go on and on. */
export class DropTrends {
  readonly #runs = new Map<string, Map<string, Run>>();

  /** Undefined if there are none. */
  lastingOn(node: string): string[] | undefined {
    const runs = this.#runs.get(node);
    const reasons = runs && lastingIn(runs);
    return reasons?.length ? reasons : undefined;
  }

  /** Returns whether the node's lasting drops have changed. */
  handleReport({ node, drops }: NodeReport, previous: NodeReport | undefined, nowMs: number): boolean {
    const runs = this.#runs.get(node) ?? new Map<string, Run>();
    const before = String(lastingIn(runs));
    for (const reason of HARMFUL_DROPS.keys()) {
      if (nowMs - (runs.get(reason)?.lastAtMs ?? nowMs) > PAUSE_MS) runs.delete(reason);
      if (!previous || (drops[reason] ?? 0) <= (previous.drops[reason] ?? 0)) continue;
      const { rises = 0, firstAtMs = nowMs } = runs.get(reason) ?? {};
      runs.set(reason, { rises: rises + 1, firstAtMs, lastAtMs: nowMs });
    }
    if (runs.size > 0) this.#runs.set(node, runs);
    else this.#runs.delete(node);
    return String(lastingIn(runs)) !== before;
  }

  forget(node: string): void {
    this.#runs.delete(node);
  }
}
