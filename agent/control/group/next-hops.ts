import type { Envelope } from '../../forward/envelopes.ts';
import type { Channels } from '../../forward/filter/channels.ts';
import type { NextHop, TreeEntry } from '../../forward/trees.ts';
import { HOLD_MS } from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import { LayerBits } from '../../wire/frame.ts';
import type { MessageOf } from '../../wire/messages.ts';
import { DEFAULT_PREFERENCE, type Preference, type SelectedPath } from '../paths/selected-path.ts';
import type { EdgeRoutes } from '../refinement/kick-outs.ts';
import { CopyRequest } from '../reflection/request.ts';
import type { TransitHop } from '../transit/transit-table.ts';
import type { GroupContext } from './context.ts';

/** A next hop, with what only control reads of its path. */
type RoutedHop = NextHop & { path: SelectedPath; transit: TransitHop | undefined };

/** Writes one group's next hops: directly, by a detour, or through a zone gateway. It also asks gateways to make copies in this node's stead. */
export class NextHops implements EdgeRoutes {
  readonly #context: GroupContext;
  readonly #entry: TreeEntry;
  /** No zone gateway may copy for a neighbour that wants only some layers. */
  readonly #layersOf: (neighbor: number) => number;
  /** By the neighbour whose frames are to be reflected. */
  readonly #requests = new Map<number, CopyRequest>();
  /** Neighbours that are kept clear of zone gateways, because frames were lost on that way. */
  readonly #bypassedUntilMs = new Map<number, number>();
  #hops: RoutedHop[] = [];
  #targets: readonly Contact[] = [];
  #preference: Preference | undefined;
  /** Set if neighbours get only some channels, so that no zone gateway may copy for them. */
  #channelsOf: ((neighbor: number) => Channels) | undefined;
  #hasChanged = false;
  #usesGateways = true;

  constructor(context: GroupContext, entry: TreeEntry, layersOf: (neighbor: number) => number) {
    this.#layersOf = layersOf;
    this.#context = context;
    this.#entry = entry;
  }

  /** Only a refresh has work here. */
  get isAtRest(): boolean {
    return !this.#hasChanged;
  }

  get detours(): [neighbor: string, relay: string][] {
    return this.#hops.flatMap(({ path: { detour } }) => (detour ? [[detour.to.name, detour.name]] : []));
  }

  /** Call whenever any of these may have changed. */
  update(
    targets: readonly Contact[],
    preference: Preference,
    channelsOf: ((neighbor: number) => Channels) | undefined,
  ): void {
    const isSame =
      targets === this.#targets &&
      preference.metric === this.#preference?.metric &&
      preference.policy === this.#preference.policy;
    [this.#targets, this.#preference, this.#channelsOf] = [targets, preference, channelsOf];
    if (!isSame || this.#hops.some(({ id, layers }) => layers !== this.#layersOf(id))) this.#connect();
    else for (const hop of this.#hops) hop.channels = channelsOf?.(hop.id);
  }

  useGateways(usesGateways: boolean): void {
    if (usesGateways === this.#usesGateways) return;
    this.#usesGateways = usesGateways;
    this.#connect();
  }

  get(id: number): RoutedHop | undefined {
    return this.#hops.find((hop) => hop.id === id);
  }

  /** Notes the way by which a flow arrives, and returns the neighbours that have been sent this frame already. */
  handleEnvelope({ source, hop, tag }: Envelope): ReadonlySet<number> {
    let request = this.#requests.get(source);
    if (!request) {
      request = new CopyRequest(this.#context, { group: this.#entry.id, source, destination: this.#context.self.id });
      this.#requests.set(source, request);
    }
    if (request.handleArrival(hop)) this.#hasChanged = true;
    return request.covered(tag);
  }

  handleOffer(from: Peer, offer: MessageOf<'offer'>): void {
    this.#requests.get(offer.source)?.handleOffer(from, offer);
    this.#hasChanged = true;
  }

  handleTick(refresh: boolean): void {
    if (refresh) this.#connect();
    if (!this.#hasChanged) return;
    this.#hasChanged = false;
    for (const [source, request] of this.#requests) {
      const copies = this.#targets
        .filter(({ id }) => !this.#channelsOf && id !== source && this.#mayUseGateway(id))
        .filter(({ id }) => this.#layersOf(id) >= LayerBits.layers)
        .map((destination) => ({ source: this.#context.self.id, destination, tag: 0 }));
      request.pursue(copies, copies, 0, refresh);
      if (!request.isFlowing) this.#requests.delete(source);
    }
  }

  isIndirect(id: number): boolean {
    return (
      this.get(id)?.transit?.gateway !== undefined || this.#requests.values().some(({ offered }) => offered.has(id))
    );
  }

  awaitsDetour(id: number): boolean {
    return this.get(id)?.path.hasCandidates ?? false;
  }

  bypass(id: number): void {
    this.#bypassedUntilMs.set(id, this.#context.nowMs + HOLD_MS.shared);
    this.#connect();
  }

  /** The node has left the tree. */
  close(): void {
    for (const request of this.#requests.values()) request.withdraw();
    this.#requests.clear();
  }

  #mayUseGateway(neighbor: number): boolean {
    return this.#usesGateways && !this.#bypassedUntilMs.has(neighbor);
  }

  #connect(): void {
    const { transitTable, paths, nowMs } = this.#context;
    const [group, preference = DEFAULT_PREFERENCE] = [this.#entry.id, this.#preference];
    for (const [id, untilMs] of this.#bypassedUntilMs) if (nowMs >= untilMs) this.#bypassedUntilMs.delete(id);
    this.#hasChanged = true;
    const hops = this.#targets.map((contact) => {
      const { id, endpoint } = contact;
      const isRouted = this.#mayUseGateway(id) && transitTable.routes.nextHops(group, contact).length > 0;
      const transit = isRouted ? transitTable.need(group, contact, preference) : undefined;
      const [channels, layers] = [this.#channelsOf?.(id), this.#layersOf(id)];
      return { id, endpoint, path: paths.select(contact, preference), transit, channels, layers };
    });
    // A refresh seldom changes anything, and what is replaced each second costs the garbage collector most.
    const isSame = ({ endpoint, path, transit, channels, layers }: NextHop, index: number): boolean => {
      const old = this.#hops[index];
      const isSameWay = endpoint === old?.endpoint && path === old.path && transit === old.transit;
      return isSameWay && channels === old.channels && layers === old.layers;
    };
    if (hops.length !== this.#hops.length || !hops.every(isSame)) this.#entry.nextHops = this.#hops = hops;
  }
}
