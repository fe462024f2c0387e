import type { Assignment } from '../../bus/config.ts';
import { isIpv6 } from '../../crds/ip.ts';
import { codeOf, messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import { Overlay, type Past } from '../control/overlay.ts';
import { type OverlaySettings, settingsFrom } from '../control/settings.ts';
import type { Bookmark } from '../delivery/bookmark.ts';
import type { Host, Link, OverlayEvent } from '../forward/host.ts';
import { receive } from '../forward/pipeline.ts';
import { runApart } from '../util/apart.ts';
import type { Contact } from '../wire/contact.ts';
import { parseAddress } from '../wire/ip/address.ts';
import { IP_HEADER_BYTES, UDP_HEADER_BYTES } from '../wire/ip/ipv4.ts';
import { IPV6_HEADER_BYTES } from '../wire/ip/ipv6.ts';
import { SodiumCipher } from './cipher.ts';
import type { DataPlane } from './data-plane.ts';
import { fillRandom } from './random.ts';
import { BatchedTransport } from './transport/batched.ts';
import { PortableTransport } from './transport/portable.ts';
import { endpointOf, type Transport, type TransportOptions } from './transport/transport.ts';

/** What an overlay takes over from the node's last. */
export interface Inheritance {
  past: Past;
  bookmarks: Bookmark[];
  /** Unless the bookmarks are exact, the `Reliable` groups that pods are known to have been receiving. */
  interrupted: number[] | undefined;
}

/** Paths between zones and regions seldom carry more, whatever the node's own interface does. */
const DEFAULT_MAX_MTU = 1_500;
const RETRY_MS = 1_000;
const NO_LINK: Link = { send: () => undefined, sendWhole: () => undefined, hasRoom: () => true };

/** Opens, moves and closes the node's overlay and its UDP socket, as assignments say. */
export class OverlayRunner {
  overlay: Overlay | undefined;
  /** Why it has no socket although there is an assignment. */
  failure: string | undefined;
  /** For the next overlay. */
  inherited: Inheritance = { past: { marks: [], ownFeeds: [] }, bookmarks: [], interrupted: [] };
  readonly #plane: DataPlane;
  readonly #log: Logger;
  #assignment: Assignment | null = null;
  #transport: Transport | undefined;
  #host: Host | undefined;
  #waker: NodeJS.Timeout | undefined;
  #identity = '';
  /** The overlay is leaving its trees, to end or to come back from another address or location. */
  #withdrawal: 'retiring' | 'moving' | undefined;
  #retryAtMs = 0;

  constructor(plane: DataPlane, log: Logger) {
    this.#plane = plane;
    this.#log = log;
  }

  past(): Past {
    return this.overlay?.past() ?? this.inherited.past;
  }

  /** Ends a withdrawal that is complete. Returns whether the assignment should be applied again. */
  review(): boolean {
    const isWithdrawn = this.#withdrawal !== undefined && !this.overlay?.isCarrying;
    if (isWithdrawn && (this.#transport || this.#withdrawal === 'retiring')) {
      if (this.#withdrawal === 'retiring') this.close();
      else this.#closeLink();
      // The peering port is free only after this turn.
      this.#retryAtMs = this.#plane.nowMs + 1;
    }
    return this.#plane.nowMs >= this.#retryAtMs && (this.#withdrawal ? isWithdrawn : !this.#transport);
  }

  handleTick(): void {
    const { gate } = this.#plane;
    this.#transport?.countOverflows?.();
    this.overlay?.handleTick(Math.max(this.#transport?.backlog.takeMs() ?? 0, gate.takeBacklogMs()));
  }

  flushLink(): void {
    this.#transport?.flush();
  }

  readonly #wake = (): void => this.#plane.turn(() => this.overlay?.handleWake());

  apply(assignment: Assignment | null): void {
    this.#assignment = assignment;
    const identity = JSON.stringify([assignment?.address, assignment?.port, assignment?.location]);
    const isMoved = identity !== this.#identity;
    this.#identity = identity;
    if (!assignment) {
      this.failure = undefined;
      this.retire();
    } else if (!this.overlay) {
      if (!this.#plane.isResuming) this.#openOverlay(assignment);
    } else if (!this.#withdrawal && isMoved) {
      this.#withdrawal = 'moving';
      this.overlay.prepareToMove();
    } else if (this.#withdrawal === 'moving' && !this.#transport && !this.overlay.isCarrying) {
      const { address, port, location } = assignment;
      this.#withdrawal = undefined;
      this.#openLink(assignment);
      this.overlay.move({ endpoint: endpointOf(address, port), location }, (self) =>
        this.#settingsFor(self, assignment),
      );
      this.#configureGate(assignment);
      this.#log.info({ address, port, location }, 'moved');
    } else {
      if (!this.#transport && !this.#withdrawal) this.#openLink(assignment);
      this.reconfigure();
    }
  }

  reconfigure(): void {
    const { overlay } = this;
    if (!this.#assignment || this.#withdrawal || !overlay) return;
    overlay.configure(this.#settingsFor(overlay.self, this.#assignment));
    this.#configureGate(this.#assignment);
  }

  #configureGate({ address, peering }: Assignment): void {
    if (this.#transport) this.#plane.gate.configure(address, peering?.port);
  }

  #settingsFor(self: Contact, assignment: Assignment): OverlaySettings {
    const { address, port, mtu } = assignment;
    const pathMtu =
      mtu ?? Math.min(this.#plane.interfaces.mtuAt(parseAddress(address)) ?? DEFAULT_MAX_MTU, DEFAULT_MAX_MTU);
    const datagramBytes = pathMtu - (isIpv6(address) ? IPV6_HEADER_BYTES : IP_HEADER_BYTES) - UDP_HEADER_BYTES;
    return settingsFrom(self, assignment, datagramBytes, (peer) => endpointOf(peer, port));
  }

  openTransport(options: TransportOptions): Transport {
    return this.#plane.dataPath === 'batched' ? new BatchedTransport(options) : new PortableTransport(options);
  }

  /** An overlay that loses its socket is merely cut off, and keeps its place in the streams. */
  #openLink({ address, port }: Assignment): void {
    const fail = (error: unknown): void => {
      const hints: Record<string, string> = {
        EADDRINUSE: 'another program has the port; set spec.port in the OverlayFleet',
        EADDRNOTAVAIL: "the node's InternalIP is not on any interface here",
      };
      const failure = `cannot listen on UDP ${address}:${port}: ${hints[codeOf(error) ?? ''] ?? messageOf(error)}`;
      if (failure !== this.failure) this.#log.error({ cause: failure }, 'the overlay is down; retrying');
      this.failure = failure;
      this.#retryAtMs = this.#plane.nowMs + RETRY_MS;
      this.#closeLink();
      this.#plane.onChange();
    };
    try {
      this.#transport = this.openTransport({
        address,
        port,
        counters: this.#plane.counters,
        turn: (work) => this.#plane.turn(work),
        onFrame: (frame, start, length, from) =>
          this.overlay && receive(this.overlay.tables, frame, start, length, from),
        onFailure: fail,
      });
    } catch (error) {
      return fail(error);
    }
    if (this.#host) this.#host.link = this.#transport;
    this.failure = undefined;
  }

  #openOverlay(assignment: Assignment): void {
    const { address, port, location, controlSecret } = assignment;
    if (!this.#transport) this.#openLink(assignment);
    if (!this.#transport) return;
    this.#host = this.#hostOn(this.#transport);
    const identity = { name: this.#plane.node, endpoint: endpointOf(address, port), location };
    const overlay = new Overlay(this.#host, { ...identity, controlSecret: Buffer.from(controlSecret, 'base64') });
    this.overlay = overlay;
    const { past, bookmarks } = this.inherited;
    runApart([() => this.reconfigure(), () => overlay.resume(past, bookmarks)]);
  }

  /** It leaves its trees gracefully, and a later tick closes it. */
  retire(): void {
    this.#assignment = null;
    this.overlay?.leaveAll();
    this.#withdrawal = this.overlay && 'retiring';
  }

  #closeLink(): void {
    this.#plane.gate.close();
    this.#transport?.close();
    this.#transport = undefined;
    if (this.#host) this.#host.link = NO_LINK;
  }

  close(): void {
    this.#withdrawal = undefined;
    this.inherited = { past: this.past(), bookmarks: [], interrupted: [] };
    clearTimeout(this.#waker);
    this.#closeLink();
    this.overlay = undefined;
  }

  #hostOn(link: Link): Host {
    return {
      link,
      gate: this.#plane.gate,
      cipher: new SodiumCipher(),
      fillRandom,
      deliver: this.#plane.edge.deliver.bind(this.#plane.edge),
      deliverGap: this.#plane.edge.deliverGap.bind(this.#plane.edge),
      wakeAt: (atMs) => {
        clearTimeout(this.#waker);
        this.#waker = setTimeout(this.#wake, Math.ceil(atMs - this.#plane.nowMs));
      },
      countRepair: (what, amount) => {
        this.#plane.counters.repair[what] += amount;
      },
      notify: (event) => this.#handleOverlayEvent(event),
      count: (what) => void this.#plane.counters.transit[what]++,
      countDrop: (reason) => void this.#plane.counters.drops[reason]++,
    };
  }

  #handleOverlayEvent(event: OverlayEvent): void {
    if (event.type === 'linkDown' || event.type === 'pathChanged' || event.type === 'peerChanged')
      return this.#plane.announce(event);
    if (event.type === 'bulletinChanged') return this.#plane.onChange();
    const group = this.#plane.edge.roster.policy?.groups.get(event.group);
    if (group && event.type === 'gap') return this.#plane.edge.news.announceGap(group, event.layer, event.missed);
    if (group && event.type === 'layerShed')
      return this.#plane.edge.news.announceShed(group, event.layer, 'congestion');
    if (event.type !== 'parentChanged' || !group) return this.#plane.onChange();
    const { config } = group;
    const { type, parent, cause } = event;
    this.#plane.counters.parentChanges[cause]++;
    this.#plane.announce({ type, namespace: config.namespace, group: config.name, parent, cause });
  }
}
