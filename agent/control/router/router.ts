import { type Envelope, Envelopes } from '../../forward/envelopes.ts';
import type { Endpoint } from '../../forward/host.ts';
import { carriesData, type Packet, Port, trafficIn } from '../../forward/label.ts';
import { Splitter } from '../../forward/splitter.ts';
import { Switch } from '../../forward/switch.ts';
import { TENANCIES_PER_MESSAGE } from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import { FrameType, groupOf, OVERHEAD_BYTES, TYPE_OFFSET, WIRE_VERSION } from '../../wire/frame.ts';
import type { Keyring } from '../../wire/keyring.ts';
import { isAboutPath, type Message, type MessageOf, type PathMessage } from '../../wire/messages.ts';
import type { Base } from '../paths/context.ts';
import { ControlChannel, type Parcel } from '../paths/control-channel.ts';
import type { Detour } from '../paths/detour.ts';
import { LinkTables } from '../paths/link-tables.ts';
import { Links } from '../paths/links.ts';
import { type Interface, Interfaces } from '../paths/neighbors.ts';
import { Paths, type PathsListener, type Relays, type Services } from '../paths/paths.ts';
import { NO_POLICY } from '../paths/policy.ts';
import { Routing } from '../routing/routing.ts';
import { CONTROL_TRAFFIC, type Datagram, type Pipelines } from './pipeline.ts';

/** What the router hands up to the trees. */
export interface RouterListener extends PathsListener {
  policyOf(group: number): number;
  onFrame(frame: Buffer, start: number, length: number, from: Endpoint): void;
  onEnvelope(envelope: Envelope): void;
  onMessage(from: Peer, message: Exclude<Message, PathMessage>): void;
  onPong(from: Peer, pong: MessageOf<'pong'>): void;
}

/** All that lies between the trees and the link: interfaces, the switch, ExBF's routes and RON's paths. */
export class Router {
  readonly interfaces: Interfaces;
  readonly control: ControlChannel;
  readonly links: Links;
  readonly routing: Routing;
  readonly switch: Switch;
  readonly paths: Paths;
  readonly envelopes: Envelopes;
  readonly #base: Base;
  readonly #listener: RouterListener;
  readonly #services: Services;
  readonly #splitter: Splitter;
  readonly #inbound: Datagram = { frame: Buffer.alloc(0), start: 0, length: 0, ...CONTROL_TRAFFIC };
  /** Where the frame that is in an inbound pipeline has come from, and what is to be done with it unless it is plain data. */
  #from: Endpoint = '';
  #proceed: (() => void) | undefined;

