import { PATH_MTU } from '../../util/constants.ts';

/**
 * One check of a path's MTU, in rounds of probes (RFC 8899). It first confirms the size that is in use, and tries to raise it. If
 * the path has changed, it closes in on the new size. Every round tries the ceiling too, so chance losses must strike a dozen
 * times in a row to end it too low.
 */
export class MtuSearch {
  /** The longest probe that has arrived. */
  #provenBytes = 0;
  /** The shortest that seems not to. */
  #failedBytes: number;
  #rounds = 0;
  /** Rounds in which one byte more than the proven size has failed. */
  #strikes = 0;
  readonly #formerBytes: number;
  readonly #ceilingBytes: number;

  constructor(formerBytes: number, ceilingBytes: number) {
    this.#formerBytes = formerBytes;
    this.#ceilingBytes = ceilingBytes;
    this.#failedBytes = ceilingBytes + 1;
  }

  /** What frames should keep to: the former size, until that has failed often or a longer one has passed. */
  get bytes(): number {
    const isDisproved = this.#rounds >= 2 * PATH_MTU.maxProbes || this.isComplete;
    return isDisproved ? this.#floorBytes : Math.max(this.#formerBytes, this.#provenBytes);
  }

  get isComplete(): boolean {
    const isUnchanged =
      this.#provenBytes === this.#formerBytes && this.#rounds > 0 && this.#rounds <= PATH_MTU.maxProbes;
    return this.#provenBytes === this.#ceilingBytes || isUnchanged || this.#strikes >= PATH_MTU.maxProbes;
  }

  /** Those of the next round, longest first, since a queue that is nearly full takes only the first. */
  get sizes(): number[] {
    const [former, floor] = [this.#formerBytes, this.#floorBytes];
    const isConfirming = this.#rounds < PATH_MTU.maxProbes && this.#provenBytes <= former;
    const steps = isConfirming
      ? [former + 1]
      : [1, 2, 3].map((quarter) => floor + Math.max(Math.floor((quarter * (this.#failedBytes - floor)) / 4), 1));
    return [...new Set([this.#ceilingBytes, former, ...steps])]
      .filter((size) => size > this.#provenBytes && size <= this.#ceilingBytes)
      .sort((a, b) => b - a);
  }

  /** A late answer counts too. */
  handleArrival(bytes: number): void {
    if (bytes <= this.#provenBytes || bytes > this.#ceilingBytes) return;
    this.#provenBytes = bytes;
    this.#strikes = 0;
    if (bytes >= this.#failedBytes) this.#failedBytes = this.#ceilingBytes + 1;
  }

  /** Call when a round has been answered. One that has not says nothing of sizes. */
  conclude(sizes: number[]): void {
    const floor = this.#floorBytes;
    this.#rounds++;
    this.#failedBytes = Math.min(this.#failedBytes, ...sizes.filter((size) => size > floor));
    if (sizes.includes(floor + 1) || floor === this.#ceilingBytes) this.#strikes++;
  }

  get #floorBytes(): number {
    return Math.max(this.#provenBytes, Math.min(PATH_MTU.baseBytes, this.#ceilingBytes));
  }
}
