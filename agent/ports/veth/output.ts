import type { MemberCounters, Output, Port, PortJoin } from '../../forward/ports.ts';
import { Order } from '../../forward/qos.ts';
import { type Address, BROADCAST, DUMMY_ADDRESS } from '../../wire/ip/address.ts';
import { toSubnetBroadcast } from '../../wire/ip/broadcast.ts';
import { COPIED, destinationOf, rewriteSource, sourceOf, TO_SUBNET } from '../../wire/ip/ip.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { Injector, TxSet } from '../io/injector.ts';
import type { Veth } from './veth.ts';

interface JoinedVeths extends TxSet {
  readonly txLinks: Veth[];
  readonly counters: (MemberCounters | undefined)[];
  mtu: number;
}

function enter<Key>(sets: Map<Key, JoinedVeths>, key: Key, veth: Veth, group: GroupEntry): void {
  const joined = sets.get(key) ?? { txLinks: [], counters: [], mtu: veth.link.mtu };
  joined.txLinks.push(veth);
  joined.counters.push(veth.rights && veth.counters.delivered(group, veth.rights));
  joined.mtu = Math.min(joined.mtu, veth.link.mtu);
  sets.set(key, joined);
}

/** All veths that have joined a group, as one output, so that a frame is built once for all that get it. */
export class VethOutput implements Output {
  readonly order = Order.source;
  readonly #injector: Pick<Injector, 'inject'>;
  readonly #onGap: Output['writeGap'];
  readonly #byAddress = new Map<Address, JoinedVeths>();
  /** Of the group 255.255.255.255, the same veths by the address at which each takes a subnet's broadcast. */
  readonly #bySubnet = new Map<number, JoinedVeths>();
  /** The veths by their pods' IPv4 addresses, if the group is shared with other clusters. */
  readonly #bySource: Map<Address, Veth> | undefined;

  constructor(
    injector: Pick<Injector, 'inject'>,
    group: GroupEntry,
    joins: [Port, PortJoin][],
    onGap?: Output['writeGap'],
  ) {
    this.#onGap = onGap;
    this.#injector = injector;
    this.#bySource = group.config.shared && new Map();
    for (const [veth, { filters }] of joins as [Veth, PortJoin][]) {
      for (const source of veth.rights?.addresses ?? [])
        if (typeof source === 'number') this.#bySource?.set(source, veth);
      for (const address of filters?.keys() ?? []) enter(this.#byAddress, address, veth, group);
      if (group.span.first === BROADCAST) enter(this.#bySubnet, veth.subnetBroadcast ?? BROADCAST, veth, group);
    }
  }

  vethsOf(address: Address): readonly Veth[] {
    return this.#byAddress.get(address)?.txLinks ?? [];
  }

  /** A sender gets no copy. Its own kernel has looped the packet back, if its socket asked for that. */
  write(packet: Buffer, start: number, length: number, flags: number, _layer: number, from: Port | undefined): void {
    if (flags & COPIED) return;
    if (flags & TO_SUBNET) return this.#writeToSubnets(packet.subarray(start, start + length), flags, from);
    const joined = this.#byAddress.get(destinationOf(packet, start));
    if (!joined) return;
    // A pod of another cluster may have the address of one here, whose kernel would refuse a packet from its own.
    const clashing = from ? undefined : this.#bySource?.get(sourceOf(packet, start));
    this.#injector.inject(packet, start, length, flags, joined, from ?? clashing);
    if (!clashing || !joined.txLinks.includes(clashing)) return;
    const copy = Buffer.from(packet.subarray(start, start + length));
    rewriteSource(copy, flags, DUMMY_ADDRESS);
    const counters = [joined.counters[joined.txLinks.indexOf(clashing)]];
    this.#injector.inject(copy, 0, length, flags, { txLinks: [clashing], counters, mtu: clashing.link.mtu });
  }

  writeGap(layer: number, missed: number | undefined): void {
    this.#onGap?.(layer, missed);
  }

  #writeToSubnets(packet: Buffer, flags: number, from: Port | undefined): void {
    for (const [address, joined] of this.#bySubnet)
      this.#injector.inject(toSubnetBroadcast(packet, flags, address), 0, packet.length, flags, joined, from);
  }
}
