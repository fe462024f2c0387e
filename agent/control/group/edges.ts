import { NOTHING } from '../../forward/filter/wish.ts';
import type { Endpoint } from '../../forward/host.ts';
import type { Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Context } from '../paths/context.ts';
import type { Interface } from '../paths/neighbors.ts';
import type { Border } from '../peering/border.ts';
import { trafficOf } from '../router/pipeline.ts';
import type { Tree } from '../tree/tree.ts';
import type { Outlets } from './outlets.ts';

/** A member's neighbours as repair sees them, whether they are on its tree or gateways of other clusters. */
export class Edges {
  readonly #context: Context;
  readonly #group: number;
  readonly #outlets: Outlets;
  readonly #border: Border;
  readonly #treeOf: () => Tree | undefined;

  constructor(context: Context, group: number, outlets: Outlets, border: Border, treeOf: () => Tree | undefined) {
    this.#context = context;
    this.#group = group;
    this.#outlets = outlets;
    this.#border = border;
    this.#treeOf = treeOf;
  }

  get withheld(): Map<number, number> {
    return this.#outlets.withheld;
  }

  at(endpoint: Endpoint | undefined): Peer | undefined {
    const tree = this.#treeOf();
    const edges = tree ? [...tree.uplink.edges, ...tree.children.all()] : [];
    return edges.find(({ contact }) => contact.endpoint === endpoint)?.contact ?? this.#border.at(endpoint)?.peer;
  }

  /** Whether the neighbour gets the group's data from this node. */
  feeds(id: number): boolean {
    return (this.#border.get(id)?.wish ?? NOTHING) !== NOTHING || this.#outlets.has(id);
  }

  tell(to: Peer, message: MessageOf<'nak' | 'gone'>): void {
    const crossing = this.#border.get(to.id);
    if (crossing) crossing.tell(message);
    else this.#context.control.send(to, message);
  }

  sendTo(id: number, frame: Buffer): void {
    const crossing = this.#border.get(id);
    if (crossing) this.#border.sendTo(crossing, frame);
    else this.#outlets.sendTo(id, frame);
  }

  roundTripMs(id: number): number {
    return this.#border.get(id)?.session.link.prober.recentMs ?? this.#context.paths.roundTripMs(id) ?? 0;
  }

  /** Whether the frame would neither wait long behind others of its kind, nor add to congestion that is just beginning. */
  hasRoom(id: number, frame: Buffer): boolean {
    const neighbor = this.#interfaceTo(id);
    return !neighbor || (!neighbor.controller.isWary && neighbor.queue.isClearFor(trafficOf(frame, 0, 0)));
  }

  /** How long a frame for the neighbour would wait here. */
  queueMs(id: number): number {
    const neighbor = this.#interfaceTo(id);
    return neighbor ? neighbor.queue.bytes / neighbor.controller.bytesPerMs : 0;
  }

  /** Whether the way to the neighbour has links that this node's congestion control does not see. */
  hasFarLinks(id: number): boolean {
    return !this.#border.get(id) && this.#outlets.hasFarLinks(id);
  }

  sheds(id: number, layer: number): boolean {
    return this.#interfaceTo(id)?.shedder.sheds(this.#group, layer) ?? false;
  }

  #interfaceTo(id: number): Interface | undefined {
    return this.#border.get(id)?.session.link.neighbor ?? this.#outlets.interfaceTo(id);
  }
}
