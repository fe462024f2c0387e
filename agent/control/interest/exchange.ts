import {
  filterIn,
  MAX_FILTER_MESSAGES,
  messagesFor,
  NO_FILTER_DIGEST,
  type SubscriptionFilter,
} from '../../forward/filter/filter.ts';
import { SOFT_STATE_MS } from '../../util/constants.ts';
import { Resender } from '../../util/resender.ts';
import type { ControlMessage, MessageOf } from '../../wire/messages.ts';
import type { Aggregator } from './aggregator.ts';

/** The other end of an exchange. */
export interface ExchangePeer {
  send(message: ControlMessage): void;
  retryMs(tries: number): number;
}

/** The two filters on one edge of a tree. Each is repeated until the other end names its digest, which it goes on doing every second. */
export class FilterExchange {
  /** The neighbour's. Undefined: it has said nothing. */
  heard: SubscriptionFilter | undefined;
  /** This node's, before it was widened. */
  told: SubscriptionFilter | undefined;
  readonly aggregator: Aggregator | undefined;
  readonly #clock: { readonly nowMs: number };
  readonly #group: number;
  readonly #rangeBits: number;
  readonly #peer: ExchangePeer;
  readonly #resender: Resender;
  #heardDigest = NO_FILTER_DIGEST;
  #partial = { digest: NO_FILTER_DIGEST, messages: new Map<number, MessageOf<'filter'>>() };
  #own: MessageOf<'filter'>[] = [];
  #confirmed = { digest: NO_FILTER_DIGEST, atMs: 0 };

  constructor(
    clock: { readonly nowMs: number },
    group: number,
    rangeBits: number,
    peer: ExchangePeer,
    aggregator: Aggregator | undefined,
  ) {
    this.#clock = clock;
    this.#resender = new Resender(() => this.#own.forEach(peer.send), peer.retryMs);
    this.#group = group;
    this.#rangeBits = rangeBits;
    this.#peer = peer;
    this.aggregator = aggregator;
    // The neighbour may take this node for one that knows its filter already.
    if (rangeBits > 0) this.#confirm();
  }

  /** Neither end has anything to say. */
  get isBlank(): boolean {
    return !this.heard && this.#digest === NO_FILTER_DIGEST && this.#confirmed.digest === NO_FILTER_DIGEST;
  }

  get prefixes(): number {
    return this.#own.reduce((sum, { prefixes }) => sum + prefixes.length, 0);
  }

  tell(filter: SubscriptionFilter): void {
    this.told = filter;
    const messages = messagesFor(this.#group, this.#rangeBits, {
      ...filter,
      channels: this.aggregator?.widen(filter.channels) ?? filter.channels,
    });
    if (messages[0]?.digest !== this.#own[0]?.digest) {
      this.#own = messages;
      this.#resender.restart();
    }
    this.#repeat();
  }

  /** Returns whether `heard` has changed. */
  handleFilter(message: MessageOf<'filter'>): boolean {
    const { digest, index, count } = message;
    const isNews = digest !== this.#heardDigest;
    if (index >= count || count > MAX_FILTER_MESSAGES) return false;
    if (isNews) {
      if (digest !== this.#partial.digest) this.#partial = { digest, messages: new Map() };
      const { messages } = this.#partial;
      if (messages.set(index, message).size < count) return false;
      this.heard = digest === NO_FILTER_DIGEST ? undefined : filterIn([...messages.values()]);
      this.#heardDigest = digest;
      messages.clear();
    }
    if (isNews || index === 0) this.#confirm();
    return isNews;
  }

  handleAck({ digest }: MessageOf<'filterAck'>): void {
    if (digest !== this.#confirmed.digest && this.#confirmed.digest === this.#digest) this.#resender.restart();
    this.#confirmed = { digest, atMs: this.#clock.nowMs };
    this.#repeat();
  }

  handleTick(refresh: boolean): void {
    if (refresh && (this.heard || this.#rangeBits > 0)) this.#confirm();
    if (this.#clock.nowMs - this.#confirmed.atMs > SOFT_STATE_MS) this.#confirmed.digest = NO_FILTER_DIGEST;
    this.#repeat();
  }

  get #digest(): number {
    return this.#own[0]?.digest ?? NO_FILTER_DIGEST;
  }

  #confirm(): void {
    this.#peer.send({ type: 'filterAck', group: this.#group, digest: this.#heardDigest });
  }

  /** A filter that changes back must be sent even so, since the one between may have arrived. */
  #repeat(): void {
    const { nowMs } = this.#clock;
    if (this.#confirmed.digest !== this.#digest && this.#resender.sendIfDue(nowMs))
      this.#confirmed = { digest: -1, atMs: nowMs };
  }
}
