import { MAX_MISSING_RANGES, MAX_NAK_RANGES, MAX_NAK_RETRY_MS } from '../util/constants.ts';
import type { Range } from '../wire/messages.ts';

interface MissingRange extends Range {
  noticedAtMs: number;
  askAtMs: number;
  tries: number;
}

/** The runs of frames that a stream lacks, in order, and when to ask for each. */
export class MissingRanges {
  #missing: MissingRange[] = [];

  get size(): number {
    return this.#missing.length;
  }

  get frames(): number {
    return this.#missing.reduce((sum, { from, to }) => sum + to - from, 0);
  }

  get nextAskAtMs(): number {
    return this.#missing.reduce((soonest, { askAtMs }) => Math.min(soonest, askAtMs), Number.POSITIVE_INFINITY);
  }

  get oldestAtMs(): number {
    return this.#missing.reduce((oldest, { noticedAtMs }) => Math.min(oldest, noticedAtMs), Number.POSITIVE_INFINITY);
  }

  has(sequence: number): boolean {
    return this.#missing.some(({ from, to }) => sequence >= from && sequence < to);
  }

  get isFull(): boolean {
    return this.#missing.length >= MAX_MISSING_RANGES;
  }

  /** Adds whatever of the range is not listed yet, until there is no room. */
  add(from: number, to: number, nowMs: number): void {
    let index = this.#missing.findLastIndex((range) => range.to <= from) + 1;
    for (let start = from; start < to && !this.isFull; index++) {
      const next = this.#missing[index];
      const end = Math.min(next?.from ?? to, to);
      if (end <= start) start = (next as MissingRange).to;
      else {
        this.#missing.splice(index, 0, { from: start, to: end, noticedAtMs: nowMs, askAtMs: nowMs, tries: 0 });
        start = end;
      }
    }
  }

  /** Repairs come in order, so the rest of a run is on its way, and any of it that they have passed over is lost again. */
  fill(sequence: number, nowMs: number, retryMs: number): void {
    const index = this.#missing.findIndex(({ to }) => sequence < to);
    const range = this.#missing[index];
    if (!range || sequence < range.from) return;
    const before = { ...range, to: sequence, askAtMs: nowMs, tries: 0 };
    const after = { ...range, from: sequence + 1, askAtMs: nowMs + retryMs, tries: 1 };
    this.#missing.splice(index, 1, ...[before, after].filter(({ from, to }) => from < to));
  }

  forgetBelow(sequence: number): void {
    const [first] = this.#missing;
    if (!first || first.from >= sequence) return;
    this.#missing = this.#missing.filter(({ to }) => to > sequence);
    if (this.#missing[0]) this.#missing[0].from = Math.max(this.#missing[0].from, sequence);
  }

  /** The end of the last run that was noticed by then, or zero. */
  overdueUpTo(byMs: number): number {
    return this.#missing.findLast(({ noticedAtMs }) => noticedAtMs <= byMs)?.to ?? 0;
  }

  askAgain(nowMs: number): void {
    for (const range of this.#missing) Object.assign(range, { askAtMs: nowMs, tries: 0 });
  }

  /** The runs to ask for now. Each is then due again later, and ever more rarely. */
  takeDue(nowMs: number, retryMs: number): Range[] {
    const due = this.#missing.filter(({ askAtMs }) => askAtMs <= nowMs).slice(0, MAX_NAK_RANGES);
    for (const range of due)
      range.askAtMs = nowMs + Math.max(Math.min(retryMs * 1.5 ** range.tries++, MAX_NAK_RETRY_MS), retryMs);
    return due.map(({ from, to }) => ({ from, to }));
  }
}
