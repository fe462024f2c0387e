import type { AgentConnection } from './connection.ts';
import { type Abortable, GrovecastError, unlessAborted } from './errors.ts';
import {
  type AgentNote,
  type ClientNote,
  costOf,
  encodeCredit,
  encodeNote,
  type GroupInfo,
  Kind,
  NO_BYTES,
  type OpenRequest,
  WINDOW_BYTES,
} from './wire.ts';

export interface ChannelListener {
  onNote?(note: AgentNote): void;
  onMessage?(body: Buffer): void;
  /** It has been opened again. `wasPending` says that messages were on their way to the agent when it broke. */
  onResume?(wasPending: boolean): void;
  /** With no error: it was closed on purpose. */
  onClose?(error: Error | undefined): void;
}

const REOPEN_MS = 100;

/** One publisher, subscription, port or stream. All but streams are opened again after an interruption. */
export class AppChannel {
  listener: ChannelListener = {};
  group!: GroupInfo;
  readonly #connection: AgentConnection;
  readonly #waiting: Buffer[] = [];
  #request: OpenRequest | undefined;
  #id: number;
  #state: 'opening' | 'open' | 'broken' | 'closed';
  #error: Error | undefined;
  #wasPending = false;
  /** Bytes that the agent has not confirmed, and bytes that the application has taken and the agent has not been told of. */
  #unconfirmed = 0;
  #taken = 0;
  #change = Promise.withResolvers<void>();

  /** Given a number, it is a channel that the agent has opened. */
  constructor(connection: AgentConnection, origin: OpenRequest | number) {
    this.#connection = connection;
    this.#request = typeof origin === 'number' ? undefined : origin;
    this.#id = typeof origin === 'number' ? origin : connection.newChannelId();
    this.#state = this.#request ? 'opening' : 'open';
    connection.channels.set(this.#id, this);
    if (connection.isClosed) this.close(new GrovecastError('Closed', 'the client has been closed'));
    else if (connection.isUp) this.handleConnected();
  }

  /** Changes when it is opened again, so that credit for the old one is not given to the new. */
  get id(): number {
    return this.#id;
  }

  get #isWritable(): boolean {
    return this.#state === 'open' && this.#unconfirmed < WINDOW_BYTES;
  }

  opened({ signal }: Abortable): Promise<void> {
    return unlessAborted(
      this.#until(() => this.group !== undefined),
      signal,
      () => this.close(),
    );
  }

  /** Sends at once if it can, and then returns nothing to wait for. Calls keep their order whether or not each is awaited. */
  send(head: Buffer, payload: Uint8Array): Promise<void> | undefined {
    if (this.#waiting.length === 0 && this.#isWritable) return void this.#write(head, payload);
    if (this.#state === 'closed') return this.#until(() => false);
    this.#waiting.push(Buffer.concat([head, payload]));
    return this.#until(() => this.#waiting.length === 0);
  }

  /** Resolves when the agent has dealt with all that was sent, or has been found again after losing some of it. */
  confirmed(): Promise<void> {
    return this.#until(() => this.#unconfirmed === 0 && !this.#wasPending && this.#waiting.length === 0);
  }

  tell(note: ClientNote): void {
    this.#connection.write(encodeNote(this.#id, note));
  }

  /** The application has taken a message that came while the channel had that id. */
  take(bytes: number, id: number): void {
    if (id !== this.#id || this.#state !== 'open') return;
    this.#taken += bytes;
    if (this.#taken < WINDOW_BYTES / 16) return;
    this.#connection.write(encodeCredit(id, this.#taken));
    this.#taken = 0;
  }

  close(error?: Error): void {
    if (this.#state === 'closed') return;
    this.tell({ type: 'close' });
    this.#connection.channels.delete(this.#id);
    this.#state = 'closed';
    this.#error = error;
    this.#announce();
    this.listener.onClose?.(error);
  }

  handleConnected(): void {
    if (this.#request && this.#state !== 'closed') this.tell({ type: 'open', ...this.#request });
  }

  interrupt(error: GrovecastError): void {
    if (!this.#request || this.#request.op === 'connect') return this.close(error);
    this.#connection.channels.delete(this.#id);
    this.#id = this.#connection.newChannelId();
    this.#connection.channels.set(this.#id, this);
    this.#wasPending ||= this.#unconfirmed > 0;
    this.#unconfirmed = this.#taken = 0;
    if (this.#state === 'open') this.#state = 'broken';
  }

  handleFrame(kind: number, body: Buffer): void {
    if (kind === Kind.message) return this.listener.onMessage?.(body);
    if (kind === Kind.credit) this.#unconfirmed -= body.readUInt32BE();
    if (kind === Kind.note) this.#handleNote(JSON.parse(String(body)));
    this.#release();
    this.#announce();
  }

  #handleNote(note: AgentNote): void {
    if (note.type === 'failed') return this.#fail(new GrovecastError(note.code, note.message));
    if (note.type === 'opened') {
      const wasBroken = this.#state === 'broken';
      // A second replay would repeat messages.
      if (this.#request?.op === 'subscribe') this.#request = { ...this.#request, replay: undefined };
      this.group = note.group;
      this.#state = 'open';
      if (wasBroken) this.listener.onResume?.(this.#wasPending);
      this.#wasPending = false;
    }
    this.listener.onNote?.(note);
  }

  #fail(error: GrovecastError): void {
    // The agent may not have noticed yet that the connection which held the port is gone.
    const mayPass = error.code === 'Interrupted' || (error.code === 'PortInUse' && this.#state === 'broken');
    if (!mayPass) return this.close(error);
    this.interrupt(error);
    const id = this.#id;
    setTimeout(() => id === this.#id && this.handleConnected(), REOPEN_MS);
  }

  #release(): void {
    let count = 0;
    while (count < this.#waiting.length && this.#isWritable) this.#write(NO_BYTES, this.#waiting[count++] as Buffer);
    this.#waiting.splice(0, count);
  }

  #write(head: Buffer, payload: Uint8Array): void {
    this.#unconfirmed += head.length + costOf(payload);
    this.#connection.outbox?.addMessage(this.#id, head, payload);
  }

  async #until(holds: () => boolean): Promise<void> {
    while (!holds()) {
      if (this.#state === 'closed') throw this.#error ?? new GrovecastError('Closed', 'it has been closed');
      await this.#change.promise;
    }
  }

  #announce(): void {
    this.#change.resolve();
    this.#change = Promise.withResolvers();
  }
}
