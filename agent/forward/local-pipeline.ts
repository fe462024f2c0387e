/** A packet's way between this node's ports and the overlay. Functions stand in the order in which a packet meets them. */

import type { Address } from '../wire/ip/address.ts';
import {
  checkedLength,
  destinationOf,
  isDatagram,
  isLinkControl,
  LOCAL_FLAGS,
  sourceOf,
  UNSPLIT_RUN,
} from '../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../wire/ip/ipv4.ts';
import { OVER_RATE, PORT_NOT_LISTED } from './classifier.ts';
import type { Counters, DropReason } from './counters.ts';
import { covers, EVERYTHING, NOTHING, type Wish } from './filter/wish.ts';
import type { GroupIndex, LocalGroup, Port } from './ports.ts';
import { Order } from './terms.ts';

/** What the pipeline needs of the overlay. */
export interface OverlayInput {
  prepareToSend(group: number): boolean;
  worthSending(group: number): Wish;
  send(
    group: number,
    layer: number,
    packet: Buffer,
    start: number,
    length: number,
    flags: number,
    channel: number,
  ): void;
}

/** Events that the pipeline leaves to the code above it. */
export interface Upcalls {
  /** The group has a sender that it has not had lately. */
  onFirstPacket(group: LocalGroup): void;
  /** Called before a packet of a `Reliable` group goes on, so that earlier losses are reported in their place. */
  onReliablePacket(group: LocalGroup): void;
  onOverRate(group: LocalGroup, layer: number): void;
  onUnsplitRun(group: LocalGroup, sender: string): void;
}

export interface LocalPipeline {
  readonly groups: ReadonlyMap<number, LocalGroup>;
  readonly counters: Counters;
  readonly slot: { readonly overlay: OverlayInput | undefined };
  readonly upcalls: Upcalls;
}

/** `dropped` is by the group's policy, and `refused` is the port's fault. After `notReady` the packet may be offered again. */
export type AdmitResult = 'forwarded' | 'dropped' | 'refused' | 'notReady';

/** Takes a well-formed packet that a port has read at `readAtMs`, and sends it to other nodes and to the local outputs. */
export function admit(
  pipeline: LocalPipeline,
  port: Port,
  packet: Buffer,
  start: number,
  length: number,
  flags: number,
  readAtMs: number,
  nowMs: number,
): AdmitResult {
  const { counters, upcalls } = pipeline;
  const { overlay } = pipeline.slot;
  const rights = port.rights ?? port.formerRights?.(readAtMs);
  if (!rights) return 'notReady';
  const address = destinationOf(packet, start);
  const source = sourceOf(packet, start);
  const permitted = groupAt(rights.groups, address);
  if (!permitted) return drop(counters, 'undeclaredGroup', 'refused');
  if (!rights.addresses.includes(source) && !port.ownsSource?.(source, nowMs))
    return drop(counters, 'forgedSource', 'refused');
  if (!rights.sends.has(permitted)) return drop(counters, 'notASource', 'refused');
  // Former rights may name a group that has left the table since, or has left it and come back.
  const group = pipeline.groups.get(permitted.id) ?? permitted;
  if (overlay?.prepareToSend(group.id) === false && port.canHold) return 'notReady';
  if (group.isReliable) port.onReliablePacket?.(group, flags, readAtMs);

  const sender = rights.senderName(permitted);
  if (flags & UNSPLIT_RUN) {
    upcalls.onUnsplitRun(group, sender);
    return drop(counters, 'segmentationUnsupported', 'refused');
  }
  const { classifier, span, sentAtMs } = group;
  const layer = classifier ? classifier.classify(packet, start, length, nowMs) : 0;
  if (layer === PORT_NOT_LISTED) return drop(counters, 'portNotListed');
  if (layer < 0) {
    upcalls.onOverRate(group, OVER_RATE - layer);
    return drop(counters, 'overRate');
  }
  if (!sentAtMs.has(sender)) upcalls.onFirstPacket(group);
  sentAtMs.set(sender, nowMs);
  if (group.isReliable) upcalls.onReliablePacket(group);

  const wanted = overlay?.worthSending(group.id) ?? EVERYTHING;
  const channel = span.size === 1 ? 0 : span.channelOf(address);
  if (wanted === EVERYTHING || (wanted !== NOTHING && covers(wanted, source, channel)))
    overlay?.send(group.id, layer, packet, start, length, flags & ~LOCAL_FLAGS, channel);
  else counters.packets.unwanted++;
  for (const output of group.outputs) output.write(packet, start, length, flags, layer, port);
  return 'forwarded';
}

/** Hands a packet from another node to the outputs that take one of these orders. */
export function deliver(
  { groups, counters }: LocalPipeline,
  groupId: number,
  packet: Buffer,
  start: number,
  length: number,
  flags: number,
  layer: number,
  orders: number,
): void {
  const group = groups.get(groupId);
  if (!group) return void drop(counters, 'undeclaredGroup');
  const isWellFormed =
    length > 0 && checkedLength(packet, start, length) === length && !isLinkControl(packet, start, length);
  if (!isWellFormed || (flags & CHECKSUM_UNFINISHED && !isDatagram(packet, start, length)))
    return void drop(counters, 'malformedPacket');
  const { span } = group;
  const address = destinationOf(packet, start);
  if (span.size === 1 ? address !== span.first : !span.has(address)) return void drop(counters, 'undeclaredGroup');
  if (span.size > 1 && orders & Order.source && !group.joined.has(address)) counters.packets.leaked++;
  for (const output of group.outputs)
    if (orders & output.order) output.write(packet, start, length, flags, layer, undefined);
}

/** Tells those outputs that packets are missing at this point. */
export function deliverGap(
  { groups }: LocalPipeline,
  groupId: number,
  layer: number,
  missed: number | undefined,
  orders: number,
): void {
  for (const output of groups.get(groupId)?.outputs ?? []) if (orders & output.order) output.writeGap?.(layer, missed);
}

/** The narrowest group that has the address. */
export function groupAt<Group extends LocalGroup>(
  { single, ranges }: GroupIndex<Group>,
  address: Address,
): Group | undefined {
  const group = single.get(address);
  if (group) return group;
  for (const range of ranges) if (range.span.has(address)) return range;
  return undefined;
}

function drop({ drops }: Counters, reason: DropReason, result: AdmitResult = 'dropped'): AdmitResult {
  drops[reason]++;
  return result;
}
