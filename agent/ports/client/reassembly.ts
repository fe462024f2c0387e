import { MAX_PACKET_BYTES } from '../../util/constants.ts';
import { Field, fragmentOffset, hasMoreFragments, headerLength, setLength, sourceOf } from '../../wire/ip/ipv4.ts';

const MAX_PARTIAL_DATAGRAMS = 64;
/** The longest datagram has 119 at an MTU of 576. */
const MAX_FRAGMENTS = 256;
const MAX_POD_BYTES = 32 * 2 ** 20;
const BOOKKEEPING_BYTES = 256;
/** As in Linux. */
const TIMEOUT_MS = 30_000;

interface Partial {
  header: Buffer | undefined;
  /** By offset. */
  payloads: Map<number, Buffer>;
  bytes: number;
  total: number | undefined;
  sinceMs: number;
}

const costOf = ({ bytes, payloads }: Partial): number => bytes + payloads.size * BOOKKEEPING_BYTES;

/** Joins the IP fragments of a socket's long datagrams, as the kernel does for a socket. When too many wait, the oldest is given up. */
export class Reassembly {
  readonly #partials = new Map<number, Partial>();
  readonly #usage: { bytes: number };
  readonly #onGiveUp: () => void;

  /** `usage` is shared by all subscriptions of a pod. */
  constructor(usage: { bytes: number }, onGiveUp: () => void) {
    this.#usage = usage;
    this.#onGiveUp = onGiveUp;
  }

  get isEmpty(): boolean {
    return this.#partials.size === 0;
  }

  /** Returns the packet that the fragment completes. */
  add(fragment: Buffer, nowMs: number): Buffer | undefined {
    const key = sourceOf(fragment, 0) * 2 ** 16 + fragment.readUInt16BE(Field.id);
    const [offset, header] = [fragmentOffset(fragment, 0), headerLength(fragment, 0)];
    const known = this.#take(key);
    // An offset that comes twice belongs to a later datagram with the same identification.
    const partial =
      known && !known.payloads.has(offset)
        ? known
        : { header: undefined, payloads: new Map(), bytes: 0, total: undefined, sinceMs: nowMs };
    if (known && known !== partial) this.#onGiveUp();
    partial.payloads.set(offset, Buffer.from(fragment.subarray(header)));
    partial.bytes += fragment.length - header;
    if (offset === 0) partial.header = Buffer.from(fragment.subarray(0, header));
    if (!hasMoreFragments(fragment, 0)) partial.total = offset + fragment.length - header;
    if (partial.bytes + (partial.header?.length ?? header) > MAX_PACKET_BYTES || partial.payloads.size > MAX_FRAGMENTS)
      return void this.#onGiveUp();
    if (!partial.header || partial.bytes !== partial.total) {
      this.#partials.set(key, partial);
      this.#usage.bytes += costOf(partial);
      for (const oldest of this.#partials.keys()) {
        if (this.#partials.size <= MAX_PARTIAL_DATAGRAMS && this.#usage.bytes <= MAX_POD_BYTES) break;
        this.#giveUp(oldest);
      }
      return undefined;
    }
    const parts = [partial.header];
    for (let at = 0, part = partial.payloads.get(0); part?.length; at += part.length, part = partial.payloads.get(at))
      parts.push(part);
    const packet = Buffer.concat(parts);
    if (packet.length !== partial.header.length + partial.bytes) return void this.#onGiveUp();
    packet.writeUInt16BE(0, Field.fragment);
    setLength(packet, 0, packet.length);
    return packet;
  }

  expire(nowMs: number): void {
    for (const [key, { sinceMs }] of this.#partials) if (nowMs - sinceMs >= TIMEOUT_MS) this.#giveUp(key);
  }

  clear(): void {
    for (const key of this.#partials.keys()) this.#take(key);
  }

  #giveUp(key: number): void {
    this.#take(key);
    this.#onGiveUp();
  }

  #take(key: number): Partial | undefined {
    const partial = this.#partials.get(key);
    this.#partials.delete(key);
    if (partial) this.#usage.bytes -= costOf(partial);
    return partial;
  }
}
