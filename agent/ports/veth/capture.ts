import type { Counters } from '../../forward/counters.ts';
import type { Socket } from '../../linux/libc.ts';
import {
  BATCH_FRAMES,
  type FrameHandler,
  KERNEL_PASSES_RUNS,
  type OpenSocket,
  PacketSockets,
} from '../io/packet-socket.ts';
import { mayBurst, type Veth } from './veths.ts';

/** Steady senders may take half of them. Heavy ones that find none left share the last. */
const MAX_LANES = 32;
/** A frame weighs one, and one more for each full-sized packet in it. A turn reads about this much from a lane. */
const TURN_WEIGHT = 512;
const FULL_PACKET_BYTES = 1_500;
/** The shared socket's buffer holds fewer frames, so after this many, all that were in it have been read. */
const SHARED_FRAMES = 262_144;
const REST_MS = 5;
/** So many lanes may have a deep buffer. One that has not been behind for a while gives its own up to another that is. */
const DEEP = { lanes: 4, ms: 10_000 };

interface Lane {
  readonly socket: Socket;
  /** Its place among the sockets, of which the shared one is 0. */
  readonly number: number;
  readonly veths: Set<Veth>;
  /** How many frames the next turn reads. */
  frames: number;
  /** When a veth has moved here, its earlier frames may be among this many of the shared socket, which go first. */
  behind: number;
  restTimer: NodeJS.Timeout | undefined;
  deepUntilMs: number | undefined;
  readonly onLostRun: () => void;
}

/** A socket with the interfaces whose lane it is. The shared one comes first, and names none. */
export interface OpenLane extends OpenSocket {
  veths: number[];
}

export interface CaptureHost {
  readonly counters: Counters;
  readonly nowMs: number;
  turn(work: () => void): void;
}

export interface CaptureListener {
  vethAt(interfaceIndex: number): Veth | undefined;
  veths(): Veth[];
  /** Frames are lost that any of these may have sent, just before those that are read next. */
  onOverflow(senders: Veth[], reason: 'captureOverflow' | 'podFlood'): void;
  readonly onFrame: FrameHandler;
  /** The kernel has dropped a run unread. Its sender is known if it has a socket to itself. */
  onLostRun(sender: Veth | undefined): void;
}

/**
 * Reads the pods' frames. Quiet pods share one socket. One that sends steadily gets a lane, which is a socket of its own, so a
 * flood fills no buffer but its sender's, and the sockets take turns. A veth keeps its lane for life.
 */
export class Capture {
  readonly sockets: PacketSockets;
  readonly #host: CaptureHost;
  readonly #listener: CaptureListener;
  readonly #lanes: Lane[] = [];
  readonly #laneOf = new Map<Veth, Lane>();
  #canOpen = true;
  #bytes = 0;

