import { keepNewest } from '../../util/collections.ts';
import { FLOW_IDLE_MS, MAX_COPIES_PER_REQUEST, REMEMBERED_TAGS } from '../../util/constants.ts';
import type { Peer } from '../../wire/contact.ts';
import type { Copy, EdgeFlow, MessageOf } from '../../wire/messages.ts';
import type { RouterContext } from '../router/context.ts';
import { chooseDemand, summaryOf } from './copies.ts';

const NONE: ReadonlySet<number> = new Set();

/**
 * The asking side of reflection for one flow, on its destination or on a gateway before it. It asks the agent from which
 * the flow's frames come, so a request always lies on their path. Nothing is assumed of a frame but what its tag says.
 */
export class CopyRequest {
  /** The destinations of the copies that the reflector has offered. */
  offered: ReadonlySet<number> = NONE;
  readonly #context: RouterContext;
  readonly #flow: EdgeFlow;
  /** By tag, the destinations that a frame with it has been copied to. Earlier tags stay, for frames on their way. */
  readonly #covered = new Map<number, ReadonlySet<number>>();
  #reflector: Peer | undefined;
  #nonce: Buffer | undefined;
  #hop: Peer | undefined;
  #heardAtMs = Number.NEGATIVE_INFINITY;
  #asked = '';
  #demanded = { summary: '', tag: 0 };
  #demandIsDue = false;

  constructor(context: RouterContext, { group, source, destination }: EdgeFlow) {
    this.#context = context;
    this.#flow = { group, source, destination };
  }

  get isFlowing(): boolean {
    return this.#context.nowMs - this.#heardAtMs < FLOW_IDLE_MS;
  }

  /** Returns whether the flow has begun or changed its way, so that `pursue` has something new to do. */
  handleArrival(hop: Peer): boolean {
    const isNew = hop.id !== this.#hop?.id || !this.isFlowing;
    this.#hop = hop;
    this.#heardAtMs = this.#context.nowMs;
    return isNew;
  }

  covered(tag: number): ReadonlySet<number> {
    return this.#covered.get(tag) ?? NONE;
  }

  handleOffer(from: Peer, { nonce, copies }: MessageOf<'offer'>): void {
    if (from.id !== this.#reflector?.id) return;
    this.offered = new Set(copies);
    this.#nonce = Buffer.from(nonce);
    this.#demandIsDue = true;
  }

  /**
   * Sends what is due. `requested` are the copies to ask about, and `duties` those that this agent must make or have made
   * before it writes `successTag`, which is zero on the flow's destination.
   */
  pursue(requested: Copy[], duties: Copy[], successTag: number, refresh: boolean): void {
    const { control } = this.#context;
    const hop = this.isFlowing && this.#hop?.id !== this.#flow.source && requested.length > 0 ? this.#hop : undefined;
    if (hop?.id !== this.#reflector?.id) {
      this.withdraw();
      this.#reflector = hop;
    }
    if (!hop) return;
    const copies = requested.slice(0, MAX_COPIES_PER_REQUEST);
    const asked = summaryOf(copies);
    if (refresh || asked !== this.#asked) control.send(hop, { type: 'ask', ...this.#flow, copies });
    this.#asked = asked;
    if (this.#nonce) this.#demand(hop, this.#nonce, duties, successTag);
  }

  /** An ask for nothing ends the reflector's entry at once. */
  withdraw(): void {
    if (this.#reflector) this.#context.control.send(this.#reflector, { type: 'ask', ...this.#flow, copies: [] });
    this.#reflector = undefined;
    this.#nonce = undefined;
    this.#asked = '';
    this.offered = NONE;
  }

  #demand(reflector: Peer, nonce: Buffer, duties: Copy[], successTag: number): void {
    const { copies, covered } = chooseDemand(duties, this.offered);
    const summary = `${successTag} ${summaryOf(copies)} ${[...covered]}`;
    if (summary !== this.#demanded.summary) {
      const passesAll = successTag !== 0 && covered.size === duties.length;
      this.#demanded = { summary, tag: passesAll ? successTag : this.#tagAfter(successTag) };
      this.#covered.delete(this.#demanded.tag);
      this.#covered.set(this.#demanded.tag, covered);
      keepNewest(this.#covered, REMEMBERED_TAGS);
    } else if (!this.#demandIsDue) {
      return;
    }
    this.#demandIsDue = false;
    this.#context.control.send(reflector, { type: 'demand', ...this.#flow, nonce, tag: this.#demanded.tag, copies });
  }

  /**
   * Rule 6 increments the tag, which here is its lowest byte. The other three are drawn anew for each set of copies, so a
   * frame that was reflected under an earlier demand never passes for more than was done.
   */
  #tagAfter(successTag: number): number {
    return Math.floor(this.#context.random() * 2 ** 24) * 256 + ((successTag % 256) % 255) + 1;
  }
}
