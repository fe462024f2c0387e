import type { Cause, OverlayEvent } from '../agent/forward/host.ts';
import type { Traffic } from '../agent/forward/traffic.ts';
import { FrameType, LayerBits, TAG_BYTES, TYPE_OFFSET } from '../agent/wire/frame.ts';
import type { Deployment } from './deployment.ts';
import type { Observer } from './network.ts';
import { delayOf, IP_AND_UDP_BYTES } from './underlay.ts';

/** A packet ends with its number, where it can be read in any frame that carries it. */
export const NUMBER_BYTES = 4;
/** Copies are counted link by link for about this many packets. */
const TRACED_PACKETS = 20;

/** Over the receivers. */
export interface Distribution {
  mean: number;
  p95: number;
  max: number;
}

export interface MeasuredDelivery {
  /** Mean over the receivers. */
  latencyMs: number;
  /** Of each receiver's mean. */
  receiverLatencyMs: Distribution;
  unicastMs: number;
  /** Jannotti's: each receiver's latency over its unicast latency, averaged. */
  stretch: number;
  lost: number;
  /** The largest share that one receiver has lost. */
  worstLoss: number;
}

export interface LinkUse {
  /** Jannotti's: the copies of a packet on a link, averaged over the links that it crosses. */
  stress: number;
  /** Radoslavov's tree stress: the most copies on one link. */
  maxStress: number;
  /** Radoslavov's tree stretch: all link crossings, over those of IP multicast from the source. */
  linkUse: number;
}

/** NaN if there are none. */
export const mean = (values: number[]): number => values.reduce((sum, value) => sum + value, 0) / values.length;

/** The percentile is the nearest rank's. */
export function distributionOf(values: number[]): Distribution {
  const sorted = values.toSorted((a, b) => a - b);
  const p95 = sorted[Math.ceil(0.95 * sorted.length) - 1];
  return { mean: mean(values), p95: p95 ?? Number.NaN, max: sorted.at(-1) ?? Number.NaN };
}

/** Watches one source's numbered stream. */
export class Meter implements Observer {
  duplicates = 0;
  readonly parentChanges: Partial<Record<Cause, number>> = {};
  /** By agent, the control bytes sent and received while `measuring`. */
  readonly controlBytes = new Map<string, number>();
  measuring = false;
  readonly #deployment: Deployment;
  readonly #changedAtPacket: number[] = [];
  readonly #sentAtMs: number[] = [];
  /** By receiver and packet; NaN until it has arrived. */
  readonly #latenciesMs: Map<string, Float32Array>;
  /** By packet, then by cable. */
  readonly #copies = new Map<number, Map<string, number>>();
  readonly #traceEvery: number;
  readonly #packetBytes: number;

  constructor(deployment: Deployment, packetBytes: number, packets: number, measuredPackets: number) {
    const receivers = deployment.members.filter((member) => member !== deployment.source);
    this.#deployment = deployment;
    this.#packetBytes = packetBytes;
    this.#latenciesMs = new Map(receivers.map((receiver) => [receiver, new Float32Array(packets).fill(Number.NaN)]));
    this.#traceEvery = Math.ceil(measuredPackets / TRACED_PACKETS);
  }

  get sent(): number {
    return this.#sentAtMs.length;
  }

  nextPacket(): Buffer {
    const packet = Buffer.alloc(this.#packetBytes);
    packet.writeUInt32BE(this.sent, packet.length - NUMBER_BYTES);
    if (this.measuring && this.sent % this.#traceEvery === 0) this.#copies.set(this.sent, new Map());
    this.#sentAtMs.push(this.#deployment.network.clock.nowMs);
    return packet;
  }

  onTransmit(from: string, to: string, frame: Buffer, { isData, layer }: Traffic): void {
    if (!isData) {
      for (const name of this.measuring ? [from, to] : []) {
        this.controlBytes.set(name, (this.controlBytes.get(name) ?? 0) + frame.length + IP_AND_UDP_BYTES);
      }
      return;
    }
    if ((layer & LayerBits.index) === LayerBits.beacon) return;
    const tags = frame[TYPE_OFFSET] === FrameType.data ? 1 : 2;
    // A packet in pieces is counted by its last.
    const copies = this.#copies.get(frame.readUInt32BE(frame.length - tags * TAG_BYTES - NUMBER_BYTES));
    if (!copies) return;
    for (const { cable } of this.#deployment.network.underlay.paths(from, to)) {
      if (cable !== undefined) copies.set(cable, (copies.get(cable) ?? 0) + 1);
    }
  }

  onDeliver(node: string, packet: Buffer): void {
    const number = packet.readUInt32BE(packet.length - NUMBER_BYTES);
    const latenciesMs = this.#latenciesMs.get(node);
    if (!latenciesMs || !Number.isNaN(latenciesMs[number])) this.duplicates++;
    else latenciesMs[number] = this.#deployment.network.clock.nowMs - (this.#sentAtMs[number] as number);
  }

  onEvent(_node: string, event: OverlayEvent): void {
    if (event.type !== 'parentChanged') return;
    this.parentChanges[event.cause] = (this.parentChanges[event.cause] ?? 0) + 1;
    this.#changedAtPacket.push(this.sent - 1);
  }

  /** Of the packets from `first` up to `end`, at the receivers that are still running. */
  delivery(first: number, end: number): MeasuredDelivery {
    const { network, source } = this.#deployment;
    const receivers = this.#survivors().map((name) => {
      const arrivedMs = [...(this.#latenciesMs.get(name)?.subarray(first, end) ?? [])].filter(
        (ms) => !Number.isNaN(ms),
      );
      const unicastMs = delayOf(network.underlay.paths(source, name), this.#packetBytes);
      return { lost: end - first - arrivedMs.length, latencyMs: mean(arrivedMs), unicastMs };
    });
    const reached = receivers.filter(({ lost }) => lost < end - first);
    const receiverLatencyMs = distributionOf(reached.map(({ latencyMs }) => latencyMs));
    return {
      latencyMs: receiverLatencyMs.mean,
      receiverLatencyMs,
      unicastMs: mean(reached.map(({ unicastMs }) => unicastMs)),
      stretch: mean(
        reached.filter(({ unicastMs }) => unicastMs > 0).map(({ latencyMs, unicastMs }) => latencyMs / unicastMs),
      ),
      lost: receivers.reduce((sum, { lost }) => sum + lost, 0),
      worstLoss: receivers.reduce((worst, { lost }) => Math.max(worst, lost / (end - first)), 0),
    };
  }

  changesDuring(first: number, end: number): number {
    return this.#changedAtPacket.filter((number) => number >= first && number < end).length;
  }

  /** Of the traced packets that reached everyone, since a packet that is lost on the way seems to cost less. */
  linkUse(): LinkUse {
    const { network, source } = this.#deployment;
    const native = new Set(
      this.#survivors().flatMap((name) => network.underlay.paths(source, name).flatMap(({ cable }) => cable ?? [])),
    );
    const whole = [...this.#copies].filter(([number]) => this.delivery(number, number + 1).lost === 0);
    const traces = native.size === 0 ? [] : whole.map(([, copies]) => [...copies.values()]);
    return {
      stress: mean(traces.map(mean)),
      maxStress: traces.length === 0 ? Number.NaN : traces.flat().reduce((most, copies) => Math.max(most, copies)),
      linkUse: mean(traces.map((copies) => (mean(copies) * copies.length) / native.size)),
    };
  }

  #survivors(): string[] {
    return [...this.#latenciesMs.keys()].filter((name) => this.#deployment.network.agents.has(name));
  }
}
