import type { Socket } from 'node:net';
import { dial, type PodIdentity, SILENCE } from './dial.ts';
import type { AgentAddress } from './discovery.ts';
import { GrovecastError } from './errors.ts';
import { Locator } from './locator.ts';
import { Outbox } from './outbox.ts';
import { type AgentNote, encodeNote, Kind } from './wire.ts';

const RETRY_MS = { first: 50, longest: 1_000 };

/** What the connection tells the channels that it carries. */
interface ChannelEvents {
  handleConnected(): void;
  handleFrame(kind: number, body: Buffer): void;
  interrupt(error: GrovecastError): void;
  close(error: Error): void;
}

/** The connection to the node's agent, which is made again whenever it breaks. It carries all of a client's channels. */
export class AgentConnection {
  identity: PodIdentity | undefined;
  readonly welcomed: Promise<void>;
  readonly channels = new Map<number, ChannelEvents>();
  readonly #locator: Locator;
  readonly #welcome: () => void;
  #socket: Socket | undefined;
  #outbox: Outbox | undefined;
  #failure: GrovecastError | undefined;
  #state: 'down' | 'up' | 'closed' = 'down';
  #retry: { timer?: NodeJS.Timeout; ms: number } = { ms: RETRY_MS.first };
  #lastChannel = 0;

  constructor(address: AgentAddress) {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#locator = new Locator(address);
    this.welcomed = promise;
    this.#welcome = resolve;
    this.#dial();
  }

  get isUp(): boolean {
    return this.#state === 'up';
  }

  get isClosed(): boolean {
    return this.#state === 'closed';
  }

  /** Why the last attempt failed, or else why this one has not connected yet. */
  get failure(): GrovecastError | undefined {
    const isWaiting = !this.#failure && this.#socket?.connecting;
    return isWaiting ? this.#locator.explain(this.#locator.address, SILENCE, 'unanswered') : this.#failure;
  }

  newChannelId(): number {
    this.#lastChannel = (this.#lastChannel % (2 ** 32 - 2)) + 2;
    return this.#lastChannel;
  }

  /** Undefined while the connection is not up. What one turn of the event loop puts into it goes out together. */
  get outbox(): Outbox | undefined {
    const outbox = this.isUp ? this.#outbox : undefined;
    if (outbox?.bytes === 0) setImmediate(() => outbox.flush());
    return outbox;
  }

  write(frame: Buffer): void {
    this.outbox?.add(frame);
  }

  close(): void {
    if (this.isClosed) return;
    for (const channel of [...this.channels.values()])
      channel.close(new GrovecastError('Closed', 'the client has been closed'));
    clearTimeout(this.#retry.timer);
    this.#locator.stop();
    this.#outbox?.flush();
    if (this.isUp) this.#socket?.destroySoon();
    else this.#socket?.destroy();
    this.#state = 'closed';
  }

  /** A connection may be on its way when its listener is closed. */
  readonly #closedChannel = {
    handleFrame: (kind: number, body: Buffer): void => {
      const note: AgentNote | undefined = kind === Kind.note ? JSON.parse(String(body)) : undefined;
      if (note?.type === 'accepted') this.write(encodeNote(note.channel, { type: 'close' }));
    },
  };

  #dial(): void {
    const { address } = this.#locator;
    // The present address is tried meanwhile, since it is often right, and an agent of the release 9a909bb does not answer.
    this.#locator.start(() => this.#socket?.destroy());
    this.#socket = dial(this.#locator, {
      onWelcome: (identity) => {
        this.identity = identity;
        this.#state = 'up';
        this.#retry.ms = RETRY_MS.first;
        for (const channel of [...this.channels.values()]) channel.handleConnected();
        this.#welcome();
      },
      onFrame: (kind, id, body) => (this.channels.get(id) ?? this.#closedChannel).handleFrame(kind, body),
      onClose: (cause) => {
        if (this.isClosed) return;
        const wasUp = this.isUp;
        this.#failure = address === this.#locator.address ? cause : undefined;
        this.#state = 'down';
        const interruption = new GrovecastError('Interrupted', 'the connection to the agent has broken', { cause });
        for (const channel of wasUp ? [...this.channels.values()] : []) channel.interrupt(interruption);
        const { ms } = this.#retry;
        this.#retry = { timer: setTimeout(() => this.#dial(), ms), ms: Math.min(2 * ms, RETRY_MS.longest) };
      },
    });
    this.#outbox = new Outbox(this.#socket);
  }
}
