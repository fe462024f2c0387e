import { LOSS_WINDOW_FRAMES, MAX_SHARED_LINKS, REFRESH_MS } from '../../util/constants.ts';
import type { Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { ControlContext } from './context.ts';
import type { ControlChannel } from './control-channel.ts';
import { type Link, ProbeRate } from './link.ts';
import type { Links } from './links.ts';

/** A link whose loss matters is probed quickly until its window is full. */
export function probeRateFor(link: Link | undefined, weighsLoss: boolean): ProbeRate {
  return weighsLoss && (link?.outbound.loss.frames ?? 0) < LOSS_WINDOW_FRAMES ? ProbeRate.fast : ProbeRate.normal;
}

/**
 * Shares this node's link table with the neighbours that think of it as a relay. They get only the rows that they ask for,
 * and those links are probed only while they ask, so nothing here grows with the fleet.
 */
export class LinkTables {
  readonly #context: ControlContext;
  readonly #control: ControlChannel;
  readonly #links: Links;
  readonly #wanted = new Map<number, { relay: Peer; peers: MessageOf<'linkTableRequest'>['peers'] }>();
  #served = { links: 0, untilMs: 0 };

  constructor(context: ControlContext, control: ControlChannel, links: Links) {
    this.#context = context;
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
    for (const { relay, peers } of this.#wanted.values())
      this.#control.send(relay, { type: 'linkTableRequest', peers });
    this.#wanted.clear();
  }

  handleRequest(from: Peer, { peers }: MessageOf<'linkTableRequest'>): void {
    const { self, nowMs } = this.#context;
    if (nowMs >= this.#served.untilMs) this.#served = { links: 0, untilMs: nowMs + REFRESH_MS };
    const rows = peers.flatMap((peer) => {
      if (peer.id === self.id || this.#served.links++ >= MAX_SHARED_LINKS) return [];
      const { quality, prober } = this.#links.watch(peer, probeRateFor(this.#links.get(peer.id), peer.weighsLoss));
      return quality && !prober.isOut ? [{ id: peer.id, ...quality }] : [];
    });
    const rooms = rows
      .map(({ id }) => ({ id, ...(this.#links.get(id) as Link).room }))
      .filter(({ capacityBytesPerMs }) => Number.isFinite(capacityBytesPerMs));
    if (rows.length > 0) this.#control.send(from, { type: 'linkTable', rows, rooms });
  }
}
