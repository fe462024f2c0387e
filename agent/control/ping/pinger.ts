/** This folder sends the probes of `grovecast ping` down a group's tree, and counts and answers them at its members. */

import { SwitchPort } from '../../forward/packet-header.ts';
import { isReadyToSend, originatorOf } from '../../forward/pipeline.ts';
import type { Qos } from '../../forward/qos.ts';
import type { OverlayTables, TreeEntry } from '../../forward/trees.ts';
import { ATTACH_TIMEOUT_MS, PING, TICK_MS } from '../../util/constants.ts';
import { OutboundStream } from '../../wire/encryption.ts';
import { FrameType, ID_BYTES, LayerBits } from '../../wire/frame.ts';
import { Packer } from '../../wire/packer.ts';
import { decodePing, encodePing, pingProbe, pingReply } from '../../wire/ping.ts';
import type { ControlContext } from '../paths/context.ts';
import type { Router } from '../router/router.ts';

export interface PingOrder {
  count: number;
  /** Each probe is as long as an IP packet of this length. */
  packetBytes: number;
  replyEvery: number;
}

export interface PingResult {
  /** Members know the ping by this. */
  id: number;
  /** By node, how long each probe took down the tree together with its reply, on this node's clock. */
  roundTripsMs: Map<string, number[]>;
}

/** `busy`: too many pings are under way. */
export type PingOutcome = PingResult | 'busy';

/** What a ping needs of its group. */
interface PingedGroup {
  readonly entry: TreeEntry;
  readonly settings: { frameBytes: number; qos: Qos };
}

interface RunningPing {
  readonly group: PingedGroup;
  readonly order: PingOrder;
  /** By index. */
  readonly sentAtMs: number[];
  /** By node and index. A reply comes by two ways, and the first counts. */
  readonly replies: Map<string, Map<number, number>>;
  readonly waiting: ((outcome: PingOutcome) => void)[];
}

/**
 * Starts pings at this node. Probes enter the tree where a source's frames do, in the class of the group's first layer. They have a
 * stream of their own, so they are never repaired, and leave no gap in the group's data.
 */
export class Pinger {
  readonly #context: ControlContext & OverlayTables;
  readonly #running = new Map<number, RunningPing>();
  /** A group keeps its stream from one ping to the next, so pings cannot fill the members' tables of streams. */
  readonly #streams = new WeakMap<TreeEntry, { id: number; packer: Packer }>();

  constructor(context: ControlContext & OverlayTables, router: Router) {
    this.#context = context;
    router.switch.bind(SwitchPort.ping, { deliver: ({ payload }) => this.#handleReply(payload) });
  }

  /** A group has one ping at a time. Those who ask for the same meanwhile share it, as the operator's replicas do. */
  start(group: PingedGroup, order: PingOrder, done: (outcome: PingOutcome) => void): void {
    const running = this.#running.values().find((each) => each.group === group);
    if (running?.order.count === order.count && running.order.packetBytes === order.packetBytes)
      return void running.waiting.push(done);
    if (running || this.#running.size >= PING.maxRunning) return done('busy');
    const bits = Buffer.alloc(ID_BYTES);
    this.#context.host.fillRandom(bits);
    const id = bits.readUIntBE(0, ID_BYTES);
    const ping: RunningPing = { group, order, sentAtMs: [], replies: new Map(), waiting: [done] };
    this.#running.set(id, ping);
    this.#sendWhenReady(id, ping, this.#context.nowMs + ATTACH_TIMEOUT_MS);
  }

  /** The node takes a place on the tree first, as it would for a pod's first packet. */
  #sendWhenReady(id: number, ping: RunningPing, deadlineMs: number): void {
    const { timers, nowMs } = this.#context;
    if (isReadyToSend(this.#context, ping.group.entry.id) || nowMs >= deadlineMs) this.#sendNext(id, ping);
    else timers.at(nowMs + TICK_MS, () => this.#sendWhenReady(id, ping, deadlineMs));
  }

  #sendNext(id: number, ping: RunningPing): void {
    const { timers, self, nowMs } = this.#context;
    const { count, packetBytes, replyEvery } = ping.order;
    const index = ping.sentAtMs.push(nowMs) - 1;
    if (index + 1 < count) timers.at(nowMs + PING.intervalMs, () => this.#sendNext(id, ping));
    else timers.at(nowMs + PING.waitMs, () => this.#finish(id, ping));
    const probe = encodePing(pingProbe, { ping: id, index, replyEvery, origin: self }, packetBytes);
    const packer = this.#packerFor(ping.group);
    packer.add(probe, 0, probe.length, 0);
    packer.flush();
  }

  #packerFor({ entry, settings: { frameBytes, qos } }: PingedGroup): Packer {
    const layer = LayerBits.ping | (qos.layers[0]?.guaranteed ? LayerBits.guaranteed : 0);
    let stream = this.#streams.get(entry);
    if (!stream) {
      const name = { type: FrameType.data, group: entry.id, layer };
      const outbound = new OutboundStream(this.#context.host, entry.keyring, name, frameBytes);
      stream = { id: outbound.streamId, packer: new Packer(outbound, originatorOf(this.#context, entry)) };
      this.#streams.set(entry, stream);
    }
    entry.streams.addOwn(stream.id);
    stream.packer.resize(frameBytes);
    stream.packer.reshape(layer, 0);
    return stream.packer;
  }

  #handleReply(payload: Buffer): void {
    const reply = decodePing(pingReply, payload);
    if (!reply) return this.#context.host.countDrop('malformedFrame');
    const ping = this.#running.get(reply.ping);
    const sentAtMs = ping?.sentAtMs[reply.index];
    if (!ping || sentAtMs === undefined) return;
    const ofNode = ping.replies.get(reply.node) ?? new Map<number, number>();
    if (ofNode.size === 0 && ping.replies.size >= PING.maxMembers) return this.#context.host.countDrop('overLimit');
    if (!ofNode.has(reply.index)) ping.replies.set(reply.node, ofNode.set(reply.index, this.#context.nowMs - sentAtMs));
  }

  #finish(id: number, { replies, waiting }: RunningPing): void {
    this.#running.delete(id);
    const roundTripsMs = new Map(replies.entries().map(([node, times]) => [node, [...times.values()]]));
    for (const done of waiting) done({ id, roundTripsMs });
  }
}
