import type { Socket } from '../../linux/libc.ts';
import type { PortHost } from '../io/host.ts';
import {
  BATCH_FRAMES,
  type FrameHandler,
  KERNEL_PASSES_RUNS,
  type OpenSocket,
  PacketSockets,
  type SocketFilter,
} from '../io/packet-socket.ts';
import type { Veth } from './veth.ts';
import type { Veths } from './veths.ts';

/** Steady senders may take half of them. Heavy ones that find none left share the last. */
const MAX_QUEUES = 32;
/** A frame weighs one, and one more for each full-sized packet in it. A batch reads about this much from a queue. */
const BATCH_WEIGHT = 512;
const FULL_PACKET_BYTES = 1_500;
/** The shared socket's buffer holds fewer frames, so after this many, all that were in it have been read. */
const SHARED_FRAMES = 262_144;
const REST_MS = 5;
/** So many queues may have a deep buffer. One that has not been behind for a while gives its own up to another that is. */
const DEEP = { queues: 4, ms: 10_000 };

interface RxQueue {
  readonly socket: Socket;
  /** Its place among the sockets, of which the shared one is 0. */
  readonly number: number;
  readonly veths: Set<Veth>;
  /** How many frames the next batch reads. */
  frames: number;
  /** When a veth has moved here, its earlier frames may be among this many of the shared socket, which go first. */
  behind: number;
  restTimer: NodeJS.Timeout | undefined;
  deepUntilMs: number | undefined;
  readonly onLostRun: () => void;
}

/** A socket with the interfaces whose queue it is. The shared one comes first, and names none. */
export interface CaptureSocket extends OpenSocket {
  veths: number[];
}

type CaptureHost = Pick<PortHost, 'loop' | 'counters'>;

export interface CaptureListener {
  /** Frames are lost that this veth may have sent, just before those that are read next. */
  onOverflow(sender: Veth, reason: 'captureOverflow' | 'podFlood'): void;
  readonly onFrame: FrameHandler;
  /** The kernel has dropped a run unread. Its sender is known if it has a socket to itself. */
  onLostRun(sender: Veth | undefined): void;
}

/**
 * Reads the pods' frames. Quiet pods share one socket. One that sends steadily gets a receive queue, which is a socket of its own, so a
 * flood fills no buffer but its sender's, and the sockets are read in rotation. A veth keeps its queue for life.
 */
