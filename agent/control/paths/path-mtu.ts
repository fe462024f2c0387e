import { PATH_MTU } from '../../util/constants.ts';
import { MtuKind, type MtuNote } from '../../wire/mtu.ts';
import type { Base } from './context.ts';
import { MtuSearch } from './mtu-search.ts';
import type { Prober } from './prober.ts';

export interface MtuOwner {
  /** The longest datagram that the settings allow. Zero if the path needs no probes. */
  ceilingBytes(): number;
  /** Past the queue and the meter, since a lost probe is no sign of congestion. A probe is padded, and never fragmented. */
  send(note: MtuNote): void;
  /** Frames have been lost for their size, and will no longer be. */
  onNarrowed(): void;
}

interface Round {
  serial: number;
  sizes: number[];
  isAnswered: boolean;
  retryAtMs: number;
}

/** Frames whose lengths agree but for these bits count as equally long. */
const BAND_BITS = 5;

/** Decides when the direct path to one neighbour is probed for its MTU, and answers the neighbour's probes of the way back. */
export class PathMtu {
  /** Longer datagrams must be split. Infinite toward an agent that cannot join them. */
  bytes = Number.POSITIVE_INFINITY;
  /** The result of the last check, if there has been one. */
  foundBytes: number | undefined;
  readonly #base: Base;
  readonly #owner: MtuOwner;
  /** That of the last check, or zero while none can be made. */
  #ceilingBytes = 0;
  #isSupported = false;
  #check: { search: MtuSearch; round: Round | undefined; rounds: number; silences: number } | undefined;
  #serial: number;
  #checkedAtMs = Number.NEGATIVE_INFINITY;
  /** Frames above the base size have been sent since the last check, and since `takeNeed`. */
  #isInUse = false;
  #isNeeded = false;
  #isSuspect = false;
  /** The longest frames since the neighbour last said how many it has missed. */
  #longest = { band: 0, frames: 0 };
  #heard = { serial: -1, bytes: 0, isAsked: false };

  constructor(base: Base, owner: MtuOwner) {
    this.#base = base;
    this.#owner = owner;
    this.#serial = Math.floor(base.nowMs) & 0xffff;
  }

  get isNarrow(): boolean {
    return (this.foundBytes ?? this.#ceilingBytes) < this.#ceilingBytes;
  }

  /** Whether the neighbour knows probes and pieces. That can change either way, when its agent is replaced. */
  setSupported(isSupported: boolean): void {
    this.#isSupported = isSupported;
    this.#followCeiling();
  }

  /** Call for each frame above the base size. */
  noteSent(length: number): void {
    const longest = this.#longest;
    const band = Math.min(length, this.bytes) >> BAND_BITS;
    this.#isInUse = this.#isNeeded = true;
    if (band < longest.band) return;
    longest.frames = band === longest.band ? longest.frames + 1 : 1;
    longest.band = band;
  }

  /** Whether such a frame has been sent since the last call. */
  takeNeed(): boolean {
    const isNeeded = this.#isNeeded;
    this.#isNeeded = false;
    return isNeeded;
  }

  /**
   * A path that has narrowed loses all of the longest frames, so far fewer losses than that are no reason to probe. The neighbour's
   * count ends at an earlier probe, so the `sent` frames that it covers may be fewer than those.
   */
  handleLosses(lost: number, sent: number): void {
    this.#isSuspect ||= this.#isInUse && lost > 0 && 2 * lost >= Math.min(this.#longest.frames, sent);
    this.#longest.band = this.#longest.frames = 0;
  }

  /** `length` is that of the datagram. */
  handleNote({ kind, serial, bytes }: MtuNote, length: number): void {
    if (kind === MtuKind.answer) return this.#handleAnswer(serial, bytes);
    if (kind !== MtuKind.probe && kind !== MtuKind.query) return;
    if (serial !== this.#heard.serial) this.#heard = { serial, bytes: 0, isAsked: false };
    const heard = this.#heard;
    if (kind === MtuKind.query) heard.isAsked = true;
    else if (bytes === length) heard.bytes = Math.max(heard.bytes, bytes);
    // A probe that the query has overtaken gets an answer of its own.
    if (heard.isAsked) this.#owner.send({ kind: MtuKind.answer, serial, bytes: heard.bytes });
  }

  handleTick(prober: Prober): void {
    this.#followCeiling();
    if (this.#ceilingBytes === 0 || !(this.#check || this.#isDue) || prober.isOut) return;
    this.#check ??= { search: new MtuSearch(this.bytes, this.#ceilingBytes), round: undefined, rounds: 0, silences: 0 };
    const check = this.#check;
    const { search, round } = check;
    const { nowMs } = this.#base;
    if (round && !round.isAnswered && nowMs < round.retryAtMs) return;
    if (round?.isAnswered) search.conclude(round.sizes);
    check.silences = round && !round.isAnswered ? check.silences + 1 : 0;
    if (this.#adopt(search)) return;

    const { sizes } = search;
    const serial = (this.#serial + 1) & 0xffff;
    const patienceMs = Math.min(prober.timeoutMs * 2 ** Math.max(check.silences - 2, 0), PATH_MTU.inUseMs);
    this.#serial = serial;
    check.rounds++;
    check.round = { serial, sizes, isAnswered: false, retryAtMs: nowMs + patienceMs };
    for (const bytes of sizes) this.#owner.send({ kind: MtuKind.probe, serial, bytes });
    this.#owner.send({ kind: MtuKind.query, serial, bytes: 0 });
  }

  get #isDue(): boolean {
    const pauseMs = this.#isSuspect ? PATH_MTU.suspectMs : this.#isInUse ? PATH_MTU.inUseMs : PATH_MTU.idleMs;
    return this.#base.nowMs - this.#checkedAtMs >= pauseMs;
  }

  /** The ceiling is nearly always right, so it is used until probes say otherwise. What they have said stays until they say more. */
  #followCeiling(): void {
    const ceilingBytes = this.#isSupported ? this.#owner.ceilingBytes() : 0;
    if (ceilingBytes === this.#ceilingBytes) return;
    const isNarrow = this.bytes < this.#ceilingBytes;
    this.bytes = Math.min(ceilingBytes, isNarrow ? this.bytes : ceilingBytes) || Number.POSITIVE_INFINITY;
    this.#ceilingBytes = ceilingBytes;
    this.#checkedAtMs = Number.NEGATIVE_INFINITY;
    this.#check = this.foundBytes = undefined;
  }

  #handleAnswer(serial: number, bytes: number): void {
    const check = this.#check;
    if (!check?.round || ((this.#serial - serial) & 0xffff) >= check.rounds) return;
    check.round.isAnswered ||= serial === check.round.serial;
    check.search.handleArrival(bytes);
    this.#adopt(check.search);
  }

  /** Returns whether the check has ended. */
  #adopt({ bytes, isComplete }: MtuSearch): boolean {
    this.bytes = bytes;
    if (!isComplete) return false;
    if (bytes < (this.foundBytes ?? this.#ceilingBytes)) this.#owner.onNarrowed();
    this.foundBytes = bytes;
    this.#checkedAtMs = this.#base.nowMs;
    this.#check = undefined;
    this.#isInUse = this.#isSuspect = false;
    return true;
  }
}
