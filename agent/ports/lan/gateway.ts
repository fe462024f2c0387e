import type { ExternalConfig } from '../../../bus/config.ts';
import { joinsOf, mergeFilters, type SubscriptionFilter } from '../../forward/filter/filter.ts';
import { joinedRuns } from '../../forward/filter/joins.ts';
import { admit } from '../../forward/pipeline.ts';
import type { LocalTables } from '../../forward/ports.ts';
import type { Interface } from '../../linux/interfaces.ts';
import { MAX_UPSTREAM_JOINS } from '../../util/constants.ts';
import { nodeId } from '../../wire/contact.ts';
import { type Address, isLinkLocalUnicast, parseAddress } from '../../wire/ip/address.ts';
import {
  destinationOf,
  FROM_LAN,
  isDatagram,
  isIpv6,
  protocolOf,
  rewriteSource,
  udpPayloadOf,
} from '../../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED, linkDatagram, Protocol } from '../../wire/ip/ipv4.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { Membership } from '../groups/membership.ts';
import type { PortHost } from '../io/host.ts';
import type { Injector, TxSet } from '../io/injector.ts';
import { TxLink } from '../io/tx-link.ts';
import { LanElection } from './election.ts';
import { type LanLink, LanPort } from './port.ts';
import { type Join, Upstream } from './upstream.ts';

/** Switches flood 224.0.0.0/24, whoever has joined. */
const HELLO = { address: parseAddress('224.0.0.254') as number, port: 7474 };
const REVIEW_MS = 1_000;

function* joinsFor({ span }: GroupEntry, filter: SubscriptionFilter): Generator<Join> {
  for (const { source, first, last } of joinedRuns(joinsOf(filter))) {
    if (source !== undefined && typeof source !== typeof span.first) continue;
    for (let channel = first; channel <= Math.min(last, span.size - 1); channel++)
      yield [span.addressOf(channel), source];
  }
}

/** What gateways write to. */
export interface LanTargets {
  readonly injector: Pick<Injector, 'inject'>;
  readonly pipeline: LocalTables;
  readonly membership: Membership;
}

/** This node's end of one external network. Only the active gateway joins on the LAN, takes from it and sends to it. */
export class LanGateway implements LanLink {
  readonly config: ExternalConfig;
  readonly election: LanElection;
  link: Interface | undefined;
  readonly #host: PortHost;
  readonly #targets: LanTargets;
  #groups: GroupEntry[] = [];
  #ports: LanPort[] = [];
  /** The groups that take in from the LAN, and their ports. Groups of several namespaces may take in one address. */
  #takingIn: GroupEntry[] = [];
  #byAddress = new Map<Address, LanPort[]>();
  #ranges: LanPort[] = [];
  #lan: TxSet | undefined;
  #addresses: Address[] = [];
  #upstream: Upstream | undefined;
  /** The filters from which the joins were last worked out. */
  #basis: SubscriptionFilter[] = [];
  #reviewAtMs = 0;

  constructor(host: PortHost, targets: LanTargets, config: ExternalConfig) {
    this.#host = host;
    this.#targets = targets;
    this.config = config;
    this.election = new LanElection(nodeId(host.node), config.name);
  }

  get isActive(): boolean {
    return this.election.isActive;
  }

  get joins(): number {
    return this.#upstream?.size ?? 0;
  }

  get problem(): string | undefined {
    const { interface: name } = this.config;
    if (!this.link) return `there is no interface ${name}`;
    if (!this.link.mac) return `${name} is no Ethernet interface`;
    return this.link.isRunning ? this.#upstream?.problem : `${name} is down`;
  }

