import { type OrderName, RECEIVED_HEADER_BYTES, type SubscribeRequest, WINDOW_BYTES } from '../../../client/wire.ts';
import type { CatchUp } from '../../delivery/catch-up/catch-up.ts';
import type { CatchUpSink } from '../../delivery/catch-up/sink.ts';
import { isDeliverable } from '../../forward/pipeline.ts';
import type { MemberCounters, Output, Port, PortJoin } from '../../forward/ports.ts';
import { Order } from '../../forward/qos.ts';
import { LayerBits } from '../../wire/frame.ts';
import { hasUdpHeader } from '../../wire/ip/ip.ts';
import { headerLength, isFragment, sourceOf, UDP_HEADER_BYTES } from '../../wire/ip/ipv4.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import { addMissed } from '../groups/source-gaps.ts';
import { type Channel, Refusal, type Role } from './channel.ts';
import { IpReassembly } from './reassembly.ts';

const ORDERS: Record<OrderName, number> = { source: Order.source, layer: Order.layer, none: Order.arrival };
const header = Buffer.alloc(RECEIVED_HEADER_BYTES);

/** The port of one subscription of the library. Nothing waits for a reader: what finds its window full is dropped, and told as a gap. */
export class SubscriberPort implements Role, Port<GroupEntry>, Output {
  readonly order: number;
  readonly #group: GroupEntry;
  readonly #name: string;
  readonly #channel: Channel;
  readonly #layers: number;
  readonly #reassembly: IpReassembly;
  /** By layer, what has been dropped since the window filled. Undefined: some were lost too, and nobody knows how many. */
  #missed: Map<number, number | undefined> | undefined;
  #shed: number | undefined;
  #counters: MemberCounters | undefined;
  /** Set until it has caught up with the live stream. */
  #past: { sinceMs: number; catchUp?: CatchUp | undefined } | undefined;

  constructor(channel: Channel, { order, layers, replay }: SubscribeRequest) {
    const { line, group } = channel;
    const [{ delivery = 'BestEffort', replaySeconds = 0 }, { name }] = [group.config, channel];
    if (delivery === 'BestEffort' && (order ?? 'none') !== 'none') {
      throw new Refusal('Invalid', `the group ${name} keeps no order; set its spec.delivery to Ordered or Reliable`);
    }
    const seconds = replay ? (replay.seconds ?? replaySeconds) : 0;
    if (seconds > 0 && replaySeconds === 0)
      throw new Refusal('Invalid', `the group ${name} offers no replay; set its spec.replay.seconds`);
    if (seconds > 0) this.#past = { sinceMs: line.host.loop.nowMs - 1_000 * Math.min(seconds, replaySeconds) };
    this.#channel = channel;
    this.#reassembly = new IpReassembly(line.veth.limits.fragments, () => line.host.counters.drops.incomplete++);
    this.#group = group;
    this.#name = line.veth.rights?.receiverName(group) ?? '';
    this.order = ORDERS[order ?? 'source'];
    this.#layers = layers ?? Number.POSITIVE_INFINITY;
    this.#findCounters();
    group.outputs.add(this);
    line.host.membership.gather(this, line.veth.limits.refreshes);
    channel.announceOpen();
    const taken = Math.min(group.config.layers.length || 1, this.#layers);
    for (let layer = 0; layer < taken && seconds > replaySeconds; layer++)
      channel.tell({ type: 'gap', layer, cause: 'expired' });
  }

  /** Something that it has taken is still in the agent, and would end with it. */
  get isHolding(): boolean {
    return !this.#reassembly.partials.isEmpty || !this.#channel.line.isDrained;
  }

  joins(): Map<GroupEntry, PortJoin> {
    const layers = this.#layers < LayerBits.layers ? this.#layers : undefined;
    const join = { name: this.#name, filters: undefined, order: this.order, takesBursts: true, layers };
    return new Map(this.#group.outputs.has(this) ? [[this.#group, join]] : []);
  }

  write(packet: Buffer, start: number, length: number, _flags: number, layer: number): void {
    if (layer < this.#layers && !this.#past) this.#send(packet, start, length, layer);
  }

  writeGap(layer: number, missed: number | undefined): void {
    if (layer >= this.#layers || this.#past) return;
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
    if (!group.outputs.has(this)) throw new Refusal('Interrupted', 'the group has been removed and added again');
    this.#findCounters();
    this.handleCredit();
    this.#startCatchUp();
    this.#reassembly.partials.expire(line.host.loop.nowMs);
    const shed = line.host.slot.overlay?.shedLayers(group.id) ?? 0;
    if (shed === this.#shed || !hasRoom) return;
    this.#shed = shed;
    this.#channel.tell({
      type: 'layers',
      shed: [...group.config.layers.keys()].filter((layer) => shed & (1 << layer) && layer < this.#layers),
    });
  }

  close(): void {
    const { line } = this.#channel;
    this.#group.outputs.delete(this);
    this.#past?.catchUp?.cancel();
    this.#reassembly.partials.clear();
    line.host.membership.gather(this, line.veth.limits.refreshes);
  }

  #send(packet: Buffer, start: number, length: number, layer: number): void {
    if (isFragment(packet, start)) {
      const whole = this.#reassembly.add(packet.subarray(start, start + length));
      return whole && this.#send(whole, 0, whole.length, layer);
    }
    if (!hasUdpHeader(packet, start, length)) return;
    const { veth, host } = this.#channel.line;
    const isFull = !this.#past && (this.#missed !== undefined || !this.#channel.hasRoom);
    veth.written.count(packet, start, length, isFull ? 'slowReader' : 'library', 1, host.loop.nowMs);
    if (isFull) {
      host.counters.drops.slowReader++;
      this.#counters?.drop('slowReader');
      return this.#miss(layer, 1);
    }
    const udp = start + headerLength(packet, start);
    header.writeInt32BE(sourceOf(packet, start), 0);
    header.writeInt32BE(packet.readInt32BE(udp), 4);
    header[8] = layer;
    this.#channel.send(header, packet, udp + UDP_HEADER_BYTES, start + length);
    this.#counters?.add(1, length);
  }

  /** The past goes as fast as it is read. It fills only half of the window, which leaves room for the live stream. */
  #startCatchUp(): void {
    const [past, channel] = [this.#past, this.#channel];
    if (!past || past.catchUp) return;
    const { host, veth } = channel.line;
    const sink: CatchUpSink = {
      order: this.order,
      layers: Math.min(this.#layers, LayerBits.layers),
      isPaced: false,
      get hasRoom(): boolean {
        return channel.hasRoom && channel.sentBytes < WINDOW_BYTES / 2;
      },
      write: (packet, start, length, flags, layer) => {
        if (!isDeliverable(this.#group, host.counters, packet, start, length, flags)) return false;
        host.counters.packets.replayed++;
        this.#send(packet, start, length, layer);
        return true;
      },
      writeGap: (layer, missed, cause) => channel.tell({ type: 'gap', layer, missed, cause }),
      goLive: () => (this.#past = undefined),
    };
    past.catchUp = veth.limits.startCatchUp(() => host.slot.overlay?.catchUp(this.#group.id, sink, past));
  }

  #findCounters(): void {
    const { counters, rights } = this.#channel.line.veth;
    if (rights) this.#counters = counters.delivered(this.#group, rights);
  }

  #miss(layer: number, count: number | undefined): void {
    this.#missed ??= new Map();
    this.#missed.set(layer, addMissed(this.#missed.has(layer) ? this.#missed.get(layer) : 0, count));
  }
}
