import { LAN_REPLIES } from '../../util/constants.ts';
import { TokenBucket } from '../../util/token-bucket.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { UdpEndpoint } from '../../wire/ip/ip.ts';
import type { LanReply } from '../../wire/lan-replies.ts';
import type { PortHost } from '../io/host.ts';
import type { ReplySocket } from './reply-socket.ts';

/** These belong to the node's own services. */
const PRIVILEGED_PORTS = 1_024;
/** Hosts ignore mDNS responses from any other port (RFC 6762, 6), so all pods share it. */
const MDNS_PORT = 5_353;
const FULL_PACKET_BYTES = 1_500;

/** One source port of a pod, in one group. */
interface Mapping {
  readonly group: number;
  readonly pod: UdpEndpoint;
  /** Undefined if no port could be had. That is tried again after the next `expire`. */
  binding: PortBinding | undefined;
  usedAtMs: number;
}

/** A port of the gateway. It has one mapping, except for mDNS. */
interface PortBinding {
  readonly socket: ReplySocket;
  readonly mappings: Set<Mapping>;
  readonly rate: TokenBucket;
}

interface GroupMappings {
  size: number;
  readonly byPod: Map<Address, Map<number, Mapping>>;
}

export interface MappingListener {
  openSocket(local: UdpEndpoint, onReadable: () => void): ReplySocket | undefined;
  /** The payload is reused on return. */
  onReply(group: number, reply: LanReply): void;
}

/**
 * The port mappings of one LAN gateway, as in a NAT. A pod's datagram to a group opens one, and only such datagrams keep it open. Any host
 * of the LAN may reply, since a search does not know who will, but a reply can reach no other port than the one that asked.
 */
export class PortMappings {
  readonly #host: Pick<PortHost, 'loop' | 'counters'>;
  readonly #listener: MappingListener;
  readonly #all = new Set<Mapping>();
  readonly #byGroup = new Map<number, GroupMappings>();
  /** By the gateway's address. */
  readonly #mdns = new Map<Address, PortBinding>();

  constructor(host: Pick<PortHost, 'loop' | 'counters'>, listener: MappingListener) {
    this.#host = host;
    this.#listener = listener;
  }

  get size(): number {
    return this.#all.values().reduce((count, { binding }) => count + Number(binding !== undefined), 0);
  }

  /** The port of `own`, the gateway's address, from which a pod's datagram is to leave. It is the pod's wherever that is free. */
  portFor(group: number, address: Address, port: number, own: Address): number {
    const mapping = this.#byGroup.get(group)?.byPod.get(address)?.get(port) ?? this.#add(group, { address, port }, own);
    if (!mapping?.binding) {
      this.#host.counters.external.unmapped++;
      return port;
    }
    mapping.usedAtMs = this.#host.loop.nowMs;
    return mapping.binding.socket.local.port;
  }

  /** Call once a second. */
  expire(isKept: (group: number) => boolean): void {
    const oldestMs = this.#host.loop.nowMs - LAN_REPLIES.mappingMs;
    for (const mapping of this.#all)
      if (!mapping.binding || mapping.usedAtMs < oldestMs || !isKept(mapping.group)) this.#remove(mapping);
  }

  clear(): void {
    this.expire(() => false);
  }

  #add(group: number, pod: UdpEndpoint, own: Address): Mapping | undefined {
    const ofGroup = this.#byGroup.get(group) ?? { size: 0, byPod: new Map() };
    const ofPod = ofGroup.byPod.get(pod.address) ?? new Map<number, Mapping>();
    const { perPod, perGroup, perNetwork } = LAN_REPLIES.mappings;
    if (pod.port < PRIVILEGED_PORTS) return undefined;
    if (ofPod.size >= perPod || ofGroup.size >= perGroup || this.#all.size >= perNetwork) return undefined;
    const binding = pod.port === MDNS_PORT ? this.#bindMdns(own) : (this.#bind(own, pod.port) ?? this.#bind(own, 0));
    const mapping = { group, pod, binding, usedAtMs: this.#host.loop.nowMs };
    binding?.mappings.add(mapping);
    ofGroup.byPod.set(pod.address, ofPod.set(pod.port, mapping));
    ofGroup.size++;
    this.#byGroup.set(group, ofGroup);
    this.#all.add(mapping);
    return mapping;
  }

  #remove(mapping: Mapping): void {
    const { group, pod, binding } = mapping;
    const ofGroup = this.#byGroup.get(group) as GroupMappings;
    const ofPod = ofGroup.byPod.get(pod.address) as Map<number, Mapping>;
    this.#all.delete(mapping);
    ofPod.delete(pod.port);
    if (ofPod.size === 0) ofGroup.byPod.delete(pod.address);
    if (--ofGroup.size === 0) this.#byGroup.delete(group);
    if (!binding?.mappings.delete(mapping) || binding.mappings.size > 0) return;
    if (pod.port === MDNS_PORT) this.#mdns.delete(binding.socket.local.address);
    binding.socket.close();
  }

  #bindMdns(own: Address): PortBinding | undefined {
    const binding = this.#mdns.get(own) ?? this.#bind(own, MDNS_PORT);
    if (binding) this.#mdns.set(own, binding);
    return binding;
  }

  #bind(address: Address, port: number): PortBinding | undefined {
    const read = (): void => this.#read(binding as PortBinding);
    const socket = this.#listener.openSocket({ address, port }, () => this.#host.loop.batch(read));
    const rate = new TokenBucket(LAN_REPLIES.perSecond / 1_000, LAN_REPLIES.burst);
    const binding = socket && { socket, mappings: new Set<Mapping>(), rate };
    return binding;
  }

  #read({ socket, mappings, rate }: PortBinding): void {
    const { counters, loop } = this.#host;
    const replies = socket.receive();
    counters.drops.replyOverRate += socket.takeOverflows();
    // What comes may be meant for that program, so the port is left to it.
    if (socket.isContested()) {
      counters.drops.replyNotAsked += replies.length;
      for (const mapping of mappings) this.#remove(mapping);
      return;
    }
    for (const reply of replies) {
      if (!rate.has(loop.nowMs)) {
        counters.drops.replyOverRate++;
        continue;
      }
      rate.spend(Math.max(reply.payload.length / FULL_PACKET_BYTES, 1));
      counters.external.replies++;
      for (const { group, pod } of mappings) this.#listener.onReply(group, { ...reply, to: pod });
    }
  }
}
