import { type ExternalConfig, hasTwoListeners, networksOf } from '../../../bus/config.ts';
import { joinsOf, mergeFilters, type SubscriptionFilter } from '../../forward/filter/filter.ts';
import { joinedRuns } from '../../forward/filter/joins.ts';
import { admit } from '../../forward/pipeline.ts';
import type { LocalTables } from '../../forward/ports.ts';
import type { Interface } from '../../linux/interfaces.ts';
import { LAN_MERGE, MAX_UPSTREAM_JOINS } from '../../util/constants.ts';
import { nodeId } from '../../wire/contact.ts';
import { type Address, BROADCAST, parseAddress } from '../../wire/ip/address.ts';
import { isForOtherPort, toSubnetBroadcast } from '../../wire/ip/broadcast.ts';
import { destinationOf, FROM_LAN, isDatagram, TO_SUBNET, udpDatagram, udpPayloadOf } from '../../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../../wire/ip/ipv4.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { Membership } from '../groups/membership.ts';
import type { PortHost } from '../io/host.ts';
import type { Injector, TxSet } from '../io/injector.ts';
import { TxLink } from '../io/tx-link.ts';
import { LanElection } from './election.ts';
import { type LanLink, LanPort } from './port.ts';
import type { ReplyRouter } from './reply-router.ts';
import { SourceTranslator } from './translator.ts';
import { type Join, Upstream } from './upstream.ts';

/** Switches flood 224.0.0.0/24, whoever has joined. */
const HELLO = { address: parseAddress('224.0.0.254') as number, port: 7474 };
const REVIEW_MS = 1_000;

/** Nothing tells what the hosts of a group's other LANs have joined, so they are taken to want its address, but no range. */
function* joinsFor({ group: { span }, bridges }: LanPort, filter: SubscriptionFilter): Generator<Join> {
  if (span.broadcastPorts) return;
  if (bridges && span.size === 1) yield [span.first, undefined];
  for (const { source, first, last } of joinedRuns(joinsOf(filter))) {
    if (source !== undefined && typeof source !== typeof span.first) continue;
    for (let channel = first; channel <= Math.min(last, span.size - 1); channel++)
      yield [span.addressOf(channel), source];
  }
}

function targetOn({ index, mtu, mac }: Interface, isSingly: boolean): TxSet {
  const txLink = new TxLink(index, 'queued');
  if (isSingly) txLink.singlyUntilMs = Number.POSITIVE_INFINITY;
  return { txLinks: [txLink], mtu, sourceMac: mac };
}

/** What gateways write to. */
export interface LanTargets {
  readonly injector: Pick<Injector, 'inject'>;
  readonly pipeline: LocalTables;
  readonly membership: Membership;
  readonly replies: ReplyRouter;
  /** When all frames of the interface had last been read. */
  drainedAtMs(interfaceIndex: number): number;
}

/**
 * This node's end of one external network. The active gateway joins on the LAN, takes from it and sends to it. For redundant groups the
 * second joins and takes too.
 */
export class LanGateway implements LanLink {
  readonly config: ExternalConfig;
  readonly election: LanElection;
  link: Interface | undefined;
  readonly #host: PortHost;
  readonly #targets: LanTargets;
  /** Undefined unless the network rewrites the source. */
  readonly #translator: SourceTranslator | undefined;
  #groups: GroupEntry[] = [];
  #ports: LanPort[] = [];
  /** The ports that take in from the LAN. Groups of several namespaces may take in one address. */
  #takingIn: LanPort[] = [];
  #byAddress = new Map<Address, LanPort[]>();
  #ranges: LanPort[] = [];
  #lan: TxSet | undefined;
  /** The kernel numbers the datagrams of a run anew, and a loop guard would then not know them again. */
  #lanSingly: TxSet | undefined;
  #upstream: Upstream | undefined;
  /** That of the interface, if it has one and a group needs it. */
  #subnetBroadcast: number | undefined;
  /** The filters from which the joins were last worked out. */
  #basis: SubscriptionFilter[] = [];
  #reviewAtMs = 0;
  /** Of the frame that is being received. */
  #senderMac = 0;

