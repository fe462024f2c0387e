import { MAX_PACKET_BYTES } from '../core/constants.ts';
import { Field, fragmentOffset, hasMoreFragments, headerLength, setLength, sourceOf } from '../edge/ipv4.ts';

const MAX_PARTIAL_DATAGRAMS = 64;

interface Partial {
  header: Buffer | undefined;
  /** By offset. */
  payloads: Map<number, Buffer>;
  bytes: number;
  total: number | undefined;
}

/** Joins the IP fragments of a socket's long datagrams, as the kernel does for a socket. When too many wait, the oldest is given up. */
export class Reassembly {
  readonly #partials = new Map<number, Partial>();

  /** Returns the packet that the fragment completes. */
  add(fragment: Buffer): Buffer | undefined {
    const key = sourceOf(fragment, 0) * 2 ** 16 + fragment.readUInt16BE(Field.id);
    const [offset, header] = [fragmentOffset(fragment, 0), headerLength(fragment, 0)];
    const known = this.#partials.get(key);
    // An offset that comes twice belongs to a later datagram with the same identification.
    const partial =
      known && !known.payloads.has(offset)
        ? known
        : { header: undefined, payloads: new Map(), bytes: 0, total: undefined };
    this.#partials.delete(key);
    partial.payloads.set(offset, Buffer.from(fragment.subarray(header)));
    partial.bytes += fragment.length - header;
    if (offset === 0) partial.header = Buffer.from(fragment.subarray(0, header));
    if (!hasMoreFragments(fragment, 0)) partial.total = offset + fragment.length - header;
    if (partial.bytes + (partial.header?.length ?? header) > MAX_PACKET_BYTES) return undefined;
    if (!partial.header || partial.bytes !== partial.total) {
      this.#partials.set(key, partial);
      if (this.#partials.size > MAX_PARTIAL_DATAGRAMS) this.#partials.delete(this.#partials.keys().next().value ?? 0);
      return undefined;
    }
    const parts = [partial.header];
    for (let at = 0, part = partial.payloads.get(0); part?.length; at += part.length, part = partial.payloads.get(at))
      parts.push(part);
    const packet = Buffer.concat(parts);
    if (packet.length !== partial.header.length + partial.bytes) return undefined;
    packet.writeUInt16BE(0, Field.fragment);
    setLength(packet, 0, packet.length);
    return packet;
  }
}
