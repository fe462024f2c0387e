/** This folder puts together what lies between the trees and the socket: neighbours, the switch, ExBF's routes and RON's paths. */

import type { Channel } from '../../forward/channel.ts';
import { NO_POLICY } from '../../forward/datagram.ts';
import { Egress, meter, passesFirewall } from '../../forward/egress.ts';
import type { Envelope } from '../../forward/envelopes.ts';
import { Envelopes } from '../../forward/envelopes.ts';
import type { Packet } from '../../forward/label.ts';
import { carriesData, SwitchPort, trafficIn } from '../../forward/label.ts';
import { NeighborTable } from '../../forward/neighbors.ts';
import { Splitter } from '../../forward/splitter.ts';
import { Switch } from '../../forward/switch.ts';
import { TENANCIES_PER_MESSAGE } from '../../util/constants.ts';
import type { Endpoint, NamedPeer, Peer } from '../../wire/contact.ts';
import type { Keyring } from '../../wire/encryption.ts';
import { FrameType, TYPE_OFFSET } from '../../wire/frame.ts';
import type { Message, PathMessage } from '../../wire/messages.ts';
import { isAboutPath } from '../../wire/messages.ts';
import type { Base } from '../paths/context.ts';
import type { Parcel } from '../paths/control-channel.ts';
import { ControlChannel } from '../paths/control-channel.ts';
import type { Detour } from '../paths/detour.ts';
import { LinkTables } from '../paths/link-tables.ts';
import { Links } from '../paths/links.ts';
import { Interface } from '../paths/neighbors.ts';
import type { PathsListener } from '../paths/paths.ts';
import { Paths } from '../paths/paths.ts';
import type { Relays, Services } from '../paths/services.ts';
import { Survey } from '../paths/survey.ts';
import { Routing } from '../routing/routing.ts';

/** What the router hands on. */
export interface RouterListener extends PathsListener {
  policyOf(group: number): number;
  /** A frame that has come in pieces is whole. */
  onJoined(frame: Buffer, from: Endpoint): void;
  onEnvelope(envelope: Envelope): void;
  onMessage(from: Peer, message: Exclude<Message, PathMessage>): void;
}

export class Router {
  readonly neighbors: NeighborTable<Interface>;
  readonly egress: Egress;
  readonly control: ControlChannel;
  readonly links: Links;
  readonly routing: Routing;
  readonly switch: Switch;
  readonly paths: Paths;
  readonly envelopes: Envelopes;
  readonly survey: Survey;
  readonly #base: Base;
  readonly #listener: RouterListener;
  readonly #services: Services;
  readonly #splitter: Splitter;

