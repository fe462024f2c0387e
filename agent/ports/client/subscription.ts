import { type OrderName, RECEIVED_HEADER_BYTES, WINDOW_BYTES } from '../../../client/wire.ts';
import { Order } from '../../forward/terms.ts';
import { hasUdpHeader } from '../../wire/ip/ip.ts';
import { headerLength, isFragment, sourceOf, UDP_HEADER_BYTES } from '../../wire/ip/ipv4.ts';
import type { Subscriber } from '../groups/rights.ts';
import { type Channel, Refusal, type Role } from './channel.ts';
import { Reassembly } from './reassembly.ts';

const ORDERS: Record<OrderName, number> = { source: Order.source, layer: Order.layer, none: Order.arrival };
const header = Buffer.alloc(RECEIVED_HEADER_BYTES);

/** Hands a group's datagrams to the library. Nothing waits for a reader: what finds its window full is dropped, and told as a gap. */
export class Subscription implements Role, Subscriber {
  readonly pod: string;
  readonly order: number;
  readonly #channel: Channel;
  readonly #layers: number;
  readonly #reassembly: Reassembly;
  /** By layer, what has been dropped since the window filled. Undefined: some were lost too, and nobody knows how many. */
  #missed: Map<number, number | undefined> | undefined;
  #shed: number | undefined;

  constructor(channel: Channel, { order, layers }: { order?: OrderName | undefined; layers?: number | undefined }) {
    const { line, group } = channel;
    const [{ delivery = 'BestEffort' }, { name }] = [group.config, channel];
    if (delivery === 'BestEffort' && (order ?? 'none') !== 'none') {
      throw new Refusal('Invalid', `the group ${name} keeps no order; set its spec.delivery to Ordered or Reliable`);
    }
    this.#channel = channel;
    this.#reassembly = new Reassembly(line.veth.allowance.fragments, () => line.host.counters.drops.incomplete++);
    this.pod = line.veth.pod?.receives.get(group) ?? '';
    this.order = ORDERS[order ?? 'source'];
    this.#layers = layers ?? Number.POSITIVE_INFINITY;
    group.subscribers.add(this);
    line.host.edge.roster.handleSubscribers(line.veth);
    channel.announceOpen();
  }

  get isHolding(): boolean {
    return !this.#reassembly.isEmpty || !this.#channel.line.isDrained;
  }

  take(packet: Buffer, start: number, length: number, layer: number): void {
    if (layer >= this.#layers) return;
    if (isFragment(packet, start)) {
      const whole = this.#reassembly.add(packet.subarray(start, start + length), this.#channel.line.host.nowMs);
      return whole && this.take(whole, 0, whole.length, layer);
    }
    if (!hasUdpHeader(packet, start, length)) return;
    if (this.#missed || !this.#channel.hasRoom) {
      this.#channel.line.host.counters.drops.slowReader++;
      return this.#miss(layer, 1);
    }
    const udp = start + headerLength(packet, start);
    header.writeInt32BE(sourceOf(packet, start), 0);
    header.writeInt32BE(packet.readInt32BE(udp), 4);
    header[8] = layer;
    this.#channel.send(header, packet, udp + UDP_HEADER_BYTES, start + length);
  }

  takeGap(layer: number, missed: number | undefined): void {
    if (layer >= this.#layers) return;
    if (this.#missed || !this.#channel.hasRoom) this.#miss(layer, missed);
    else this.#channel.tell({ type: 'gap', layer, missed, cause: 'lost' });
  }

  /** It goes on only when half of its window is free, so a reader that is too slow gets few gaps and long runs. */
  handleCredit(): void {
    if (!this.#missed || !this.#channel.hasRoom || this.#channel.sentBytes > WINDOW_BYTES / 2) return;
    for (const [layer, missed] of this.#missed) this.#channel.tell({ type: 'gap', layer, missed, cause: 'slowReader' });
    this.#missed = undefined;
  }

  review(): void {
    const { line, group, hasRoom } = this.#channel;
    if (!group.subscribers.has(this)) throw new Refusal('Interrupted', 'the group has been removed and added again');
    this.handleCredit();
    this.#reassembly.expire(line.host.nowMs);
    const shed = line.host.overlay?.shedLayers(group.config.id) ?? 0;
    if (shed === this.#shed || !hasRoom) return;
    this.#shed = shed;
    this.#channel.tell({
      type: 'layers',
      shed: [...group.config.layers.keys()].filter((layer) => shed & (1 << layer) && layer < this.#layers),
    });
  }

  close(): void {
    const { line, group } = this.#channel;
    group.subscribers.delete(this);
    this.#reassembly.clear();
    line.host.edge.roster.handleSubscribers(line.veth);
  }

  #miss(layer: number, count: number | undefined): void {
    this.#missed ??= new Map();
    const before = this.#missed.has(layer) ? this.#missed.get(layer) : 0;
    this.#missed.set(layer, before === undefined || count === undefined ? undefined : before + count);
  }
}
