import type { Assignment } from '../../bus/config.ts';
import type { EventBody } from '../../bus/events.ts';
import { messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import type { Overlay, Past } from '../control/overlay.ts';
import { Counters } from '../forward/counters.ts';
import { Interfaces } from '../linux/interfaces.ts';
import type { ClientHost } from '../ports/client/channel.ts';
import { type AskOperator, Directory } from '../ports/client/directory.ts';
import { ClientServer } from '../ports/client/server.ts';
import { KERNEL_PASSES_RUNS } from '../ports/io/packet-socket.ts';
import { PodEdge } from '../ports/pod-edge.ts';
import type { OpenLane } from '../ports/veth/capture.ts';
import type { Veth } from '../ports/veth/veths.ts';
import { runApart } from '../util/apart.ts';
import { TICK_MS } from '../util/constants.ts';
import { Recurrence } from '../util/recurrence.ts';
import { type Inheritance, OverlayRunner } from './overlay-runner.ts';
import { PeerGate } from './peering/gate.ts';
import { kernelSegmentsUdp } from './transport/batched.ts';

const RETRY_MS = 1_000;

export type DataPath = 'batched' | 'portable';

export interface DataPlaneListener {
  announce(event: EventBody): void;
  /** Something that reports show has changed. */
  onChange(): void;
  /** What a restart should remember has changed. */
  onBound(): void;
  onNewSender(): void;
  locate: AskOperator;
}

/** Joins the pod edge, the overlay and the UDP socket, and gives them their clock. All their work happens in turns. */
export class DataPlane implements ClientHost {
  readonly node: string;
  readonly clients: ClientServer = new ClientServer(this);
  readonly directory: Directory;
  readonly counters = new Counters();
  readonly interfaces = new Interfaces();
  readonly edge: PodEdge;
  readonly dataPath: DataPath;
  readonly gate: PeerGate = new PeerGate({
    counters: this.counters,
    turn: (work) => this.#isClosed || this.turn(work),
    openTransport: (options) => this.#runner.openTransport(options),
    onDatagram: (way, datagram, start, length) => this.overlay?.peering.handleDatagram(way, datagram, start, length),
    onClosed: (way) => this.overlay?.peering.handleClosed(way),
  });
  nowMs = 0;
  isResuming = true;
  isReleased = false;
  /** The veths that were there before its packet sockets. Undefined if it has those of an earlier agent. */
  readonly unread: Veth[] | undefined;
  /** Why the assignment is not in force, or not all of it. */
  configFailure: string | undefined;

  readonly #log: Logger;
  readonly #listener: DataPlaneListener;
  readonly #ticker: NodeJS.Timeout;
  readonly #runner: OverlayRunner;
  #assignment: Assignment | null = null;
  readonly #failedTicks = new Recurrence();
  #lastError = '';
  #isClosed = false;
  #retryAtMs = 0;

  constructor(node: string, dataPath: DataPath, log: Logger, listener: DataPlaneListener, lanes: OpenLane[]) {
    this.node = node;
    this.directory = new Directory(this, listener.locate);
    this.#log = log;
    this.#listener = listener;
    this.#runner = new OverlayRunner(this, log);
    this.dataPath = dataPath === 'batched' && kernelSegmentsUdp() ? 'batched' : 'portable';
    this.edge = new PodEdge(this, dataPath === 'batched' && KERNEL_PASSES_RUNS, lanes);
    this.unread = lanes.length === 0 ? this.edge.roster.veths.all() : undefined;
    this.interfaces.onChange(() => this.turn(() => this.#handleLinkChange()));
    // After a stall, the sockets are read first: answers that wait there must not count as missing.
    this.#ticker = setInterval(() => setImmediate(() => this.#isClosed || this.#runTick()), TICK_MS);
  }

  get overlay(): Overlay | undefined {
    return this.#runner.overlay;
  }

  get assignment(): Assignment | null {
    return this.#assignment;
  }

  /** Why it cannot carry traffic although there is an assignment. */
  get failure(): string | undefined {
    const ofTicks = this.#failedTicks.areLasting(this.nowMs)
      ? `its periodic work keeps failing: ${this.#lastError}`
      : undefined;
    return this.#runner.failure ?? this.configFailure ?? ofTicks;
  }

  /** Runs `work`, then sends all that it produced: first to other nodes, then to pods. */
  turn(work: () => void): void {
    this.nowMs = performance.now();
    this.overlay?.handleTime(this.nowMs);
    try {
      work();
    } catch (error) {
      this.#noteError(error);
    }
    try {
      runApart(this.#turnEnd);
    } catch (error) {
      this.#noteError(error);
    }
  }

  readonly #turnEnd = [
    (): unknown => this.isReleased || this.edge.settle(),
    (): void => this.overlay?.flush(),
    (): void => this.#runner.flushLink(),
    (): void => this.gate.flush(),
    (): unknown => this.isReleased || this.edge.flush(),
    (): void => this.clients.flush(),
  ];

  /** One log line for the first of them and then ever fewer, since a packet that causes one may come again and again. */
  #noteError(error: unknown): void {
    const count = ++this.counters.internalErrors;
    this.#lastError = messageOf(error);
    if ((count & (count - 1)) === 0) this.#log.error({ err: error, count }, 'a turn of the packet loop failed');
  }

  configure(assignment: Assignment | null): void {
    this.#assignment = assignment;
    this.turn(() => this.#apply());
  }

  /** Joins the overlay, where an earlier agent has left off. `prepare` runs first, in the same turn. */
  resume(inherited: Inheritance, prepare: () => void): void {
    this.#runner.inherited = inherited;
    this.isResuming = false;
    this.turn(() => {
      prepare();
      this.#apply();
    });
  }

  past(): Past {
    return this.#runner.past();
  }

  /** Stops serving pods, and leaves what is set up for them as it is. Returns whether the node is the source of a `Reliable` stream. */
  release(onReleased: () => void, lastWords: () => void): boolean {
    let isSource = false;
    this.isReleased = true;
    this.clients.close();
    // Closing a packet socket takes the kernel tens of milliseconds, and a successor must not wait for that.
    onReleased();
    this.edge.close();
    this.turn(() => {
      lastWords();
      isSource = this.overlay?.stopServing() ?? false;
    });
    return isSource;
  }

  /** Begins to hand this node's children over; `overlay` is undefined once that is done. The bridge guard stays. */
  leaveTrees(): void {
    this.#assignment = null;
    this.turn(() => this.#runner.retire());
  }

  /** Call after `release`. */
  close(): void {
    clearInterval(this.#ticker);
    this.#isClosed = true;
    this.#runner.close();
    this.interfaces.close();
  }

  announce(event: EventBody): void {
    this.counters.events[event.type]++;
    this.#listener.announce(event);
    this.onChange();
  }

  onChange(): void {
    this.#listener.onChange();
  }

  onBound(): void {
    this.#listener.onBound();
  }

  onNewSender(): void {
    this.#listener.onNewSender();
  }

  handleClientDatagram(veth: Veth, text: string): string | undefined {
    return this.clients.handleDatagram(veth, text);
  }

  /** A packet that causes an error costs only itself, but a tick that keeps failing leaves work undone for good. */
  #runTick(): void {
    const [before, isRetrying] = [this.counters.internalErrors, this.configFailure !== undefined];
    this.turn(this.#tick);
    if (this.counters.internalErrors > before && !isRetrying) this.#failedTicks.note(this.nowMs);
  }

  readonly #tick = (): void =>
    runApart([
      () => this.#review(),
      () => this.isReleased || this.edge.handleTick(),
      () => this.isReleased || this.clients.handleTick(),
      () => this.gate.handleTick(),
      () => this.#runner.handleTick(),
    ]);

  #review(): void {
    const isDue = this.#runner.review() || (this.configFailure !== undefined && this.nowMs >= this.#retryAtMs);
    if (isDue && this.#assignment && !this.isResuming && !this.isReleased) this.#apply();
  }

  #handleLinkChange(): void {
    this.edge.roster.handleLinkChange();
    // The uplink's MTU may be what has changed.
    this.#runner.reconfigure();
  }

  #apply(): void {
    const assignment = this.#assignment;
    const hadOverlay = this.overlay !== undefined;
    try {
      runApart([
        () => this.#runner.apply(assignment),
        () => this.edge.roster.configure(assignment ?? { groups: [], pods: [] }),
        () => this.edge.roster.settle(this.nowMs),
        () => {
          const { interrupted } = this.#runner.inherited;
          if (this.overlay && !hadOverlay && interrupted) this.edge.receiverGaps.handleOutage(interrupted);
        },
      ]);
      this.configFailure = undefined;
    } catch (error) {
      this.configFailure = `cannot apply its config: ${messageOf(error)}`;
      this.#retryAtMs = this.nowMs + RETRY_MS;
      throw error;
    } finally {
      this.onChange();
    }
  }
}