  setGroups(groups: GroupEntry[]): void {
    if (groups === this.#groups) return;
    this.#groups = groups;
    const old = new Map(this.#ports.map((port) => [port.config, port]));
    this.#ports = groups
      .filter(({ config }) => config.attachment?.network === this.config.name)
      .map((group) => old.get(group.config) ?? new LanPort(this, group));
    const [before, after] = [new Set(old.values()), new Set(this.#ports)];
    for (const port of before.difference(after)) port.close();
    for (const port of before.symmetricDifference(after)) this.#targets.membership.updatePort(port);
    const takingIn = this.#ports.filter(({ rights }) => rights);
    this.#takingIn = takingIn.map(({ group }) => group);
    this.#byAddress = Map.groupBy(
      takingIn.filter(({ group }) => group.span.size === 1),
      ({ group }) => group.span.first,
    );
    this.#ranges = takingIn.filter(({ group }) => group.span.size > 1);
    this.#basis = [];
    this.#reviewAtMs = 0;
  }

  setLink(link: Interface | undefined): void {
    this.link = link;
    this.#lan =
      link?.isRunning && link.mac
        ? { txLinks: [new TxLink(link.index, 'queued')], mtu: link.mtu, sourceMac: link.mac }
        : undefined;
    if (this.#upstream?.interfaceIndex === link?.index) return;
    this.#upstream?.close();
    this.#upstream = link && new Upstream(link.index);
    this.#basis = [];
  }

  /** Whether a frame from the LAN is to be passed on. `mac` is its Ethernet source. */
  admits(packet: Buffer, start: number, length: number, mac: number): boolean {
    if (destinationOf(packet, start) !== HELLO.address)
      return this.isActive && !this.election.isRival(mac, this.#host.loop.nowMs);
    if (isDatagram(packet, start, length))
      this.election.handleHello(udpPayloadOf(packet, start, length), mac, this.#host.loop.nowMs);
    return false;
  }

  receive(packet: Buffer, start: number, length: number, flags: number): void {
    const { nowMs } = this.#host.loop;
    const address = destinationOf(packet, start);
    const single = this.#byAddress.get(address) ?? [];
    const ports =
      this.#ranges.length === 0 ? single : [...single, ...this.#ranges.filter(({ group }) => group.span.has(address))];
    this.#host.counters.external.received += ports.length;
    for (const port of ports)
      admit(this.#targets.pipeline, port, packet, start, length, flags | FROM_LAN, nowMs, nowMs);
  }

  send(packet: Buffer, start: number, length: number, flags: number): void {
    if (!this.isActive || !this.#lan || flags & FROM_LAN) return;
    this.#host.counters.external.sent++;
    const type = isIpv6(packet, start) ? 'string' : 'number';
    const source =
      protocolOf(packet, start) === Protocol.udp
        ? this.#addresses.find((address) => typeof address === type)
        : undefined;
    if (source === undefined) return this.#targets.injector.inject(packet, start, length, flags, this.#lan);
    const copy = Buffer.from(packet.subarray(start, start + length));
    rewriteSource(copy, flags, source);
    this.#targets.injector.inject(copy, 0, length, flags, this.#lan);
  }

  /** A standby is on the trees too, so that it knows what is wanted when it takes over. */
  handleTick(): void {
    const { slot, loop, interfaces, listener } = this.#host;
    const [{ overlay }, { nowMs }] = [slot, loop];
    const wasActive = this.isActive;
    const hello = this.#lan && overlay ? this.election.review(!overlay.isCutOff, nowMs) : this.election.withdraw();
    if (this.isActive !== wasActive) {
      for (const port of this.#ports) this.#targets.membership.updatePort(port);
      listener.onChange();
    }
    const isDue = nowMs >= this.#reviewAtMs;
    if (isDue) {
      this.#reviewAtMs = nowMs + REVIEW_MS;
      const own = this.config.rewriteSource
        ? interfaces.addresses().filter(({ index }) => index === this.link?.index)
        : [];
      this.#addresses = own
        .map(({ address }) => address)
        .sort((a, b) => Number(isLinkLocalUnicast(a)) - Number(isLinkLocalUnicast(b)));
      for (const { config } of this.#takingIn) overlay?.prepareToSend(config.id);
    }
    if (hello) this.#greet(hello);
    const groups = this.isActive && overlay ? this.#takingIn : [];
    const basis = groups.flatMap(({ config, filter }) => [filter, overlay?.demand(config.id) ?? filter]);
    const isSame = basis.length === this.#basis.length && basis.every((filter, index) => filter === this.#basis[index]);
    if (isSame && !isDue) return;
    this.#basis = basis;
    const joins = groups
      .values()
      .flatMap((group, index) =>
        joinsFor(group, mergeFilters(group.filter, basis[2 * index + 1] as SubscriptionFilter)),
      );
    this.#upstream?.set([...joins.take(MAX_UPSTREAM_JOINS + 1)]);
  }

  close(): void {
    this.setGroups([]);
    this.#upstream?.close();
  }

  #greet(hello: Buffer): void {
    const packet = linkDatagram({ address: 0, port: HELLO.port }, HELLO, hello);
    if (this.#lan) this.#targets.injector.inject(packet, 0, packet.length, CHECKSUM_UNFINISHED, this.#lan);
  }
}
