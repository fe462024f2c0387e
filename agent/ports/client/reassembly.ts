import { MAX_PACKET_BYTES } from '../../util/constants.ts';
import { ReassemblyTable } from '../../util/reassembly.ts';
import { Field, fragmentOffset, hasMoreFragments, headerLength, setLength, sourceOf } from '../../wire/ip/ipv4.ts';
import type { PodLimits } from '../veth/pod-limits.ts';

const MAX_PARTIAL_DATAGRAMS = 64;
/** The longest datagram has 119 at an MTU of 576. */
const MAX_FRAGMENTS = 256;
const BOOKKEEPING_BYTES = 256;
/** As in Linux. */
const TIMEOUT_MS = 30_000;

interface PartialDatagram {
  header: Buffer | undefined;
  /** By offset. */
  payloads: Map<number, Buffer>;
  bytes: number;
  total: number | undefined;
}

/** Joins the IP fragments of a socket's long datagrams, as the kernel does for a socket. When too many wait, the oldest is given up. */
export class IpReassembly {
  readonly partials: ReassemblyTable<number, PartialDatagram>;

  /** `budget` is shared by all subscriptions of a pod. */
  constructor(budget: PodLimits['fragments'], onGiveUp: () => void) {
    this.partials = new ReassemblyTable({ count: MAX_PARTIAL_DATAGRAMS, timeoutMs: TIMEOUT_MS, budget }, onGiveUp);
  }

  /** Returns the packet that the fragment completes. */
  add(fragment: Buffer): Buffer | undefined {
    const { partials } = this;
    const key = sourceOf(fragment, 0) * 2 ** 16 + fragment.readUInt16BE(Field.id);
    const [offset, header] = [fragmentOffset(fragment, 0), headerLength(fragment, 0)];
    // An offset that comes twice belongs to a later datagram with the same identification.
    if (partials.get(key)?.payloads.has(offset)) partials.giveUp(key);
    const partial = partials.get(key) ?? { header: undefined, payloads: new Map(), bytes: 0, total: undefined };
    partial.payloads.set(offset, Buffer.from(fragment.subarray(header)));
    partial.bytes += fragment.length - header;
    if (offset === 0) partial.header = Buffer.from(fragment.subarray(0, header));
    if (!hasMoreFragments(fragment, 0)) partial.total = offset + fragment.length - header;
    if (partial.bytes + (partial.header?.length ?? header) > MAX_PACKET_BYTES || partial.payloads.size > MAX_FRAGMENTS)
      return void partials.giveUp(key);
    if (!partial.header || partial.bytes !== partial.total)
      return void partials.set(key, partial, partial.bytes + partial.payloads.size * BOOKKEEPING_BYTES);
    const parts = [partial.header];
    for (let at = 0, part = partial.payloads.get(0); part?.length; at += part.length, part = partial.payloads.get(at))
      parts.push(part);
    const packet = Buffer.concat(parts);
    if (packet.length !== partial.header.length + partial.bytes) return void partials.giveUp(key);
    partials.delete(key);
    packet.writeUInt16BE(0, Field.fragment);
    setLength(packet, 0, packet.length);
    return packet;
  }
}
