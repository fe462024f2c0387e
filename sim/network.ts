import { hash } from 'node:crypto';
import { TICK_MS } from '../agent/core/constants.ts';
import type { Cipher, Host, OverlayDrop, OverlayEvent, TransitCount } from '../agent/core/host.ts';
import { type Identity, Overlay } from '../agent/core/overlay.ts';
import { PIPELINES } from '../agent/core/router/interceptors.ts';
import type { Interceptor } from '../agent/core/router/pipeline.ts';
import { HEADER_BYTES, TAG_BYTES } from '../agent/core/wire/frame.ts';
import { Clock } from './clock.ts';
import type { Random } from './random.ts';
import { type Paths, Underlay } from './underlay.ts';

export interface Agent {
  overlay: Overlay;
  drops: Partial<Record<OverlayDrop, number>>;
  transit: Record<TransitCount, number>;
}

export interface Observer {
  /** The frame is valid only during the call. `isData` tells pods' data from the agents' own messages. */
  onTransmit?(from: string, to: string, frame: Buffer, isData: boolean): void;
  /** The packet is valid only during the call. */
  onDeliver?(node: string, packet: Buffer): void;
  onEvent?(node: string, event: OverlayEvent): void;
}

/** Frames keep their size, but are not encrypted: nobody forges any here, and it would take most of the time. */
const CLEAR: Cipher = {
  deriveKey: (secret, context) => hash('sha256', Buffer.concat([secret, context]), 'buffer'),
  seal: () => {},
  open: (_key, frame, start, length) => frame.subarray(start + HEADER_BYTES, start + length - TAG_BYTES),
};

/** Real overlays on a virtual underlay and clock. An agent's endpoint is its name. */
export class Network {
  readonly clock = new Clock();
  readonly underlay: Underlay;
  readonly random: Random;
  readonly agents = new Map<string, Agent>();
  observer: Observer = {};
  /** Whether an agent's socket takes more. A link's own queue is the underlay's. */
  hasRoom: (name: string) => boolean = () => true;
  readonly #cipher: Cipher;

  constructor(paths: Paths, random: Random, cipher = CLEAR) {
    this.underlay = new Underlay(this.clock, random, paths);
    this.random = random;
    this.#cipher = cipher;
  }

  /** Starts an agent, in place of any that has the name. */
  launch(identity: Omit<Identity, 'endpoint'>, { inbound, outbound } = PIPELINES): void {
    const { name } = identity;
    const drops: Agent['drops'] = {};
    const transit = { forwarded: 0, reflected: 0, spared: 0, detoured: 0, relayed: 0 };
    const host: Host = {
      cipher: this.#cipher,
      link: {
        send: (frame, start, length, to) => this.#transmit(name, frame, start, length, to),
        hasRoom: () => this.hasRoom(name),
      },
      fillRandom: (target) => {
        for (let index = 0; index < target.length; index++) target[index] = this.random.below(256);
      },
      deliver: (_group, packet, start, length) =>
        this.observer.onDeliver?.(name, packet.subarray(start, start + length)),
      notify: (event) => this.observer.onEvent?.(name, event),
      count: (what) => void transit[what]++,
      countDrop: (reason) => {
        drops[reason] = (drops[reason] ?? 0) + 1;
      },
    };
    const tap: Interceptor =
      ({ neighbor }, next) =>
      (datagram) => {
        const { frame, start, length, isData } = datagram;
        this.observer.onTransmit?.(name, neighbor.endpoint, frame.subarray(start, start + length), isData);
        next(datagram);
      };
    const overlay = new Overlay(host, { ...identity, endpoint: name }, { inbound, outbound: [...outbound, tap] });
    const agent = { overlay, drops, transit };
    this.agents.set(name, agent);
    this.clock.every(this.random.next() * TICK_MS, TICK_MS, () => {
      if (this.agents.get(name) !== agent) return false;
      overlay.handleTick(this.clock.nowMs);
      overlay.flush();
      return true;
    });
  }

  crash(name: string): void {
    this.agents.delete(name);
  }

  /** One turn of an agent, if it is running. */
  act(name: string, action: (overlay: Overlay, nowMs: number) => void): void {
    const overlay = this.agents.get(name)?.overlay;
    if (!overlay) return;
    action(overlay, this.clock.nowMs);
    overlay.flush();
  }

  inject(to: string, from: string, frame: Buffer): void {
    this.act(to, (overlay, nowMs) => overlay.handleFrame(frame, 0, frame.length, from, nowMs));
  }

  /** Holds the packet until the overlay is ready for it, as the pod edge does. */
  publish(name: string, group: number, packet: Buffer): void {
    this.act(name, (overlay, nowMs) => {
      if (overlay.prepareToSend(group, nowMs)) overlay.send(group, 0, packet, 0, packet.length, 0);
      else this.clock.at(nowMs + 1, () => this.publish(name, group, packet));
    });
  }

  /** Each member's parent, or null if it has none. */
  parentsIn(group: number): Map<string, string | null> {
    const parents = new Map<string, string | null>();
    for (const [name, { overlay }] of this.agents) {
      const state = overlay.treeState(group);
      if (state) parents.set(name, state.parent);
    }
    return parents;
  }

  #transmit(from: string, frame: Buffer, start: number, length: number, to: readonly string[]): void {
    if (to.length === 0) return;
    const copy = Buffer.allocUnsafe(length);
    frame.copy(copy, 0, start, start + length);
    for (const endpoint of to) this.underlay.carry(from, endpoint, length, () => this.inject(endpoint, from, copy));
  }
}