  constructor(host: PortHost, targets: LanTargets, config: ExternalConfig) {
    this.#host = host;
    this.#targets = targets;
    this.config = config;
    this.election = new LanElection(nodeId(host.node), config.name);
    this.#translator = config.rewriteSource ? new SourceTranslator(host, config, targets.replies) : undefined;
  }

  get isActive(): boolean {
    return this.election.isActive;
  }

  get joins(): number {
    return this.#upstream?.size ?? 0;
  }

  get mappings(): number {
    return this.#translator?.mappings.size ?? 0;
  }

  socketsJoined(address: Address): number {
    return this.#upstream?.socketsJoined(address) ?? 0;
  }

  get problem(): string | undefined {
    const { interface: name } = this.config;
    if (!this.link) return `there is no interface ${name}`;
    if (!this.link.mac) return `${name} is no Ethernet interface`;
    return this.link.isRunning ? (this.#upstream?.problem ?? this.#translator?.problem) : `${name} is down`;
  }

  setGroups(groups: GroupEntry[]): void {
    if (groups === this.#groups) return;
    this.#groups = groups;
    const old = new Map(this.#ports.map((port) => [port.config, port]));
    this.#ports = groups
      .filter(({ config }) => networksOf(config).includes(this.config.name))
      .map((group) => old.get(group.config) ?? new LanPort(this, group));
    const [before, after] = [new Set(old.values()), new Set(this.#ports)];
    for (const port of before.difference(after)) port.close();
    for (const port of before.symmetricDifference(after)) this.#targets.membership.updatePort(port);
    const takingIn = this.#ports.filter(({ rights }) => rights);
    this.#takingIn = takingIn;
    this.#byAddress = Map.groupBy(
      takingIn.filter(({ group }) => group.span.size === 1),
      ({ group }) => group.span.first,
    );
    this.#ranges = takingIn.filter(({ group }) => group.span.size > 1);
    this.#basis = [];
    this.#reviewAtMs = 0;
    this.#findSubnet();
  }

  setLink(link: Interface | undefined): void {
    this.link = link;
    this.#lan = link?.isRunning && link.mac ? targetOn(link, false) : undefined;
    this.#lanSingly = link && this.#lan && targetOn(link, true);
    if (this.#upstream?.interfaceIndex === link?.index) return;
    this.#upstream?.close();
    this.#upstream = link && new Upstream(link.index);
    this.#basis = [];
  }

  /** Whether a frame from the LAN is to be passed on, by calls of `receive` for its packets. `mac` is its Ethernet source. */
  admits(packet: Buffer, start: number, length: number, mac: number): boolean {
    this.#senderMac = mac;
    if (destinationOf(packet, start) !== HELLO.address)
      return (this.isActive || this.election.isSecond) && !this.election.isRival(mac, this.#host.loop.nowMs);
    if (isDatagram(packet, start, length))
      this.election.handleHello(udpPayloadOf(packet, start, length), mac, this.#host.loop.nowMs);
    return false;
  }

  receive(packet: Buffer, start: number, length: number, flags: number): void {
    const [{ counters }, { nowMs }] = [this.#host, this.#host.loop];
    const address = destinationOf(packet, start);
    const single = this.#byAddress.get(address) ?? [];
    const ports =
      this.#ranges.length === 0 ? single : [...single, ...this.#ranges.filter(({ group }) => group.span.has(address))];
    for (const port of ports) {
      if (!this.#takes(port) || isForOtherPort(port.group.span, packet, start, length)) continue;
      counters.external.received++;
      const origin = port.flagsOfHeard(this.election.isStranger(this.#senderMac, nowMs), this.election.listener);
      if (port.loopGuard?.hasLooped(packet, start, length, nowMs)) counters.drops.lanLoop++;
      else if (port.group.lanMerger && this.#isBehind(nowMs)) counters.drops.lanBacklog++;
      else admit(this.#targets.pipeline, port, packet, start, length, flags | origin, nowMs, nowMs);
    }
  }

  send(port: LanPort, packet: Buffer, start: number, length: number, flags: number): void {
    const target = port.loopGuard ? this.#lanSingly : this.#lan;
    if (!this.isActive || !target) return;
    const { counters, loop } = this.#host;
    if (port.loopGuard?.hasLooped(packet, start, length, loop.nowMs) && flags & FROM_LAN)
      return void counters.drops.lanLoop++;
    const copies = this.#translator?.translate(port.group.id, packet, start, length, flags);
    if (!copies) return this.#write(packet, start, length, flags, target);
    for (const copy of copies) this.#write(copy, 0, copy.length, flags, target);
  }

  /** A standby is on the trees too, so that it knows what is wanted when it takes over. */
  handleTick(): void {
    const { slot, loop, listener } = this.#host;
    const [{ overlay }, { nowMs }] = [slot, loop];
    const [wasActive, wasSecond] = [this.isActive, this.election.isSecond];
    const hello = this.#lan && overlay ? this.election.review(!overlay.isCutOff, nowMs) : this.election.withdraw();
    if (this.isActive !== wasActive) for (const port of this.#ports) this.#targets.membership.updatePort(port);
    if (this.isActive !== wasActive || this.election.isSecond !== wasSecond) listener.onChange();
    const isDue = nowMs >= this.#reviewAtMs || this.isActive !== wasActive;
    if (isDue) this.#review();
    if (hello) this.#greet(hello);
    const ports = overlay ? this.#takingIn.filter((port) => this.#takes(port)) : [];
    const basis = ports.flatMap(({ group: { id, filter } }) => [filter, overlay?.demand(id) ?? filter]);
    const isSame = basis.length === this.#basis.length && basis.every((filter, index) => filter === this.#basis[index]);
    if (isSame && !isDue) return;
    this.#basis = basis;
    const joins = ports
      .values()
      .flatMap((port, index) =>
        joinsFor(port, mergeFilters(port.group.filter, basis[2 * index + 1] as SubscriptionFilter)),
      );
    this.#upstream?.set([...joins.take(MAX_UPSTREAM_JOINS + 1)]);
  }

  close(): void {
    this.setGroups([]);
    this.#upstream?.close();
    this.#translator?.stop();
  }

  #write(packet: Buffer, start: number, length: number, flags: number, target: TxSet): void {
    const subnet = flags & TO_SUBNET ? this.#subnetBroadcast : undefined;
    const copy =
      subnet === undefined ? undefined : toSubnetBroadcast(packet.subarray(start, start + length), flags, subnet);
    this.#host.counters.external.sent++;
    this.#targets.injector.inject(copy ?? packet, copy ? 0 : start, length, flags, target);
  }

  #takes({ config }: LanPort): boolean {
    return this.isActive || (this.election.isSecond && hasTwoListeners(config));
  }

  /** Whether what it reads may have waited for so long that the other gateway's copies are forgotten. */
  #isBehind(nowMs: number): boolean {
    const sinceMs = this.#targets.drainedAtMs(this.link?.index ?? 0);
    return nowMs - sinceMs > LAN_MERGE.backlogMs && this.election.hadRival(sinceMs);
  }

  #review(): void {
    const { slot, loop } = this.#host;
    this.#reviewAtMs = loop.nowMs + REVIEW_MS;
    for (const { group } of this.#takingIn) slot.overlay?.prepareToSend(group.id);
    this.#findSubnet();
    if (!this.#translator) return;
    const outward = new Set(
      this.#ports.filter(({ config }) => config.attachment?.sendsOut).map(({ group }) => group.id),
    );
    for (const group of outward) this.#targets.replies.listen(group);
    if (this.isActive && this.link) this.#translator.review(this.link, (group) => outward.has(group));
    else this.#translator.stop();
  }

  #findSubnet(): void {
    const addresses = this.#ports.some(({ group }) => group.span.first === BROADCAST)
      ? this.#host.interfaces.addresses()
      : [];
    this.#subnetBroadcast = addresses.find(
      ({ index, broadcast }) => index === this.link?.index && broadcast !== undefined,
    )?.broadcast;
  }

  #greet(hello: Buffer): void {
    const packet = udpDatagram({ address: 0, port: HELLO.port }, HELLO, hello);
    if (this.#lan) this.#targets.injector.inject(packet, 0, packet.length, CHECKSUM_UNFINISHED, this.#lan);
  }
}
