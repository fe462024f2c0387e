import type { NeighborEntry } from '../../forward/neighbors.ts';
import { PATH_MTU } from '../../util/constants.ts';
import { MtuKind, type MtuNote } from '../../wire/mtu.ts';
import type { ControlContext } from './context.ts';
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

/** Decides when the direct path to one neighbour is probed for its MTU, and answers the neighbour's probes of the way back. */
export class PathMtu {
  /** The result of the last check, if there has been one. */
  foundBytes: number | undefined;
  readonly #context: ControlContext;
  readonly #entry: NeighborEntry;
  readonly #owner: MtuOwner;
  /** That of the last check, or zero while none can be made. */
  #ceilingBytes = 0;
  #isSupported = false;
  #check: { search: MtuSearch; round: Round | undefined; rounds: number; silences: number } | undefined;
  #serial: number;
  #checkedAtMs = Number.NEGATIVE_INFINITY;
  /** How many frames above the base size had been sent at the last check, and at the last `takeNeed`. */
  readonly #longFrames = { checked: 0, taken: 0 };
  #isSuspect = false;
  #heard = { serial: -1, bytes: 0, isAsked: false };

  constructor(context: ControlContext, entry: NeighborEntry, owner: MtuOwner) {
    this.#entry = entry;
    this.#context = context;
    this.#owner = owner;
    this.#serial = Math.floor(context.nowMs) & 0xffff;
  }

  get isNarrow(): boolean {
    return (this.foundBytes ?? this.#ceilingBytes) < this.#ceilingBytes;
  }

  /** Whether the neighbour knows probes and pieces. That can change either way, when its agent is replaced. */
  setSupported(isSupported: boolean): void {
    this.#isSupported = isSupported;
    this.#followCeiling();
  }

  /** Whether a frame above the base size has been sent since the last call. */
  takeNeed(): boolean {
    const { taken } = this.#longFrames;
    this.#longFrames.taken = this.#entry.long.frames;
    return this.#longFrames.taken > taken;
  }

  /**
   * A path that has narrowed loses all of the longest frames, so far fewer losses than that are no reason to probe. The neighbour's
   * count ends at an earlier probe, so the `sent` frames that it covers may be fewer than those.
   */
  handleLosses(lost: number, sent: number): void {
    const { long } = this.#entry;
    this.#isSuspect ||= this.#isInUse && lost > 0 && 2 * lost >= Math.min(long.inBand, sent);
    long.band = long.inBand = 0;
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
    this.#check ??= {
      search: new MtuSearch(this.#entry.mtuBytes, this.#ceilingBytes),
      round: undefined,
      rounds: 0,
      silences: 0,
    };
    const check = this.#check;
    const { search, round } = check;
    const { nowMs } = this.#context;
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

  get #isInUse(): boolean {
    return this.#entry.long.frames > this.#longFrames.checked;
  }

  get #isDue(): boolean {
    const pauseMs = this.#isSuspect ? PATH_MTU.suspectMs : this.#isInUse ? PATH_MTU.inUseMs : PATH_MTU.idleMs;
    return this.#context.nowMs - this.#checkedAtMs >= pauseMs;
  }

  /** The ceiling is nearly always right, so it is used until probes say otherwise. What they have said stays until they say more. */
  #followCeiling(): void {
    const ceilingBytes = this.#isSupported ? this.#owner.ceilingBytes() : 0;
    if (ceilingBytes === this.#ceilingBytes) return;
    const isNarrow = this.#entry.mtuBytes < this.#ceilingBytes;
    this.#entry.mtuBytes =
      Math.min(ceilingBytes, isNarrow ? this.#entry.mtuBytes : ceilingBytes) || Number.POSITIVE_INFINITY;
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
    this.#entry.mtuBytes = bytes;
    if (!isComplete) return false;
    if (bytes < (this.foundBytes ?? this.#ceilingBytes)) this.#owner.onNarrowed();
    this.foundBytes = bytes;
    this.#checkedAtMs = this.#context.nowMs;
    this.#check = undefined;
    this.#longFrames.checked = this.#entry.long.frames;
    this.#isSuspect = false;
    return true;
  }
}
