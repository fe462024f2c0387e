import { EVERYTHING, layersOf, NOTHING, type SubscriptionFilter } from '../../forward/filter/filter.ts';
import { isAnySource } from '../../forward/filter/sources.ts';
import { CONTROL_TRAFFIC } from '../../forward/traffic.ts';
import { retryDelayMs } from '../../util/resender.ts';
import type { Peer } from '../../wire/contact.ts';
import { HEADER_BYTES, LAYER_OFFSET, LayerBits, ORIGIN_OFFSET } from '../../wire/frame.ts';
import type { MessageOf } from '../../wire/messages.ts';
import { PeerType } from '../../wire/peering.ts';
import { FilterExchange } from '../interest/exchange.ts';
import type { PeeringSession } from './session.ts';

/** What this cluster's own operator lets one group do with one peer. */
export interface GroupShare {
  /** The group's id in this cluster, and the one by which both know it. */
  group: number;
  id: number;
  sends: boolean;
  receives: boolean;
  rangeBits: number;
  /** The group is the peer's, so what has come from there never goes back. */
  isImport: boolean;
}

/** One group on one session. To the group, the far gateway is one more neighbour. */
export class SharedGroup {
  readonly session: PeeringSession;
  readonly share: GroupShare;
  /** What the far cluster wants, and may have. */
  filter = NOTHING;
  readonly #exchange: FilterExchange;
  readonly #bytes: { sent: number };
  #told: SubscriptionFilter | undefined;

  constructor(session: PeeringSession, share: GroupShare, bytes: { sent: number }) {
    this.#bytes = bytes;
    this.session = session;
    this.share = share;
    // As for a range, a far end that has said nothing wants nothing.
    this.#exchange = new FilterExchange(
      session.clock,
      share.id,
      Math.max(share.rangeBits, 1),
      {
        send: (message) => session.send(session, message),
        retryMs: (tries) => retryDelayMs(session.link.prober.recentMs ?? 0, tries),
      },
      undefined,
    );
  }

  get peer(): Peer {
    return this.session;
  }

  get layersAsked(): number {
    return layersOf(this.#told);
  }

  /** `body` is that of the frame, in the clear. */
  carry(frame: Buffer, start: number, body: Buffer): void {
    const layer = (frame[start + LAYER_OFFSET] as number) & ~LayerBits.foreign;
    const traffic = { ...CONTROL_TRAFFIC, isData: true, group: this.share.group, layer };
    const frameId = frame.subarray(start + ORIGIN_OFFSET, start + HEADER_BYTES);
    this.#bytes.sent += frameId.length + body.length;
    this.session.transmit({ type: PeerType.data, group: this.share.id, layer }, frameId, body, traffic);
  }

  tell(message: MessageOf<'nak' | 'gone'>): void {
    this.session.send(this.peer, { ...message, group: this.share.id });
  }

  ask(filter: SubscriptionFilter): void {
    if (filter !== this.#told) this.#exchange.tell(this.share.receives ? filter : NOTHING);
    this.#told = filter;
  }

  /** Returns whether `filter` has changed. */
  handleMessage(message: MessageOf<'filter' | 'filterAck'>): boolean {
    if (message.type === 'filterAck') this.#exchange.handleAck(message);
    if (message.type === 'filterAck' || !this.#exchange.handleFilter(message) || !this.share.sends) return false;
    const { heard = NOTHING } = this.#exchange;
    const isAll = this.share.rangeBits === 0 && isAnySource(heard.sources) && !heard.joins && !heard.layers;
    this.filter = heard.channels.length === 0 ? NOTHING : isAll ? EVERYTHING : heard;
    return true;
  }

  handleTick(refresh: boolean): void {
    this.#exchange.handleTick(refresh);
  }
}
