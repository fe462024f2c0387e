/** This folder lets zone gateways make the copies that a member would have made. In it, a gateway is always a zone gateway. */
import type { Envelope, Envelopes } from '../../forward/envelopes.ts';
import { NO_POLICY } from '../../forward/traffic.ts';
import {
  MAX_COPIES_PER_REQUEST,
  MAX_REFLECTED_FLOWS,
  MAX_STREAMS_PER_GROUP,
  SOFT_STATE_MS,
} from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import { sequenceOf, streamIdOf } from '../../wire/frame.ts';
import type { Copy, EdgeFlow, MessageOf } from '../../wire/messages.ts';
import { ReplayWindow } from '../../wire/replay.ts';
import type { RouterContext } from '../router/context.ts';
import type { TransitHop, TransitTable } from '../transit/transit-table.ts';
import { type CopyOrder, collapse } from './copies.ts';
import { CopyRequest } from './request.ts';

/** One flow's place in the reflection table (rule 1). */
interface Entry extends EdgeFlow {
  asker: Peer;
  expiresAtMs: number;
  /** The copies that were asked for, and of those the destinations that were offered. */
  requested: Copy[];
  offered: number[];
  offerIsDue: boolean;
  order: (CopyOrder & { untilMs: number }) | undefined;
  /** The order's copies, collapsed. */
  duties: Copy[];
  request: CopyRequest;
  streams: Map<number, { window: ReplayWindow; heard: boolean }>;
}

/**
 * A gateway's side of packet reflection (Jannotti): it passes envelopes on, and makes copies of them that their destination
 * would have made. It needs neither the group's config nor its key. The rules are numbered as in the paper.
 */
export class Reflector {
  /** The most members of one group to which this node makes copies. */
  maxCopies = 0;
  readonly #context: RouterContext;
  readonly #transitTable: TransitTable;
  readonly #envelopes: Envelopes;
  readonly #secret = Buffer.alloc(32);
  /** By group, then by the flow's destination. */
  readonly #table = new Map<number, Map<number, Entry[]>>();
  readonly #changed = new Set<number>();
  #size = 0;

