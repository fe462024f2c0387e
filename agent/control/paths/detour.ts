import type { Course } from '../../forward/switch.ts';
import { DETOUR_MEMORY_MS, FRESH_MS, LINK_TABLE_INTERVAL_MS, REFRESH_MS } from '../../util/constants.ts';
import type { Contact, NamedPeer } from '../../wire/contact.ts';
import type { Message } from '../../wire/messages.ts';
import { INTERVALS_MS, type Link, type Pace } from './link.ts';
import { paceFor } from './link-tables.ts';
import type { Probed } from './links.ts';
import { combine, type Quality } from './metrics.ts';
import { Prober } from './prober.ts';
import type { Services } from './services.ts';

/**
 * A path to a peer through one relay, or along the mesh. Its probes go from end to end under its policy's tag, so an answer
 * shows that every firewall on the way lets such traffic through.
 */
export class Detour implements Course, Probed {
  readonly to: Contact;
  readonly through: NamedPeer | 'mesh';
  readonly policy: number;
  readonly prober: Prober;
  readonly #services: Services;
  readonly #direct: () => Link;
  /** The relay's link to the peer, from its link table. */
  #far: (Quality & { atMs: number }) | undefined;
  #askedAtMs = Number.NEGATIVE_INFINITY;
  #usedAtMs: number;

  constructor(services: Services, direct: () => Link, { to, through, policy }: Course & Pick<Detour, 'through'>) {
    this.#services = services;
    this.#direct = direct;
    this.to = to;
    this.through = through;
    this.policy = policy;
    this.prober = new Prober(services.base, 2 * (direct().prober.recentMs ?? 0), {
      lagMs: () => direct().neighbor.lag.worstMs + this.#relayLagMs,
      isSwamped: () => this.#isSwamped,
    });
    this.#usedAtMs = services.base.nowMs;
  }

  get name(): string {
    return this.through === 'mesh' ? 'the mesh' : this.through.name;
  }

  get isForgotten(): boolean {
    return this.#services.base.nowMs - Math.max(this.#usedAtMs, this.prober.answeredAtMs) > DETOUR_MEMORY_MS;
  }

  get isFresh(): boolean {
    return this.#services.base.nowMs - this.prober.answeredAtMs < FRESH_MS && !this.prober.isFaltering;
  }

  /** Both of its links are being measured. */
  get isMeasured(): boolean {
    return this.#services.base.nowMs - (this.#far?.atMs ?? Number.NEGATIVE_INFINITY) < FRESH_MS;
  }

  /** Until the link tables are in, it is given the benefit of the doubt on loss. Undefined before its first answer. */
  get quality(): Quality | undefined {
    const { recentMs } = this.prober;
    const near = this.through === 'mesh' ? undefined : this.#services.links.get(this.through.id)?.quality;
    if (recentMs === undefined) return undefined;
    if (!near || !this.#far) return { roundTripMs: recentMs, share: 0, frames: 0 };
    const both = combine(near, this.#far);
    // The tables leave out the time that the relay takes.
    return { ...both, roundTripMs: Math.max(both.roundTripMs, recentMs) };
  }

  /** The peer's data shows that the relay works. A relay that overflows is rightly left for another. */
  get #isSwamped(): boolean {
    const { base, links } = this.#services;
    const relay = this.through === 'mesh' ? undefined : links.get(this.through.id)?.neighbor;
    return relay !== undefined && this.#direct().neighbor.isSwamped && base.nowMs - relay.inbound.dataAtMs < REFRESH_MS;
  }

  get #relayLagMs(): number {
    return this.through === 'mesh' ? 0 : (this.#services.links.get(this.through.id)?.neighbor.lag.worstMs ?? 0);
  }

  send(message: Message): void {
    this.#services.control.sendBy(this, [message]);
  }

  carry(port: string, payload: Buffer): void {
    this.#services.switch.send(this, port, payload);
  }

  ping(): void {
    this.#usedAtMs = this.#services.base.nowMs;
    this.send({ type: 'ping', serial: this.prober.ping(), ...this.#direct().report() });
  }

  /** Call on each tick for as long as it is to be probed. */
  probe(pace: Pace): void {
    this.#usedAtMs = this.#services.base.nowMs;
    if (this.prober.isDue(INTERVALS_MS[pace])) this.ping();
  }

  /** Call on each tick for as long as its two links are to be measured. */
  measure(weighsLoss: boolean): void {
    const { base, links, tables } = this.#services;
    if (this.through === 'mesh' || base.nowMs - this.#askedAtMs < LINK_TABLE_INTERVAL_MS) return;
    this.#askedAtMs = base.nowMs;
    links.watch(this.through, paceFor(links.get(this.through.id), weighsLoss));
    tables.ask(this.through, this.to, weighsLoss);
  }

  handleRow(row: Quality): void {
    this.#far = { ...row, atMs: this.#services.base.nowMs };
  }
}
