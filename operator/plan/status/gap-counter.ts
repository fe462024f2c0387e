import { RECENT_GAP_MS, REPORT_TIMEOUT_MS } from '../../../bus/report.ts';
import type { MemberReport, StoredGaps } from '../situation.ts';

/**
 * Adds up one group's gaps from its agents' counters, which may start again from zero. Where a restart leaves it unclear whether a gap has
 * been counted, it is taken to have been.
 */
export class GapCounter {
  #total = 0;
  /** Gaps that an earlier leader has counted, on nodes that are not known yet. Status has no room for a count of each node. */
  #unclaimed = 0;
  /** Gaps that another leader has stored before their reports have come here. */
  #ahead = { gaps: 0, untilMs: 0 };
  readonly #counts = new Map<string, number>();
  readonly #roseAtMs = new Map<string, number>();

  /** What a later operator needs to count on. */
  get stored(): StoredGaps {
    const gapsAtAgents = this.#counts.values().reduce((sum, count) => sum + count, this.#unclaimed + this.#ahead.gaps);
    // An agent may claim any number, and status must stay valid.
    const gaps = Math.min(this.#total, Number.MAX_SAFE_INTEGER);
    return gaps > 0 ? { gaps, ...(gapsAtAgents < gaps && { gapsAtAgents }) } : {};
  }

  /** Takes over what status says, if that is ahead. */
  adopt({ gaps = 0, gapsAtAgents = gaps }: StoredGaps, nowMs: number): void {
    if (nowMs >= this.#ahead.untilMs) {
      this.#unclaimed += this.#ahead.gaps;
      this.#ahead.gaps = 0;
    }
    if (gaps <= this.#total) return;
    if (this.#counts.size === 0) this.#unclaimed = gapsAtAgents;
    else this.#ahead = { gaps: this.#ahead.gaps + gaps - this.#total, untilMs: nowMs + REPORT_TIMEOUT_MS };
    this.#total = gaps;
  }

  count({ node, report: { gaps, place, hasRecentGap } }: MemberReport, nowMs: number): void {
    // Off the tree, an agent of the release 9a909bb gives no count, and a later one may not have read its predecessor's yet.
    if (!gaps && !place) return;
    const [count, last] = [Math.max(gaps ?? place?.gaps ?? 0, 0), this.#counts.get(node)];
    if (!place && count < (last ?? 0)) return;
    this.#counts.set(node, count);
    if (last === undefined) {
      const known = Math.min(count, this.#unclaimed);
      this.#unclaimed -= known;
      return this.#add(count - known);
    }
    // An agent of that release starts from zero. A later one may go on from a count that its predecessor saved some time before it crashed.
    const afterRestart = gaps === undefined ? count : Math.min(count, Number(hasRecentGap ?? false));
    const added = count >= last ? count - last : afterRestart;
    this.#add(added);
    if (added > 0 && gaps === undefined) this.#roseAtMs.set(node, nowMs);
  }

  #add(gaps: number): void {
    const known = Math.min(gaps, this.#ahead.gaps);
    this.#ahead.gaps -= known;
    this.#total += gaps - known;
  }

  /** For agents that do not say so themselves. */
  nodesWithRecentGaps(nowMs: number): string[] {
    for (const [node, atMs] of this.#roseAtMs) if (nowMs - atMs >= RECENT_GAP_MS) this.#roseAtMs.delete(node);
    return [...this.#roseAtMs.keys()];
  }

  /** A node that is only silent may come back with its count. */
  keepOnly(nodes: { has(node: string): boolean }): void {
    for (const node of this.#counts.keys()) if (!nodes.has(node)) this.#counts.delete(node);
  }
}