  constructor(context: RouterContext, transitTable: TransitTable, envelopes: Envelopes) {
    this.#context = context;
    this.#transitTable = transitTable;
    this.#envelopes = envelopes;
    context.host.fillRandom(this.#secret);
  }

  get size(): number {
    return this.#size;
  }

  /** Rules 2 and 8. A frame that was reflected before goes on untagged, in case it only looks old. */
  handleEnvelope(envelope: Envelope): void {
    const { host, paths } = this.#context;
    const { group, source, destination, hop, tag } = envelope;
    const transitHop = this.#transitTable.get(group, destination);
    if (!transitHop || envelope.hopLimit === 0) return host.countDrop('noRoute');
    const entry = this.#find(envelope);
    if (entry?.request.handleArrival(hop)) this.#changed.add(group);
    let successTag = tag;
    if (entry?.order && tag !== entry.order.successTag) {
      successTag = this.#isFirstSighting(entry, envelope) ? entry.order.successTag : 0;
      const covered = entry.request.covered(tag);
      for (const copy of successTag === 0 ? [] : entry.duties) {
        if (covered.has(copy.destination.id)) continue;
        const leg =
          this.#transitTable.get(group, copy.destination.id)?.leg ??
          paths.select(copy.destination, transitHop.preference);
        this.#envelopes.send(leg, copy.source, copy.destination.id, copy.tag, envelope);
        host.count('reflected');
      }
    }
    this.#envelopes.send(transitHop.leg, source, destination, successTag, envelope);
    host.count('forwarded');
  }

  handleAsk(from: Peer, ask: MessageOf<'ask'>): void {
    const { host, nowMs } = this.#context;
    let entry = this.#find(ask);
    if (ask.copies.length === 0) {
      if (entry?.asker.id === from.id) this.#remove(entry);
      return;
    }
    if (!this.#mayAsk(from, ask)) return host.countDrop('notEntitled');
    if (!entry && this.#size >= MAX_REFLECTED_FLOWS) return host.countDrop('overLimit');
    entry ??= this.#add(from, ask);
    Object.assign(entry, { asker: from, requested: ask.copies, offerIsDue: true, expiresAtMs: nowMs + SOFT_STATE_MS });
    this.#changed.add(ask.group);
  }

  handleOffer(from: Peer, offer: MessageOf<'offer'>): void {
    this.#find(offer)?.request.handleOffer(from, offer);
    this.#changed.add(offer.group);
  }

  handleDemand(from: Peer, demand: MessageOf<'demand'>): void {
    const { host, nowMs } = this.#context;
    const { nonce, tag, copies } = demand;
    const entry = this.#find(demand);
    if (!entry) return;
    if (!nonce.equals(this.#nonceFor(from, demand)) || !this.#mayAsk(from, demand))
      return host.countDrop('notEntitled');
    // The demand may answer an offer that has since shrunk. No tag is then written until the next one.
    const isOffered = copies.every(({ destination }) => entry.offered.includes(destination.id));
    entry.order =
      isOffered && copies.length > 0 ? { successTag: tag, copies, untilMs: nowMs + SOFT_STATE_MS } : undefined;
    this.#updateDuties(demand.group);
  }

  /** Call when a peer has gone down, which ends the offers of copies to it. */
  reconsider(): void {
    for (const group of this.#table.keys()) this.#changed.add(group);
  }

  handleTick(refresh: boolean): void {
    const { nowMs } = this.#context;
    for (const group of refresh ? [...this.#table.keys()] : []) {
      for (const entry of this.#entriesOf(group)) {
        if (nowMs >= entry.expiresAtMs) this.#remove(entry);
        if (entry.order && nowMs >= entry.order.untilMs) entry.order = undefined;
        for (const [id, stream] of entry.streams) {
          if (stream.heard) stream.heard = false;
          else entry.streams.delete(id);
        }
      }
      this.#updateDuties(group);
    }
    for (const group of this.#changed) this.#negotiate(group, refresh);
    this.#changed.clear();
  }

  /**
   * The thesis's rule on who may ask: only the neighbour to which the flow's frames go next, since it could copy them
   * anyway. A member may ask only for copies in its own name.
   */
  #mayAsk(from: Peer, { group, destination, copies }: MessageOf<'ask' | 'demand'>): boolean {
    const transitHop = this.#transitTable.get(group, destination);
    if (!transitHop || (transitHop.gateway?.id ?? destination) !== from.id || copies.length > MAX_COPIES_PER_REQUEST)
      return false;
    return from.id !== destination || copies.every(({ source, tag }) => source === destination && tag === 0);
  }

  /** Rule 5: passes each request on toward its source, then offers what rule 4 allows or the next gateway has offered. */
  #negotiate(group: number, refresh: boolean): void {
    const entries = this.#entriesOf(group);
    const requestedFor = (copy: Copy): CopyOrder | undefined => {
      const entry = this.#entryFor(group, copy);
      return entry && { successTag: 0, copies: entry.requested };
    };
    const offeredAbove = new Set(entries.flatMap(({ request }) => [...request.offered]));
    // What has been promised keeps its share of `maxCopies`.
    const promised = new Set(entries.flatMap(({ offered }) => offered).slice(0, this.maxCopies));
    for (const entry of entries) {
      const { request, destination, requested, duties, order } = entry;
      request.pursue(collapse(destination, requested, requestedFor), duties, order?.successTag ?? 0, refresh);
      const transitHop = this.#transitTable.get(group, destination);
      const offers = requested.filter((copy) => {
        const { id } = copy.destination;
        const hasRoom = promised.has(id) || promised.size < this.maxCopies;
        if (!transitHop || !hasRoom || id === this.#context.self.id) return false;
        const isOffered = offeredAbove.has(id)
          ? this.#mayStandIn(transitHop, copy)
          : this.#leavesAnotherWay(transitHop, requested, copy) && this.#byPeer(transitHop, copy);
        if (!isOffered) return false;
        promised.add(id);
        return true;
      });
      this.#offer(entry, offers);
    }
  }

  /** Rule 4. A copy of a copy is compared with the frame that it is made from. */
  #leavesAnotherWay({ group, destination }: TransitHop, requested: Copy[], copy: Copy): boolean {
    const original = requested.find((other) => other.destination.id === copy.source)?.destination ?? destination;
    const exitFor = (to: Contact): string => this.#transitTable.routes.exitFor(group, to);
    return exitFor(copy.destination) !== exitFor(original);
  }

  /** A copy that an earlier gateway has offered falls to this one whenever a frame comes without it. */
  #mayStandIn({ preference }: TransitHop, { destination }: Copy): boolean {
    return preference.policy === NO_POLICY || this.#context.paths.select(destination, preference).isOpen;
  }

  #byPeer({ group, preference }: TransitHop, { destination }: Copy): boolean {
    const transitHop = this.#transitTable.need(group, destination, preference);
    return transitHop !== undefined && !this.#transitTable.isCutOff(transitHop);
  }

  #offer(entry: Entry, offers: Copy[]): void {
    const { asker, group, source, destination } = entry;
    const copies = offers.map((copy) => copy.destination.id);
    if (!entry.offerIsDue && copies.join() === entry.offered.join()) return;
    Object.assign(entry, { offered: copies, offerIsDue: false });
    const nonce = this.#nonceFor(asker, entry);
    this.#context.control.send(asker, { type: 'offer', group, source, destination, nonce, copies });
  }

  #nonceFor(asker: Peer, { group, source, destination }: EdgeFlow): Buffer {
    const flow = Buffer.from([asker.id, asker.endpoint, group, source, destination].join());
    return this.#context.host.cipher.deriveKey(this.#secret, flow).subarray(0, 8);
  }

  #updateDuties(group: number): void {
    const orderFor = (copy: Copy): CopyOrder | undefined => this.#entryFor(group, copy)?.order;
    for (const entry of this.#entriesOf(group)) {
      entry.duties = collapse(entry.destination, entry.order?.copies ?? [], orderFor);
    }
    this.#changed.add(group);
  }

  #isFirstSighting({ streams }: Entry, { frame, start }: Envelope): boolean {
    const [streamId, sequence] = [streamIdOf(frame, start), sequenceOf(frame, start)];
    const stream = streams.get(streamId) ?? { window: new ReplayWindow(), heard: true };
    if (!stream.window.isFresh(sequence)) return false;
    stream.window.mark(sequence);
    stream.heard = true;
    if (streams.size < MAX_STREAMS_PER_GROUP) streams.set(streamId, stream);
    return true;
  }

