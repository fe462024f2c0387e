import type { Envelope, Envelopes } from '../../forward/envelopes.ts';
import type { Endpoint } from '../../forward/host.ts';
import { Port } from '../../forward/label.ts';
import { empty } from '../../util/collections.ts';
import { HOLD_MS, HOP_LIMIT } from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import { LAYER_OFFSET, layerOf } from '../../wire/frame.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Choice, Preference } from '../paths/choice.ts';
import type { Context } from '../paths/context.ts';
import type { Interface, Interfaces } from '../paths/neighbors.ts';
import { Request } from '../reflection/request.ts';
import type { Datagram } from '../router/pipeline.ts';
import type { Passage, Passages } from '../transit/passages.ts';
import type { Neighbor } from '../tree/tree.ts';

export interface Transit {
  passages: Passages;
  envelopes: Envelopes;
  interfaces: Interfaces;
}

interface Outlet {
  contact: Contact;
  path: Choice;
  passage: Passage | undefined;
}

/** The ways by which one group's frames leave a member: directly, by a detour, through a gateway, or as copies that a gateway has made. */
export class Outlets {
  /** By neighbour, a bit for each layer of which it gets only repairs for now. */
  readonly withheld = new Map<number, number>();
  /** Set if neighbours get only some frames, so that no gateway may copy for them. */
  selector: { isWantedBy(neighbor: number, channel: number): boolean } | undefined;
  readonly #context: Context;
  readonly #group: number;
  readonly #transit: Transit;
  /** By the neighbour whose frames are to be reflected. */
  readonly #requests = new Map<number, Request>();
  /** Neighbours that are kept clear of gateways, because frames were lost on that way. */
  readonly #bypassedUntilMs = new Map<number, number>();
  readonly #direct: Interface[] = [];
  readonly #datagram: Datagram = {
    frame: Buffer.alloc(0),
    start: 0,
    length: 0,
    isData: true,
    policy: 0,
    group: 0,
    layer: 0,
  };
  #preference: Preference;
  #neighbors: readonly Neighbor[] = [];
  #outlets: Outlet[] = [];
  #changed = false;

  constructor(context: Context, group: number, transit: Transit, preference: Preference) {
    this.#preference = preference;
    this.#context = context;
    this.#group = group;
    this.#transit = transit;
  }

  configure(preference: Preference): void {
    if (preference.metric === this.#preference.metric && preference.policy === this.#preference.policy) return;
    this.#preference = preference;
    this.#connect(this.#neighbors);
  }

  /** Notes the way by which a flow arrives, and returns the neighbours that have been sent this frame already. */
  handleEnvelope({ source, hop, tag }: Envelope): ReadonlySet<number> {
    let request = this.#requests.get(source);
    if (!request) {
      request = new Request(this.#context, { group: this.#group, source, destination: this.#context.self.id });
      this.#requests.set(source, request);
    }
    if (request.handleArrival(hop)) this.#changed = true;
    return request.covered(tag);
  }

  handleOffer(from: Peer, offer: MessageOf<'offer'>): void {
    this.#requests.get(offer.source)?.handleOffer(from, offer);
    this.#changed = true;
  }

  send(
    neighbors: readonly Neighbor[],
    frame: Buffer,
    start: number,
    length: number,
    from?: Endpoint,
    covered?: ReadonlySet<number>,
    channel?: number,
  ): void {
    if (neighbors !== this.#neighbors) this.#connect(neighbors);
    empty(this.#direct);
    for (const outlet of this.#outlets) {
      if (outlet.contact.endpoint === from) continue;
      if (channel !== undefined && this.selector?.isWantedBy(outlet.contact.id, channel) === false) continue;
      if (this.withheld.size > 0 && (this.withheld.get(outlet.contact.id) ?? 0) & (1 << layerOf(frame, start)))
        continue;
      if (covered?.has(outlet.contact.id)) this.#context.host.count('spared');
      else this.#route(outlet, frame, start, length);
    }
    this.#sendDirectly(frame, start, length);
  }

  sendTo(id: number, frame: Buffer): void {
    const outlet = this.#outletTo(id);
    empty(this.#direct);
    if (outlet) this.#route(outlet, frame, 0, frame.length);
    this.#sendDirectly(frame, 0, frame.length);
  }

  has(id: number): boolean {
    return this.#outletTo(id) !== undefined;
  }

  /** Whether the way to the neighbour has links that this node's congestion control does not see. */
  hasFarLinks(id: number): boolean {
    const { passage, path } = this.#outletTo(id) ?? {};
    return passage?.gateway !== undefined || !path?.direct;
  }

  /** The first on the way to a neighbour, unless that is along the mesh. */
  interfaceTo(id: number): Interface | undefined {
    const { passage, path } = this.#outletTo(id) ?? {};
    const { direct, detour } = (passage?.gateway ? passage.leg : path) ?? {};
    return (
      direct ?? (detour && detour.through !== 'mesh' ? this.#transit.interfaces.get(detour.through.id) : undefined)
    );
  }

  /** Whether only a refresh has work here. */
  isAtRest(neighbors: readonly Neighbor[]): boolean {
    return neighbors === this.#neighbors && !this.#changed;
  }

  handleTick(neighbors: readonly Neighbor[], refresh: boolean): void {
    if (refresh || neighbors !== this.#neighbors) this.#connect(neighbors);
    if (!this.#changed) return;
    this.#changed = false;
    for (const [source, request] of this.#requests) {
      const copies = neighbors
        .filter(
          ({ contact, takesEnvelopes }) =>
            takesEnvelopes && !this.selector && contact.id !== source && !this.#bypassedUntilMs.has(contact.id),
        )
        .map(({ contact }) => ({ source: this.#context.self.id, destination: contact, tag: 0 }));
      request.pursue(copies, copies, 0, refresh);
      if (!request.isFlowing) this.#requests.delete(source);
    }
  }

  /** Whether the neighbour's frames pass through a gateway, or are copied by one. */
  isIndirect(id: number): boolean {
    const isRouted = this.#outlets.some(({ contact, passage }) => contact.id === id && passage?.gateway);
    return isRouted || this.#requests.values().some(({ offered }) => offered.has(id));
  }

  /** Whether a detour that may cure the loss toward the neighbour is being measured. */
  awaitsDetour(id: number | undefined): boolean {
    return this.#outlets.some(({ contact, path }) => contact.id === id && path.hasProspects);
  }

  bypass(id: number): void {
    this.#bypassedUntilMs.set(id, this.#context.nowMs + HOLD_MS.shared);
    this.#connect(this.#neighbors);
  }

  close(): void {
    for (const request of this.#requests.values()) request.withdraw();
    this.#requests.clear();
    this.#connect([]);
  }

  #outletTo(id: number): Outlet | undefined {
    return this.#outlets.find(({ contact }) => contact.id === id);
  }

  /** Sends the frame, or notes the interface that it is to go through as it is. */
  #route({ contact, path, passage }: Outlet, frame: Buffer, start: number, length: number): void {
    const { host, self, nowMs } = this.#context;
    if (passage?.gateway)
      return this.#transit.envelopes.send(passage.leg, self.id, contact.id, 0, {
        frame,
        start,
        length,
        hopLimit: HOP_LIMIT,
      });
    path.usedAtMs = nowMs;
    if (path.direct) this.#direct.push(path.direct);
    else if (path.detour) path.detour.carry(Port.data, frame.subarray(start, start + length));
    else host.countDrop('forbidden');
  }

  #sendDirectly(frame: Buffer, start: number, length: number): void {
    const datagram = this.#datagram;
    datagram.frame = frame;
    datagram.start = start;
    datagram.length = length;
    datagram.policy = this.#preference.policy;
    datagram.group = this.#group;
    datagram.layer = frame[start + LAYER_OFFSET] as number;
    this.#transit.interfaces.send(datagram, this.#direct);
  }

  #connect(neighbors: readonly Neighbor[]): void {
    const { passages } = this.#transit;
    const preference = this.#preference;
    for (const [id, untilMs] of this.#bypassedUntilMs)
      if (this.#context.nowMs >= untilMs) this.#bypassedUntilMs.delete(id);
    this.#neighbors = neighbors;
    this.#changed = true;
    this.#outlets = neighbors.map(({ contact, takesEnvelopes }) => {
      const mayRoute = takesEnvelopes && !this.#bypassedUntilMs.has(contact.id);
      const isRouted = mayRoute && passages.routes.nextHops(this.#group, contact).length > 0;
      const passage = isRouted ? passages.need(this.#group, contact, preference) : undefined;
      return { contact, path: this.#context.paths.choose(contact, preference), passage };
    });
  }
}
