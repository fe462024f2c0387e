import { keepNewest } from '../../util/collections.ts';
import { LAN_REPLIES } from '../../util/constants.ts';
import type { Contact } from '../../wire/contact.ts';
import type { Address } from '../../wire/ip/address.ts';
import { decodeAnnouncement, encodeReply, type LanReply, ReplyPort } from '../../wire/lan-replies.ts';
import type { PortHost } from '../io/host.ts';

interface HeldReply {
  readonly group: number;
  readonly key: string;
  readonly message: Buffer;
  readonly untilMs: number;
}

const keyOf = (group: number, pod: Address): string => `${group} ${pod}`;

/** Sends a LAN's replies from its gateway to the pods' nodes, which announce where each pod is. A reply that overtakes that waits for it. */
export class ReplyRouter {
  readonly #host: Pick<PortHost, 'loop' | 'counters' | 'slot'>;
  /** By group and pod, the least recently announced first. */
  readonly #nodes = new Map<string, { node: Contact; untilMs: number }>();
  #held: HeldReply[] = [];
  #heldBytes = 0;

  constructor(host: Pick<PortHost, 'loop' | 'counters' | 'slot'>) {
    this.#host = host;
  }

  /** Takes the group's announcements. Call it again from time to time, since a new overlay has no ports. */
  listen(group: number): void {
    this.#host.slot.overlay?.unicast(group)?.bind(ReplyPort.gateway, {
      onDatagram: ({ node }, message) => this.#handleAnnouncement(group, node, message),
    });
  }

  send(group: number, reply: LanReply): void {
    const { counters, loop } = this.#host;
    const [key, message] = [keyOf(group, reply.to.address), encodeReply(reply)];
    const known = this.#nodes.get(key);
    if (known) return this.#forward(group, known.node, message);
    const { count, bytes, ms } = LAN_REPLIES.held;
    if (this.#held.length >= count || this.#heldBytes + message.length > bytes)
      return void counters.drops.replyNotAsked++;
    this.#held.push({ group, key, message, untilMs: loop.nowMs + ms });
    this.#heldBytes += message.length;
  }

  expire(): void {
    const { counters, loop } = this.#host;
    for (const [key, { untilMs }] of this.#nodes) {
      if (untilMs > loop.nowMs) break;
      this.#nodes.delete(key);
    }
    counters.drops.replyNotAsked += this.#takeHeld(({ untilMs }) => untilMs <= loop.nowMs).length;
  }

  #handleAnnouncement(group: number, node: Contact, message: Buffer): void {
    const { counters, loop } = this.#host;
    const pod = decodeAnnouncement(message);
    if (pod === undefined) return void counters.drops.malformedFrame++;
    const key = keyOf(group, pod);
    const wasKnown = this.#nodes.delete(key);
    this.#nodes.set(key, { node, untilMs: loop.nowMs + LAN_REPLIES.mappingMs + LAN_REPLIES.announcedMs });
    keepNewest(this.#nodes, LAN_REPLIES.announcements);
    if (wasKnown) return;
    for (const held of this.#takeHeld((each) => each.key === key)) this.#forward(group, node, held.message);
  }

  #takeHeld(isTaken: (held: HeldReply) => boolean): HeldReply[] {
    const taken = this.#held.filter(isTaken);
    if (taken.length > 0) this.#held = this.#held.filter((held) => !isTaken(held));
    for (const { message } of taken) this.#heldBytes -= message.length;
    return taken;
  }

  #forward(group: number, node: Contact, message: Buffer): void {
    const unicast = this.#host.slot.overlay?.unicast(group);
    if (unicast) unicast.sendDatagram(ReplyPort.gateway, { node, port: ReplyPort.node }, message);
    else this.#host.counters.drops.noRoute++;
  }
}