  #entriesOf(group: number): Entry[] {
    return [...(this.#table.get(group)?.values() ?? [])].flat();
  }

  #find({ group, source, destination }: EdgeFlow): Entry | undefined {
    return this.#table
      .get(group)
      ?.get(destination)
      ?.find((entry) => entry.source === source);
  }

  #entryFor(group: number, { source, destination }: Copy): Entry | undefined {
    return this.#find({ group, source, destination: destination.id });
  }

  #add(asker: Peer, { group, source, destination }: EdgeFlow): Entry {
    const flow = { group, source, destination };
    const request = new CopyRequest(this.#context, flow);
    const blank = { expiresAtMs: 0, requested: [], offered: [], offerIsDue: true, order: undefined, duties: [] };
    const entry: Entry = { ...flow, ...blank, asker, request, streams: new Map() };
    const flows = this.#table.get(group) ?? new Map<number, Entry[]>();
    this.#table.set(group, flows.set(destination, [...(flows.get(destination) ?? []), entry]));
    this.#size++;
    return entry;
  }

  #remove(entry: Entry): void {
    const flows = this.#table.get(entry.group) as Map<number, Entry[]>;
    const others = flows.get(entry.destination)?.filter((other) => other !== entry) ?? [];
    if (others.length > 0) flows.set(entry.destination, others);
    else flows.delete(entry.destination);
    if (flows.size === 0) this.#table.delete(entry.group);
    this.#size--;
    entry.request.withdraw();
    this.#updateDuties(entry.group);
  }
}
