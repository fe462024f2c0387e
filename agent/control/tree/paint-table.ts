import {
  MAX_COLORS_PER_ENTRY,
  MAX_PAINT_ENTRIES,
  MAX_PAINTERS_PER_NOTIFY,
  SOFT_STATE_MS,
} from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { RouterContext } from '../router/context.ts';

interface Color {
  painter: Contact;
  membershipId: number;
  round: number;
  expiresAtMs: number;
  /** The id of the painter to whom this one has conceded. */
  successor: number | undefined;
  /** Those whose paint has stopped here, oldest first, and how many of the last of them the colour has not been told of. */
  met: Contact[];
  untold: number;
}

/**
 * The router's side of path painting, used on zone gateways and rendezvous nodes. For each group and domain it keeps the
 * colours in order of arrival. A router needs no configuration of the group. The rules are numbered as in Jannotti's paper.
 */
export class PaintTable {
  readonly #context: RouterContext;
  readonly #entries = new Map<string, Color[]>();

  constructor(context: RouterContext) {
    this.#context = context;
  }

  get size(): number {
    return this.#entries.values().reduce((sum, colors) => colors.reduce((n, { met }) => n + 1 + met.length, sum), 0);
  }

  handlePaint(request: MessageOf<'paint'>): void {
    const { control, host, nowMs } = this.#context;
    const { group, round, painter, membershipId, ignore } = request;
    const [hop, ...onward] = request.path;
    if (!hop) return;
    const key = `${group}/${hop.depth}`;
    if (!this.#entries.has(key) && this.#entries.size >= MAX_PAINT_ENTRIES) return host.countDrop('overLimit');

    // A painter that has restarted loses its place in the order: its children have chosen another meanwhile.
    let colors = this.#liveColors(key).filter(
      (old) => old.painter.id !== painter.id || old.membershipId === membershipId,
    );
    const fresh: Color = { painter, membershipId, round, expiresAtMs: nowMs, successor: undefined, met: [], untold: 0 };
    // Rule 13: the successor takes the place of the colour that has conceded to it.
    const conceded = colors.find(({ successor }) => successor === painter.id);
    if (conceded) {
      fresh.expiresAtMs = nowMs + SOFT_STATE_MS;
      colors = colors.map((old) => (old === conceded ? fresh : old));
      colors = colors.filter(
        (old, index) => colors.findIndex((first) => first.painter.id === old.painter.id) === index,
      );
    }
    // Rule 14: the colour is the first that the painter does not ignore.
    const color = colors.find((old) => !ignore.includes(old.painter.id)) ?? fresh;
    if (!colors.includes(color) && colors.length < MAX_COLORS_PER_ENTRY) colors.push(color);
    this.#entries.set(key, colors);

    // Rule 11: the colour's own paint goes on. Any other stops, and both are notified.
    if (color.painter.id === painter.id) {
      Object.assign(color, { painter, round, expiresAtMs: nowMs + SOFT_STATE_MS });
      if (onward[0]) control.send(onward[0], { ...request, path: onward });
      return this.#notifyColor(group, hop.depth, color);
    }
    const painters = color.met.filter(({ id }) => id !== painter.id);
    control.send(painter, { type: 'notify', group, round, depth: hop.depth, color: color.painter, painters });
    const isUntold = color.met.slice(color.met.length - color.untold).some(({ id }) => id === painter.id);
    color.met = [...painters, painter].slice(-MAX_PAINTERS_PER_NOTIFY);
    if (!isUntold && ++color.untold === MAX_PAINTERS_PER_NOTIFY) this.#notifyColor(group, hop.depth, color);
  }

  /** Rule 12. With no successor named, the next colour in the order is the router's at once. */
  handleConcede(from: Peer, { group, depth, successor }: MessageOf<'concede'>): void {
    const colors = this.#entries.get(`${group}/${depth}`) ?? [];
    const color = colors.find(({ painter }) => painter.id === from.id);
    if (color && successor) color.successor = successor.id;
    else if (color) colors.splice(colors.indexOf(color), 1);
  }

  expire(): void {
    for (const key of this.#entries.keys()) {
      if (this.#liveColors(key).length === 0) this.#entries.delete(key);
    }
  }

  /** Notifications to a colour are batched: they wait for its next refresh, or until one is full. */
  #notifyColor(group: number, depth: number, color: Color): void {
    const { painter, round, met, untold } = color;
    const painters = met.slice(met.length - untold);
    this.#context.control.send(painter, { type: 'notify', group, round, depth, color: painter, painters });
    color.untold = 0;
  }

  #liveColors(key: string): Color[] {
    return this.#entries.get(key)?.filter(({ expiresAtMs }) => expiresAtMs > this.#context.nowMs) ?? [];
  }
}
