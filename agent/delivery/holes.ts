import { MAX_HOLES, MAX_NAK_RANGES, MAX_NAK_RETRY_MS } from '../util/constants.ts';
import type { Range } from '../wire/messages.ts';

interface Hole extends Range {
  noticedAtMs: number;
  askAtMs: number;
  tries: number;
}

/** The runs of frames that a stream lacks, in order, and when to ask for each. */
export class Holes {
  #holes: Hole[] = [];

  get size(): number {
    return this.#holes.length;
  }

  get nextAskAtMs(): number {
    return this.#holes.reduce((soonest, { askAtMs }) => Math.min(soonest, askAtMs), Number.POSITIVE_INFINITY);
  }

  get oldestAtMs(): number {
    return this.#holes.reduce((oldest, { noticedAtMs }) => Math.min(oldest, noticedAtMs), Number.POSITIVE_INFINITY);
  }

  has(sequence: number): boolean {
    return this.#holes.some(({ from, to }) => sequence >= from && sequence < to);
  }

  get isFull(): boolean {
    return this.#holes.length >= MAX_HOLES;
  }

  /** Adds whatever of the range is no hole yet, until there is no room. */
  add(from: number, to: number, nowMs: number): void {
    let index = this.#holes.findLastIndex((hole) => hole.to <= from) + 1;
    for (let start = from; start < to && !this.isFull; index++) {
      const next = this.#holes[index];
      const end = Math.min(next?.from ?? to, to);
      if (end <= start) start = (next as Hole).to;
      else {
        this.#holes.splice(index, 0, { from: start, to: end, noticedAtMs: nowMs, askAtMs: nowMs, tries: 0 });
        start = end;
      }
    }
  }

  /** Repairs come in order, so the rest of a run is on its way, and any of it that they have passed over is lost again. */
  fill(sequence: number, nowMs: number, retryMs: number): void {
    const index = this.#holes.findIndex(({ to }) => sequence < to);
    const hole = this.#holes[index];
    if (!hole || sequence < hole.from) return;
    const before = { ...hole, to: sequence, askAtMs: nowMs, tries: 0 };
    const after = { ...hole, from: sequence + 1, askAtMs: nowMs + retryMs, tries: 1 };
    this.#holes.splice(index, 1, ...[before, after].filter(({ from, to }) => from < to));
  }

  forgetBelow(sequence: number): void {
    const [first] = this.#holes;
    if (!first || first.from >= sequence) return;
    this.#holes = this.#holes.filter(({ to }) => to > sequence);
    if (this.#holes[0]) this.#holes[0].from = Math.max(this.#holes[0].from, sequence);
  }

  /** The end of the last run that was noticed by then, or zero. */
  overdueUpTo(byMs: number): number {
    return this.#holes.findLast(({ noticedAtMs }) => noticedAtMs <= byMs)?.to ?? 0;
  }

  askAgain(nowMs: number): void {
    for (const hole of this.#holes) Object.assign(hole, { askAtMs: nowMs, tries: 0 });
  }

  /** The runs to ask for now. Each is then due again later, and ever more rarely. */
  takeDue(nowMs: number, retryMs: number): Range[] {
    const due = this.#holes.filter(({ askAtMs }) => askAtMs <= nowMs).slice(0, MAX_NAK_RANGES);
    for (const hole of due)
      hole.askAtMs = nowMs + Math.max(Math.min(retryMs * 1.5 ** hole.tries++, MAX_NAK_RETRY_MS), retryMs);
    return due.map(({ from, to }) => ({ from, to }));
  }
}
