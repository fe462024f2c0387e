import { LAN_FRAGMENTS } from '../../util/constants.ts';
import { ReassemblyTable } from '../../util/reassembly.ts';
import { datagramOf, datagramsIn, fragmentOffset, headerLength, isIpv6 } from '../../wire/ip/ip.ts';
import { FRAGMENT_HEADER_BYTES, layoutOf } from '../../wire/ip/ipv6.ts';

interface Train {
  /** By offset. */
  readonly fragments: Map<number, Buffer>;
  bytes: number;
  /** Known once the last fragment has come. */
  totalBytes: number | undefined;
}

const BOOKKEEPING_BYTES = 256;

const payloadBytesOf = (fragment: Buffer): number =>
  fragment.length -
  (isIpv6(fragment, 0) ? layoutOf(fragment, 0).fragmentAt + FRAGMENT_HEADER_BYTES : headerLength(fragment, 0));

/**
 * Holds a datagram's fragments until all have come, so that they leave in a row. Under one rewritten source, those of different senders
 * must not mix: their identifications may be equal, and Linux gives a datagram up after 64 other fragments from its source.
 */
export class FragmentTrains {
  readonly #trains: ReassemblyTable<string, Train>;

  constructor(onGiveUp: () => void) {
    const { count, timeoutMs, maxBytes } = LAN_FRAGMENTS;
    this.#trains = new ReassemblyTable({ count, timeoutMs, budget: { bytes: 0, maxBytes } }, onGiveUp);
  }

  /** Keeps the buffer. Returns all of the datagram's fragments if it was the last to come. */
  add(group: number, fragment: Buffer): Buffer[] {
    const [key, offset] = [`${group} ${datagramOf(fragment, 0)}`, fragmentOffset(fragment, 0)];
    // An offset that comes twice belongs to a later datagram with the same identification.
    if (this.#trains.get(key)?.fragments.has(offset)) this.#trains.giveUp(key);
    const train = this.#trains.get(key) ?? { fragments: new Map(), bytes: 0, totalBytes: undefined };
    train.fragments.set(offset, fragment);
    train.bytes += payloadBytesOf(fragment);
    if (datagramsIn(fragment, 0) > 0) train.totalBytes = offset + payloadBytesOf(fragment);
    if (train.bytes !== train.totalBytes) {
      this.#trains.set(key, train, train.bytes + train.fragments.size * BOOKKEEPING_BYTES);
      return [];
    }
    this.#trains.delete(key);
    return [...train.fragments.values()];
  }

  expire(nowMs: number): void {
    this.#trains.expire(nowMs);
  }

  clear(): void {
    this.#trains.clear();
  }
}
