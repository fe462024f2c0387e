import type { RepairNeighbors } from '../../delivery/context.ts';
import { NOTHING } from '../../forward/filter/filter.ts';
import { sendToHop } from '../../forward/pipeline.ts';
import { trafficOf } from '../../forward/traffic.ts';
import type { TreeEntry } from '../../forward/trees.ts';
import type { Endpoint, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { Interest } from '../interest/interest.ts';
import type { Neighbor } from '../paths/neighbor.ts';
import type { Border } from '../peering/border.ts';
import type { Tree } from '../tree/tree.ts';
import type { GroupContext } from './context.ts';
import type { NextHops } from './next-hops.ts';

/** One group's neighbours on its tree and in other clusters, for repair. */
export class Edges implements RepairNeighbors {
  readonly withheld: Map<number, number>;
  readonly #context: GroupContext;
  readonly #entry: TreeEntry;
  readonly #nextHops: NextHops;
  readonly #border: Border;
  readonly #interest: Interest;
  readonly #treeOf: () => Tree | undefined;

  constructor(
    context: GroupContext,
    entry: TreeEntry,
    nextHops: NextHops,
    border: Border,
    interest: Interest,
    treeOf: () => Tree | undefined,
  ) {
    this.withheld = entry.withheld;
    this.#context = context;
    this.#entry = entry;
    this.#nextHops = nextHops;
    this.#border = border;
    this.#interest = interest;
    this.#treeOf = treeOf;
  }

  get nextHops(): readonly Peer[] {
    return this.#entry.nextHops;
  }

  get isAttached(): boolean {
    return !this.#context.isCutOff && (this.#treeOf()?.rootpath.rooted ?? false);
  }

  at(endpoint: Endpoint | undefined): Peer | undefined {
    return (
      this.#treeOf()?.neighbors.find((contact) => contact.endpoint === endpoint) ?? this.#border.at(endpoint)?.peer
    );
  }

  isNextHop(id: number): boolean {
    return (this.#border.get(id)?.filter ?? NOTHING) !== NOTHING || this.#nextHops.get(id) !== undefined;
  }

  tell(to: Peer, message: MessageOf<'nak' | 'gone' | 'announce'>): void {
    const sharedGroup = this.#border.get(to.id);
    if (sharedGroup && message.type !== 'announce') sharedGroup.tell(message);
    else this.#context.control.send(to, message);
  }

  sendTo(id: number, frame: Buffer): void {
    const [sharedGroup, hop] = [this.#border.get(id), this.#nextHops.get(id)];
    if (sharedGroup) this.#border.sendTo(sharedGroup, frame);
    else if (hop) sendToHop(this.#context, this.#entry, hop, frame);
  }

  roundTripMs(id: number): number {
    return this.#border.get(id)?.session.link.prober.recentMs ?? this.#context.paths.roundTripMs(id) ?? 0;
  }

  hasRoom(id: number, frame: Buffer): boolean {
    const first = this.#firstHopTo(id);
    return !first || (!first.controller.showsEarlyCongestion && first.queue.isClearFor(trafficOf(frame, 0, 0)));
  }

  queueMs(id: number): number {
    const first = this.#firstHopTo(id);
    return first ? first.queue.bytes / first.bytesPerMs : 0;
  }

  hasFarLinks(id: number): boolean {
    const { transit, path } = this.#nextHops.get(id) ?? {};
    return !this.#border.get(id) && (transit?.gateway !== undefined || !path?.direct);
  }

  sheds(id: number, layer: number): boolean {
    return this.#firstHopTo(id)?.sheds(this.#entry.id, layer) ?? false;
  }

  layersAskedOf(id: number): number {
    return this.#border.get(id)?.layersAsked ?? this.#interest.layersAskedOf(id);
  }

  restartLossprint(stream: number): void {
    for (const entry of [this.#entry, this.#entry.twin]) {
      const known = entry?.streams.byId.get(stream);
      if (known) known.unreported = undefined;
    }
  }

  /** Undefined on a way along the mesh. */
  #firstHopTo(id: number): Neighbor | undefined {
    const { transit, path } = this.#nextHops.get(id) ?? {};
    const { direct, detour } = (transit?.gateway ? transit.leg : path) ?? {};
    const relay =
      detour && detour.through !== 'mesh' ? this.#context.router.neighbors.get(detour.through.id) : undefined;
    return this.#border.get(id)?.session.link.neighbor ?? direct ?? relay;
  }
}
