import type { ExternalConfig } from '../../../bus/config.ts';
import type { Interface } from '../../linux/interfaces.ts';
import { type Address, isLinkLocalUnicast } from '../../wire/ip/address.ts';
import {
  FROM_LAN,
  hasUdpHeader,
  isFragment,
  isIpv6,
  protocolOf,
  rewriteSource,
  rewriteSourcePort,
  sourceOf,
  sourcePortOf,
} from '../../wire/ip/ip.ts';
import { Protocol } from '../../wire/ip/ipv4.ts';
import type { PortHost } from '../io/host.ts';
import { FloatingAddress } from './floating-address.ts';
import { FragmentTrains } from './fragment-trains.ts';
import { PortMappings } from './mappings.ts';
import type { ReplyRouter } from './reply-router.ts';
import { ReplySocket } from './reply-socket.ts';

/** Gives the UDP that leaves for a LAN the gateway's address there, and takes the replies to it. */
export class SourceTranslator {
  readonly mappings: PortMappings;
  readonly #host: Pick<PortHost, 'interfaces' | 'loop'>;
  readonly #trains: FragmentTrains;
  readonly #floating: FloatingAddress | undefined;
  #interfaceIndex: number | undefined;
  #ipv4: Address | undefined;
  #ipv6: Address | undefined;

  constructor(host: PortHost, config: ExternalConfig, replies: ReplyRouter) {
    this.#host = host;
    this.#trains = new FragmentTrains(() => host.counters.drops.incomplete++);
    this.#floating = config.sourceAddress === undefined ? undefined : new FloatingAddress(config.sourceAddress);
    this.mappings = new PortMappings(host, {
      openSocket: (local, onReadable) => ReplySocket.open(config.interface, local, onReadable),
      onReply: (group, reply) => replies.send(group, reply),
    });
  }

  get problem(): string | undefined {
    return this.#floating?.problem;
  }

  /** The copies with the gateway's source that are to leave now. Undefined if the packet is to leave as it is. */
  translate(group: number, packet: Buffer, start: number, length: number, flags: number): Buffer[] | undefined {
    const own = isIpv6(packet, start) ? this.#ipv6 : this.#ipv4;
    if (own === undefined || protocolOf(packet, start) !== Protocol.udp) return undefined;
    const kept = Buffer.from(packet.subarray(start, start + length));
    const copies = isFragment(kept, 0) ? this.#trains.add(group, kept) : [kept];
    for (const copy of copies) {
      if (!(flags & FROM_LAN) && hasUdpHeader(copy, 0, copy.length))
        rewriteSourcePort(copy, flags, this.mappings.portFor(group, sourceOf(copy, 0), sourcePortOf(copy, 0), own));
      rewriteSource(copy, flags, own);
    }
    return copies;
  }

  /** Call once a second while the gateway is active, and before its first packet. `sendsOut` tells the groups that still do. */
  review({ index, mac }: Interface, sendsOut: (group: number) => boolean): void {
    const present = this.#host.interfaces
      .addresses()
      .filter((entry) => entry.index === index)
      .map(({ address }) => address)
      .sort((a, b) => Number(isLinkLocalUnicast(a)) - Number(isLinkLocalUnicast(b)));
    const floating = this.#floating;
    const candidates = floating ? [floating.address, ...present] : present;
    const [ipv4, ipv6] = ['number', 'string'].map((type) => candidates.find((address) => typeof address === type));
    if (ipv4 !== this.#ipv4 || ipv6 !== this.#ipv6 || index !== this.#interfaceIndex) this.mappings.clear();
    [this.#ipv4, this.#ipv6, this.#interfaceIndex] = [ipv4, ipv6, index];
    this.mappings.expire(sendsOut);
    this.#trains.expire(this.#host.loop.nowMs);
    if (mac) floating?.hold(index, mac, present.includes(floating.address));
  }

  /** The gateway is no longer active. */
  stop(): void {
    this.mappings.clear();
    this.#trains.clear();
    this.#floating?.release();
  }
}