  constructor(base: Base, keyring: Keyring, pipelines: Pipelines, listener: RouterListener) {
    this.#base = base;
    this.#listener = listener;
    this.#splitter = new Splitter(base, keyring);
    this.interfaces = new Interfaces(base, pipelines, this.#splitter, ({ frame, start, length }) =>
      this.#proceed ? this.#proceed() : listener.onFrame(frame, start, length, this.#from),
    );
    const control = new ControlChannel(base, keyring, this.interfaces);
    const links = new Links(base, control, this.interfaces);
    this.control = control;
    this.links = links;
    this.routing = new Routing(base, control, links);
    this.switch = new Switch(base, keyring, this.interfaces, this.routing);
    this.envelopes = new Envelopes(base, keyring);
    const [tables, relays] = [new LinkTables(base, control, links), { neighbors: [], outsiders: [], bound: [] }];
    this.#services = { base, control, links, tables, relays, switch: this.switch };
    this.paths = new Paths(this.#services, listener);
    control.detourTo = (peerId) => this.paths.get(peerId)?.control.detour;
    this.switch.bind(Port.control, { deliver: (packet, hop) => this.#handleControlPacket(packet, hop) });
    for (const port of [Port.data, Port.envelope])
      this.switch.bind(port, { deliver: (packet, hop) => this.#handleDataPacket(packet, hop) });
  }

  get size(): number {
    const tables = [
      this.control,
      this.links,
      this.routing,
      this.switch,
      this.paths,
      this.envelopes,
      this.#splitter,
      this.#base.tenants,
    ];
    return tables.reduce((sum, { size }) => sum + size, 0);
  }

  /** Call after the base has been given its standings. */
  configure(relays: Relays, frameBytes: number): void {
    this.switch.frameBytes = this.#splitter.ceilingBytes = frameBytes;
    this.#services.relays = relays;
    this.links.configure(relays.neighbors);
    this.routing.configure(relays.neighbors);
    for (const reach of this.paths.all()) reach.reconsider();
  }

  /** Frames between agents are opened before the inbound pipeline, since their seal hides their policy. Data is opened after it. */
  handleFrame(frame: Buffer, start: number, length: number, from: Endpoint): void {
    const { host } = this.#base;
    if (length > 0 && frame[start] !== WIRE_VERSION) return host.countDrop('unknownVersion');
    if (length < OVERHEAD_BYTES) return host.countDrop('malformedFrame');
    const inbound = this.#inbound;
    inbound.frame = frame;
    inbound.start = start;
    inbound.length = length;
    this.#from = from;
    switch (frame[start + TYPE_OFFSET]) {
      case FrameType.data:
      case FrameType.unicast:
        // A data frame names no addressee, so one that was recorded on its way to another node would be new here.
        if (frame[start + TYPE_OFFSET] === FrameType.data && !this.interfaces.knows(from))
          return host.countDrop('stranger');
        return this.#admit(this.interfaces.at(from), true, this.#listener.policyOf(groupOf(frame, start)));
      case FrameType.control: {
        const parcel = this.control.open(frame, start, length, from);
        return (
          parcel && this.#admit(this.interfaces.from(parcel.from), false, NO_POLICY, () => this.#handleParcel(parcel))
        );
      }
      case FrameType.envelope: {
        const envelope = this.envelopes.open(frame, start, length, from);
        if (!envelope) return;
        const policy = this.#listener.policyOf(envelope.group);
        return this.#admit(this.interfaces.from(envelope.hop), true, policy, () => this.#listener.onEnvelope(envelope));
      }
      case FrameType.packet: {
        const { hop, packet } = this.switch.open(frame, start, length, from) ?? {};
        if (!hop || !packet) return;
        // Its sender may not have heard yet that the group has a policy.
        packet.policy ||= this.#listener.policyOf(trafficIn(packet).group);
        return this.#admit(this.interfaces.from(hop), carriesData(packet), packet.policy, () =>
          this.switch.handlePacket(packet, hop),
        );
      }
      case FrameType.mtu: {
        const { hop, note, whole } = this.#splitter.open(frame, start, length, from) ?? {};
        const neighbor = hop && this.interfaces.from(hop);
        if (note) neighbor?.mtu.handleNote(note, length);
        return whole && this.handleFrame(whole, 0, whole.length, from);
      }
      default:
        host.countDrop('malformedFrame');
    }
  }

  handleTick(refresh: boolean): void {
    if (refresh) this.expire();
    if (refresh) this.#tellTenants();
    this.paths.handleTick(refresh);
    this.routing.handleTick(refresh);
  }

  expire(): void {
    for (const table of [this.control, this.switch, this.envelopes, this.#splitter, this.interfaces]) table.expire();
    this.#base.tenants.expire(this.#base.nowMs);
  }

  flush(): void {
    const { control } = this;
    for (let own = control.takeOwn(); own; own = control.takeOwn()) {
      for (const message of own) if (!isAboutPath(message)) this.#listener.onMessage(this.#base.self, message);
    }
    this.interfaces.flush();
    this.links.flush();
    control.flush(this.switch.frameBytes);
  }

  #tellTenants(): void {
    for (const neighbor of this.interfaces.all()) {
      if (neighbor.entrusted.size === 0) continue;
      const groups = this.#base.tenants.describe(neighbor.entrusted);
      neighbor.entrusted.clear();
      while (groups.length > 0)
        this.control.send(neighbor, { type: 'tenants', groups: groups.splice(0, TENANCIES_PER_MESSAGE) });
    }
  }

  #admit(from: Interface, isData: boolean, policy: number, proceed?: () => void): void {
    this.#inbound.isData = isData;
    this.#inbound.policy = policy;
    this.#proceed = proceed;
    from.receive(this.#inbound);
  }

  #handleControlPacket({ payload, route, policy }: Packet, hop: Peer): void {
    const parcel: Parcel<Contact> | undefined = this.control.openPacket(payload);
    if (!parcel) return;
    const detour = this.paths.handleDetoured(
      parcel.from,
      route ? 'mesh' : hop,
      policy,
      parcel.messages.every(isAboutPath),
    );
    if (detour) this.#handleParcel(parcel, detour);
    else this.#base.host.countDrop('overLimit');
  }

  #handleDataPacket(packet: Packet, hop: Peer): void {
    const reach = this.paths.get(packet.source);
    if (!reach) return this.#base.host.countDrop('noRoute');
    reach.handleRelayed(hop);
    const envelope = this.envelopes.unwrap(packet, reach.peer);
    if (envelope) this.#listener.onEnvelope(envelope);
  }

  #handleParcel({ from, incarnation, messages }: Parcel, detour?: Detour): void {
    this.paths.handleHeard(from.id, incarnation);
    for (const message of messages) {
      if (!isAboutPath(message)) this.#listener.onMessage(from, message);
      else if (message.type === 'vectors' || message.type === 'vectorsHeld') this.routing.handleMessage(from, message);
      else if (message.type === 'tally') this.links.get(from.id)?.handleTally(message);
      else if (message.type === 'busy') this.links.get(from.id)?.handleLag(message.lag);
      else if (message.type === 'tenants') this.#base.tenants.handleMessage(message, this.#base.nowMs);
      else if (message.type === 'interest') this.#services.tables.handleInterest(from, message);
      else if (message.type === 'linkTable') this.paths.handleLinkTable(from, message);
      else this.paths.handleProbe(from, message, detour);
      if (message.type === 'pong') this.#listener.onPong(from, message);
    }
  }
}
