import { LOSS_WINDOW_FRAMES, MAX_SHARED_LINKS, REFRESH_MS } from '../../util/constants.ts';
import type { Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Base } from './context.ts';
import type { ControlChannel } from './control-channel.ts';
import { type Link, Pace } from './link.ts';
import type { Links } from './links.ts';

/** A link whose loss matters is probed briskly until its window is full. */
export function paceFor(link: Link | undefined, weighsLoss: boolean): Pace {
  return weighsLoss && (link?.outbound.loss.frames ?? 0) < LOSS_WINDOW_FRAMES ? Pace.brisk : Pace.steady;
}

/**
 * Shares this node's link table with the neighbours that think of it as a relay. They get only the rows that they ask for,
 * and those links are probed only while they ask, so nothing here grows with the fleet.
 */
export class LinkTables {
  readonly #base: Base;
  readonly #control: ControlChannel;
  readonly #links: Links;
  readonly #wanted = new Map<number, { relay: Peer; peers: MessageOf<'interest'>['peers'] }>();
  #served = { links: 0, untilMs: 0 };

  constructor(base: Base, control: ControlChannel, links: Links) {
    this.#base = base;
    this.#control = control;
    this.#links = links;
  }

  ask(relay: Peer, { id, endpoint }: Peer, weighsLoss: boolean): void {
    const wanted = this.#wanted.get(relay.id) ?? { relay, peers: [] };
    this.#wanted.set(relay.id, wanted);
    wanted.peers.push({ id, endpoint, weighsLoss });
  }

  /** Sends what has been asked since the last call. */
  flush(): void {
    for (const { relay, peers } of this.#wanted.values()) this.#control.send(relay, { type: 'interest', peers });
    this.#wanted.clear();
  }

  handleInterest(from: Peer, { peers }: MessageOf<'interest'>): void {
    const { self, nowMs } = this.#base;
    if (nowMs >= this.#served.untilMs) this.#served = { links: 0, untilMs: nowMs + REFRESH_MS };
    const rows = peers.flatMap((peer) => {
      if (peer.id === self.id || this.#served.links++ >= MAX_SHARED_LINKS) return [];
      const { quality, prober } = this.#links.watch(peer, paceFor(this.#links.get(peer.id), peer.weighsLoss));
      return quality && !prober.isOut ? [{ id: peer.id, ...quality }] : [];
    });
    if (rows.length > 0) this.#control.send(from, { type: 'linkTable', rows });
  }
}