export class Capture {
  readonly sockets: PacketSockets;
  readonly #host: CaptureHost;
  readonly #veths: Veths;
  readonly #listener: CaptureListener;
  readonly #queues: RxQueue[] = [];
  readonly #queueOf = new Map<Veth, RxQueue>();
  /** When each socket was last found empty. */
  readonly #drainedAtMs = new Map<Socket, number>();
  #canOpen = true;
  constructor(
    host: CaptureHost,
    veths: Veths,
    inherited: CaptureSocket[],
    listener: CaptureListener,
    filter?: SocketFilter,
  ) {
    this.#veths = veths;
    this.#host = host;
    this.#listener = listener;
    this.sockets = new PacketSockets(inherited, (socket) => this.#handleOverflow(socket), filter);
    this.sockets.shared.onReadable(() => host.loop.batch(this.#readShared));
    for (const socket of this.sockets.added) {
      const queue = this.#queueOn(socket);
      for (const veth of inherited[queue.number]?.veths.flatMap((index) => veths.get(index) ?? []) ?? [])
        this.#assign(veth, queue);
    }
    if (inherited.length > 1) this.#steer();
  }

  get open(): CaptureSocket[] {
    return this.sockets.open.map((socket, number) => ({
      ...socket,
      veths: [...(this.#queues[number - 1]?.veths ?? [])].map(({ link }) => link.index),
    }));
  }

  /** A pod's first burst comes before it can be given a queue. */
  expectBursts(isExpected: boolean): void {
    this.sockets.setDeep(this.sockets.shared, isExpected);
  }

  /** No frame of the interface that is yet to be read has come before then. */
  drainedAtMs(interfaceIndex: number): number {
    const veth = this.#veths.get(interfaceIndex);
    const ofShared = this.#drainedAtMs.get(this.sockets.shared) ?? 0;
    const queue = veth && this.#queueOf.get(veth);
    return Math.min(ofShared, (queue && this.#drainedAtMs.get(queue.socket)) ?? ofShared);
  }

  handleTick(): void {
    const { counters } = this.#host;
    const { sockets } = this;
    counters.drops.captureOverflow += sockets.shared.takeOverflows();
    this.#noteDrained(sockets.shared, sockets.checkDrained(sockets.shared));
    const drained = new Set(this.#queues.filter(({ socket }) => sockets.checkDrained(socket)));
    for (const { socket } of drained) this.#noteDrained(socket, true);
    for (const queue of this.#queues) counters.drops[this.#reasonAt(queue)] += queue.socket.takeOverflows();
    const gone = [...this.#queueOf].filter(
      ([veth, queue]) => veth.isForeign || (veth.isGone && (queue.veths.size > 1 || drained.has(queue))),
    );
    for (const [veth, queue] of gone) {
      this.#queueOf.delete(veth);
      queue.veths.delete(veth);
    }
    if (gone.length > 0) this.#steer();
  }

  close(): void {
    for (const { restTimer } of this.#queues) clearTimeout(restTimer);
    this.sockets.close();
  }

  /** Where runs cannot be read, frames are taken singly, to learn whose they are and where they go. */
  readonly #readShared = (): number => {
    const { sockets } = this;
    const count = KERNEL_PASSES_RUNS
      ? sockets.receive(sockets.shared, BATCH_FRAMES, this.#handleSharedFrame, this.#loseSharedRun)
      : sockets.receiveSingly(sockets.shared, BATCH_FRAMES, this.#handleSharedFrame, this.#loseSharedRun);
    this.#noteDrained(sockets.shared, count < BATCH_FRAMES);
    return count;
  };

  #noteDrained(socket: Socket, isDrained: boolean): void {
    if (isDrained) this.#drainedAtMs.set(socket, this.#host.loop.nowMs);
  }

  readonly #loseSharedRun = (): void => this.#listener.onLostRun(undefined);

  readonly #handleSharedFrame: FrameHandler = (interfaceIndex, frame, start, length) => {
    const veth = this.#veths.get(interfaceIndex);
    if (veth && !veth.isGone && !veth.isForeign && !this.#queueOf.has(veth))
      this.#weigh(veth, 1 + length / FULL_PACKET_BYTES);
    this.#listener.onFrame(interfaceIndex, frame, start, length);
  };

  #weigh(veth: Veth, weight: number): void {
    const [{ quiet, moderate }, { nowMs }] = [veth.limits, this.#host.loop];
    if (quiet.has(nowMs)) return quiet.spend(weight, nowMs);
    moderate.spend(weight, nowMs);
    const isHeavy = !moderate.has(nowMs);
    if (!isHeavy && this.#queueOf.size >= MAX_QUEUES / 2) return;
    const queue =
      this.#queues.find(({ veths }) => veths.size === 0) ?? this.#open() ?? (isHeavy ? this.#queues.at(-1) : undefined);
    if (!queue) return;
    this.#assign(veth, queue);
    this.#steer();
  }

  #assign(veth: Veth, queue: RxQueue): void {
    queue.veths.add(veth);
    queue.behind = SHARED_FRAMES;
    this.#queueOf.set(veth, queue);
    this.#deepen(queue);
  }

  #reasonAt({ veths }: RxQueue): 'captureOverflow' | 'podFlood' {
    return veths.values().some(({ limits }) => limits.isFlooding(this.#host.loop.nowMs))
      ? 'podFlood'
      : 'captureOverflow';
  }

  /** A veth that has just been given a queue may still have had frames in the shared socket. */
  #handleOverflow(socket: Socket): void {
    const queue = this.#queues.find((each) => each.socket === socket);
    const senders = queue?.veths ?? this.#veths.all().filter((veth) => this.#queueOf.get(veth)?.behind !== 0);
    for (const veth of senders) this.#listener.onOverflow(veth, queue ? this.#reasonAt(queue) : 'captureOverflow');
  }

  /** A burst to a `Reliable` group waits in the kernel until the agent has caught up. */
  #deepen(queue: RxQueue): void {
    if (queue.deepUntilMs === undefined) {
      if (!queue.veths.values().some(({ mayBurst }) => mayBurst) || this.#reasonAt(queue) === 'podFlood') return;
      const deep = this.#queues.filter(({ deepUntilMs }) => deepUntilMs !== undefined);
      if (deep.length >= DEEP.queues) {
        const idle = deep.find(({ deepUntilMs = 0 }) => deepUntilMs < this.#host.loop.nowMs);
        if (!idle) return;
        idle.deepUntilMs = undefined;
        this.sockets.setDeep(idle.socket, false);
      }
      this.sockets.setDeep(queue.socket, true);
    }
    queue.deepUntilMs = this.#host.loop.nowMs + DEEP.ms;
  }

  #open(): RxQueue | undefined {
    if (!this.#canOpen) return undefined;
    // It stays so if this one fails.
    this.#canOpen = false;
    const socket = this.sockets.add();
    return socket && this.#queueOn(socket);
  }

  #queueOn(socket: Socket): RxQueue {
    const queue: RxQueue = {
      socket,
      number: this.#queues.length + 1,
      veths: new Set(),
      frames: BATCH_FRAMES,
      behind: 0,
      restTimer: undefined,
      deepUntilMs: undefined,
      onLostRun: () => {
        for (const veth of queue.veths) veth.sendsRuns = true;
        this.#listener.onLostRun(queue.veths.size === 1 ? [...queue.veths][0] : undefined);
      },
    };
    this.#canOpen = this.#queues.push(queue) < MAX_QUEUES;
    const read = (): void => this.#readQueue(queue);
    socket.onReadable(() => this.#host.loop.batch(read));
    return queue;
  }

  #steer(): void {
    this.sockets.steer(
      new Map(
        this.#queueOf
          .entries()
          .filter(([veth]) => !veth.isGone)
          .map(([{ link }, { number }]) => [link.index, number]),
      ),
    );
  }

  #readQueue(queue: RxQueue): void {
    const { counters, loop } = this.#host;
    if (queue.behind > 0) {
      const count = this.#readShared();
      queue.behind -= count;
      if (count === BATCH_FRAMES && queue.behind > 0) return;
      queue.behind = this.sockets.isSteering ? SHARED_FRAMES : 0;
    }
    if (queue.veths.size > 0 && queue.veths.values().every(({ limits }) => !limits.isWorthReading(loop.nowMs))) {
      queue.socket.pause();
      queue.restTimer = setTimeout(() => queue.socket.resume(), REST_MS);
      return;
    }
    const before = counters.packets.captured;
    const { bytesRead } = this.sockets;
    const count =
      KERNEL_PASSES_RUNS || !queue.veths.values().some(({ sendsRuns }) => sendsRuns)
        ? this.sockets.receive(queue.socket, queue.frames, this.#listener.onFrame, queue.onLostRun)
        : this.sockets.receiveSingly(queue.socket, queue.frames, this.#listener.onFrame, queue.onLostRun);
    if (count === queue.frames) this.#deepen(queue);
    this.#noteDrained(queue.socket, count < queue.frames);
    const weight =
      Math.max(count, counters.packets.captured - before) + (this.sockets.bytesRead - bytesRead) / FULL_PACKET_BYTES;
    if (count > 0) queue.frames = Math.min(Math.ceil((count * BATCH_WEIGHT) / weight), BATCH_FRAMES);
  }
}