  constructor(base: Base, keyring: Keyring, listener: RouterListener) {
    const splitter = new Splitter(base, keyring);
    const neighbors = new NeighborTable(base, (peer) => new Interface(base, peer, splitter));
    const egress = new Egress(base, base.host, (to, datagram, limitBytes) => splitter.split(to, datagram, limitBytes));
    const control = new ControlChannel(
      base,
      keyring,
      neighbors,
      egress,
      (peerId) => this.paths.get(peerId)?.control.detour,
    );
    const links = new Links(base, control, neighbors, base);
    this.#base = base;
    this.#listener = listener;
    this.#splitter = splitter;
    this.neighbors = neighbors;
    this.egress = egress;
    this.control = control;
    this.links = links;
    this.routing = new Routing(base, control, links);
    this.switch = new Switch(base, keyring, neighbors, egress, this.routing);
    this.envelopes = new Envelopes(base, keyring, egress);
    this.survey = new Survey(base, control);
    const [tables, relays] = [new LinkTables(base, control, links), { neighbors: [], outsiders: [], bound: [] }];
    this.#services = { base, control, links, tables, relays, switch: this.switch };
    this.paths = new Paths(this.#services, listener);
    this.switch.bind(SwitchPort.control, { deliver: (packet, hop) => this.#handleControlPacket(packet, hop) });
    for (const port of [SwitchPort.data, SwitchPort.envelope])
      this.switch.bind(port, { deliver: (packet, hop) => this.#handleDataPacket(packet, hop) });
  }

  get size(): number {
    const tables = [
      this.links,
      this.routing,
      this.paths,
      this.survey,
      this.#base.tenants,
      ...this.#channels.map(({ streams }) => streams.byId),
    ];
    return tables.reduce((sum, { size }) => sum + size, 0);
  }

  /** Call after the base has been given its standings. */
  configure(relays: Relays, survey: NamedPeer[], frameBytes: number): void {
    this.switch.frameBytes = this.#splitter.ceilingBytes = frameBytes;
    this.#services.relays = relays;
    this.links.configure(relays.neighbors);
    this.routing.configure(relays.neighbors);
    this.survey.configure(survey);
    for (const reach of this.paths.all()) reach.reconsider();
  }

  /** Takes the frames that are encrypted with the fleet's key. They meet the firewall only when that has been undone, since it hides their policy. */
  handleFrame(frame: Buffer, start: number, length: number, from: Endpoint): void {
    const listener = this.#listener;
    switch (frame[start + TYPE_OFFSET]) {
      case FrameType.control: {
        const parcel = this.control.open(frame, start, length, from);
        if (parcel && this.#accept(parcel.from, length, false, NO_POLICY)) this.#handleParcel(parcel);
        return;
      }
      case FrameType.envelope: {
        const envelope = this.envelopes.open(frame, start, length, from);
        if (envelope && this.#accept(envelope.hop, length, true, listener.policyOf(envelope.group)))
          listener.onEnvelope(envelope);
        return;
      }
      case FrameType.packet: {
        const { hop, packet } = this.switch.open(frame, start, length, from) ?? {};
        if (!hop || !packet) return;
        // Its sender may not have heard yet that the group has a policy.
        packet.policy ||= listener.policyOf(trafficIn(packet).group);
        if (this.#accept(hop, length, carriesData(packet), packet.policy)) this.switch.handlePacket(packet, hop);
        return;
      }
      case FrameType.mtu: {
        const { hop, note, whole } = this.#splitter.open(frame, start, length, from) ?? {};
        const neighbor = hop && this.neighbors.from(hop);
        if (note) neighbor?.mtu.handleNote(note, length);
        return whole && listener.onJoined(whole, from);
      }
      default:
        this.#base.host.countDrop('malformedFrame');
    }
  }

  handleTick(refresh: boolean): void {
    if (refresh) {
      this.expire();
      this.#tellTenants();
      this.survey.refresh();
    }
    this.paths.handleTick(refresh);
    this.routing.handleTick(refresh);
  }

  expire(): void {
    const { tenants, nowMs } = this.#base;
    for (const table of [...this.#channels.map(({ streams }) => streams), this.neighbors]) table.expire();
    for (const table of [this.switch.pieces, this.#splitter.pieces, tenants]) table.expire(nowMs);
  }

  flush(): void {
    const { control } = this;
    for (let own = control.takeOwn(); own; own = control.takeOwn()) {
      for (const message of own) if (!isAboutPath(message)) this.#listener.onMessage(this.#base.self, message);
    }
    this.egress.flush();
    this.links.flush();
    control.flush(this.switch.frameBytes);
  }

  get #channels(): Channel[] {
    return [this.control, this.switch, this.envelopes, this.#splitter].map(({ channel }) => channel);
  }

  #tellTenants(): void {
    for (const neighbor of this.neighbors.all()) {
      const groups = this.#base.tenants.describe(neighbor.transitGroups);
      neighbor.transitGroups.clear();
      while (groups.length > 0)
        this.control.send(neighbor, { type: 'tenants', groups: groups.splice(0, TENANCIES_PER_MESSAGE) });
    }
  }

  #accept(from: Peer, length: number, isData: boolean, policy: number): boolean {
    const neighbor = this.neighbors.from(from);
    meter(neighbor.inbound, length, isData, this.#base.nowMs);
    return passesFirewall(this.#base.host, neighbor, isData, policy);
  }

  #handleControlPacket({ payload, route, policy }: Packet, hop: Peer): void {
    const parcel = this.control.openPacket(payload);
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
      else if (message.type === 'pong' && !message.gauge) this.survey.handlePong(from.id, message.serial);
      else this.paths.handleProbe(from, message, detour);
    }
  }
}