  constructor(host: CaptureHost, listener: CaptureListener, inherited: OpenLane[]) {
    this.#host = host;
    this.#listener = listener;
    this.sockets = new PacketSockets(inherited, (socket) => this.#handleOverflow(socket));
    this.sockets.shared.onReadable(() => host.turn(this.#readShared));
    for (const socket of this.sockets.added) {
      const lane = this.#laneOn(socket);
      for (const veth of inherited[lane.number]?.veths.flatMap((index) => listener.vethAt(index) ?? []) ?? [])
        this.#assign(veth, lane);
    }
    if (inherited.length > 1) this.#steer();
  }

  get open(): OpenLane[] {
    return this.sockets.open.map((socket, number) => ({
      ...socket,
      veths: [...(this.#lanes[number - 1]?.veths ?? [])].map(({ link }) => link.index),
    }));
  }

  /** A pod's first burst comes before it can be given a lane. */
  expectBursts(isExpected: boolean): void {
    this.sockets.setDeep(this.sockets.shared, isExpected);
  }

  handleTick(): void {
    const { counters } = this.#host;
    const { sockets } = this;
    counters.drops.captureOverflow += sockets.shared.takeOverflows();
    sockets.checkDrained(sockets.shared);
    const drained = new Set(this.#lanes.filter(({ socket }) => sockets.checkDrained(socket)));
    for (const lane of this.#lanes) counters.drops[this.#reasonAt(lane)] += lane.socket.takeOverflows();
    const gone = [...this.#laneOf].filter(([veth, lane]) => veth.isGone && (lane.veths.size > 1 || drained.has(lane)));
    for (const [veth, lane] of gone) {
      this.#laneOf.delete(veth);
      lane.veths.delete(veth);
    }
    if (gone.length > 0) this.#steer();
  }

  close(): void {
    for (const { restTimer } of this.#lanes) clearTimeout(restTimer);
    this.sockets.close();
  }

  /** Where runs cannot be read, frames are taken singly, to learn whose they are and where they go. */
  readonly #readShared = (): number => {
    const { sockets } = this;
    return KERNEL_PASSES_RUNS
      ? sockets.receive(sockets.shared, BATCH_FRAMES, this.#handleSharedFrame, this.#loseSharedRun)
      : sockets.receiveSingly(sockets.shared, BATCH_FRAMES, this.#handleSharedFrame, this.#loseSharedRun);
  };

  readonly #loseSharedRun = (): void => this.#listener.onLostRun(undefined);

  readonly #handleSharedFrame: FrameHandler = (interfaceIndex, frame, start, length) => {
    const veth = this.#listener.vethAt(interfaceIndex);
    if (veth && !veth.isGone && !this.#laneOf.has(veth)) this.#weigh(veth, 1 + length / FULL_PACKET_BYTES);
    this.#listener.onFrame(interfaceIndex, frame, start, length);
  };

  #weigh(veth: Veth, weight: number): void {
    const [{ quiet, moderate }, { nowMs }] = [veth.allowance, this.#host];
    if (quiet.has(nowMs)) return quiet.spend(weight, nowMs);
    moderate.spend(weight, nowMs);
    const isHeavy = !moderate.has(nowMs);
    if (!isHeavy && this.#laneOf.size >= MAX_LANES / 2) return;
    const lane =
      this.#lanes.find(({ veths }) => veths.size === 0) ?? this.#open() ?? (isHeavy ? this.#lanes.at(-1) : undefined);
    if (!lane) return;
    this.#assign(veth, lane);
    this.#steer();
  }

  #assign(veth: Veth, lane: Lane): void {
    lane.veths.add(veth);
    lane.behind = SHARED_FRAMES;
    this.#laneOf.set(veth, lane);
    this.#deepen(lane);
  }

  #reasonAt({ veths }: Lane): 'captureOverflow' | 'podFlood' {
    return veths.values().some(({ allowance }) => allowance.isFlooding(this.#host.nowMs))
      ? 'podFlood'
      : 'captureOverflow';
  }

  /** A veth that has just been given a lane may still have had frames in the shared socket. */
  #handleOverflow(socket: Socket): void {
    const lane = this.#lanes.find((each) => each.socket === socket);
    if (lane) return this.#listener.onOverflow([...lane.veths], this.#reasonAt(lane));
    const sharing = this.#listener.veths().filter((veth) => this.#laneOf.get(veth)?.behind !== 0);
    this.#listener.onOverflow(sharing, 'captureOverflow');
  }

  /** A burst to a `Reliable` group waits in the kernel until the agent has caught up. */
  #deepen(lane: Lane): void {
    if (lane.deepUntilMs === undefined) {
      if (!lane.veths.values().some(mayBurst) || this.#reasonAt(lane) === 'podFlood') return;
      const deep = this.#lanes.filter(({ deepUntilMs }) => deepUntilMs !== undefined);
      if (deep.length >= DEEP.lanes) {
        const idle = deep.find(({ deepUntilMs = 0 }) => deepUntilMs < this.#host.nowMs);
        if (!idle) return;
        idle.deepUntilMs = undefined;
        this.sockets.setDeep(idle.socket, false);
      }
      this.sockets.setDeep(lane.socket, true);
    }
    lane.deepUntilMs = this.#host.nowMs + DEEP.ms;
  }

  #open(): Lane | undefined {
    if (!this.#canOpen) return undefined;
    // It stays so if this one fails.
    this.#canOpen = false;
    const socket = this.sockets.add();
    return socket && this.#laneOn(socket);
  }

  #laneOn(socket: Socket): Lane {
    const lane: Lane = {
      socket,
      number: this.#lanes.length + 1,
      veths: new Set(),
      frames: BATCH_FRAMES,
      behind: 0,
      restTimer: undefined,
      deepUntilMs: undefined,
      onLostRun: () => {
        for (const veth of lane.veths) veth.sendsRuns = true;
        this.#listener.onLostRun(lane.veths.size === 1 ? [...lane.veths][0] : undefined);
      },
    };
    this.#canOpen = this.#lanes.push(lane) < MAX_LANES;
    const read = (): void => this.#readLane(lane);
    socket.onReadable(() => this.#host.turn(read));
    return lane;
  }

  #steer(): void {
    this.sockets.steer(
      new Map(
        this.#laneOf
          .entries()
          .filter(([veth]) => !veth.isGone)
          .map(([{ link }, { number }]) => [link.index, number]),
      ),
    );
  }

  #readLane(lane: Lane): void {
    const { counters, nowMs } = this.#host;
    if (lane.behind > 0) {
      const count = this.#readShared();
      lane.behind -= count;
      if (count === BATCH_FRAMES && lane.behind > 0) return;
      lane.behind = this.sockets.isSteering ? SHARED_FRAMES : 0;
    }
    if (lane.veths.size > 0 && lane.veths.values().every(({ allowance }) => !allowance.isWorthReading(nowMs))) {
      lane.socket.pause();
      lane.restTimer = setTimeout(() => lane.socket.resume(), REST_MS);
      return;
    }
    const before = counters.packets.captured;
    this.#bytes = 0;
    const count =
      KERNEL_PASSES_RUNS || !lane.veths.values().some(({ sendsRuns }) => sendsRuns)
        ? this.sockets.receive(lane.socket, lane.frames, this.#handleLaneFrame, lane.onLostRun)
        : this.sockets.receiveSingly(lane.socket, lane.frames, this.#handleLaneFrame, lane.onLostRun);
    if (count === lane.frames) this.#deepen(lane);
    const weight = Math.max(count, counters.packets.captured - before) + this.#bytes / FULL_PACKET_BYTES;
    if (count > 0) lane.frames = Math.min(Math.ceil((count * TURN_WEIGHT) / weight), BATCH_FRAMES);
  }

  readonly #handleLaneFrame: FrameHandler = (interfaceIndex, frame, start, length) => {
    this.#bytes += length;
    this.#listener.onFrame(interfaceIndex, frame, start, length);
  };
}
