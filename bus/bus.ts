import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  connect,
  createInbox,
  headers,
  type Msg,
  type NatsConnection,
  type NodeConnectionOptions,
  type Subscription,
} from '@nats-io/transport-node';
import { messageOf } from '../runtime/errors.ts';
import type { Logger } from '../runtime/log.ts';
import { connectionOptions, openOptions } from './options.ts';
import { Assembler, PART_HEADER, split } from './parts.ts';
import { INBOX, type Service, type Topic } from './subjects.ts';

const RECONNECT_MS = 500;
const HEADER_ALLOWANCE_BYTES = 256;
const NO_RESPONDERS = 503;
const QUEUE = 'operator';

type Log = Pick<Logger, 'info' | 'warn' | 'error'>;

type ListenOptions = { queue?: string; onNoResponders?: () => void };

export interface BusOptions {
  /** The prefix of the subjects on which answers come. */
  inbox?: string;
  /** Longer messages are not taken. */
  maxBytes?: number;
  /** Takes the place of what the URL and the environment say. It is asked for each connection. */
  options?(): NodeConnectionOptions;
}

/**
 * Typed JSON messages over core NATS. Whatever is published while the connection is down is lost, so senders send
 * whole snapshots, and send them again from `onConnect`.
 */
export class Bus {
  /** Messages that did not match their schema. */
  rejected = 0;
  readonly #options: () => NodeConnectionOptions;
  readonly #inbox: string;
  readonly #maxBytes: number | undefined;
  readonly #log: Log | undefined;
  readonly #subscriptions: (() => void)[] = [];
  #connection: NatsConnection | undefined;
  #closed = false;

  constructor(urls: string, name: string, log?: Log, { inbox = INBOX, maxBytes, options }: BusOptions = {}) {
    // Tokens and certificates are renewed in their files, which are checked now and read again for each connection.
    connectionOptions(urls, name);
    this.#options = () => ({ ...connectionOptions(urls, name), ...options?.() });
    this.#inbox = inbox;
    this.#maxBytes = maxBytes;
    this.#log = log;
  }

  get connected(): boolean {
    return this.#connection?.isClosed() === false;
  }

  /** Tries once, and throws on failure. */
  async connect(): Promise<NatsConnection> {
    const options = this.#options();
    const connection = await connect(options).catch((error: unknown) => {
      const other = openOptions(options);
      return other ? connect(other) : Promise.reject(error);
    });
    this.#connection = connection;
    for (const subscribe of this.#subscriptions) subscribe();
    return connection;
  }

  /** Connects, and connects again after every failure, until `close`. */
  async stayConnected(onConnect: () => void): Promise<void> {
    let lastCause: string | undefined;
    while (!this.#closed) {
      try {
        const connection = await this.connect();
        if (this.#closed) return await connection.close();
        lastCause = undefined;
        this.#log?.info({ server: connection.getServer() }, 'connected to NATS');
        onConnect();
        throw (await connection.closed()) ?? new Error('the connection ended');
      } catch (error) {
        const cause = messageOf(error);
        if (!this.#closed && cause !== lastCause) this.#log?.warn({ cause }, 'no connection to NATS; retrying');
        lastCause = cause;
        await this.#connection?.close();
      }
      await sleep(RECONNECT_MS * (0.5 + Math.random()), undefined, { ref: false });
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    const flushed = this.#connection?.flush().catch(() => undefined);
    await Promise.race([flushed, sleep(RECONNECT_MS, undefined, { ref: false })]);
    await this.#connection?.close();
  }

  /** With `replyTo` it is a request, whose answer goes to all who subscribe to that subject. */
  publish<T>({ subject }: Topic<T>, message: T, replyTo?: string): void {
    this.#send(subject, message, replyTo);
  }

  subscribe<T>(topic: Topic<T>, handle: (message: T) => void): void {
    this.#subscribeForGood(() => this.#listen(topic, handle));
  }

  /** For a receiver that decodes messages itself, from the parts of their JSON. `parse` does it as `subscribe` would, and counts and logs a bad one. */
  subscribeRaw<T>(topic: Topic<T>, handle: (parts: Uint8Array[], parse: () => T | undefined) => Promise<void>): void {
    this.#subscribeForGood(() =>
      this.#listenRaw(topic.subject, (parts, { subject }) => handle(parts, () => this.#parse(topic, parts, subject))),
    );
  }

  /** Of all who serve a subject, one is asked. With `isMine` all are, and only those for whom that holds answer. */
  serve<Request, Reply>(
    service: Service<Request, Reply>,
    answer: (request: Request) => Reply | Promise<Reply>,
    isMine?: () => boolean,
  ): void {
    const respond = async (request: Request, { reply }: Msg): Promise<void> => {
      // The asker chooses where the answer goes, and must not have it sent where it may not send itself.
      if (reply?.startsWith(`${INBOX}.`) && (isMine?.() ?? true)) this.#send(reply, await answer(request));
    };
    this.#subscribeForGood(() => this.#listen(service, respond, { queue: isMine ? undefined : QUEUE }));
  }

  /** Like `serve`, for the server's own requests, which are text. */
  serveServer(subject: string, answer: (request: string) => Promise<string>): void {
    const respond = async (envelope: Msg): Promise<unknown> => envelope.respond(await answer(envelope.string()));
    const fail = (error: unknown): void => this.#log?.error({ subject, cause: messageOf(error) }, 'cannot answer NATS');
    this.#subscribeForGood(() =>
      this.#connection?.subscribe(subject, {
        queue: QUEUE,
        callback: (error, envelope) => void (error ? fail(error) : respond(envelope).catch(fail)),
      }),
    );
  }

  /** Resolves to undefined if nobody answers in time. */
  async request<Request, Reply>(
    service: Service<Request, Reply>,
    request: Request,
    timeoutMs: number,
  ): Promise<Reply | undefined> {
    if (!this.connected) return undefined;
    const { promise, resolve } = Promise.withResolvers<Reply | undefined>();
    const giveUp = (): void => resolve(undefined);
    const inbox = { subject: createInbox(this.#inbox), schema: service.reply };
    const subscription = this.#listen(inbox, resolve, { onNoResponders: giveUp });
    const timer = setTimeout(giveUp, timeoutMs);
    this.#send(service.subject, request, inbox.subject);
    await promise;
    clearTimeout(timer);
    subscription?.unsubscribe();
    return promise;
  }

  #subscribeForGood(subscribe: () => void): void {
    this.#subscriptions.push(subscribe);
    if (this.connected) subscribe();
  }

  #send(subject: string, message: unknown, reply?: string): void {
    const connection = this.#connection;
    if (!connection?.info || !this.connected) return;
    const payload = Buffer.from(JSON.stringify(message));
    const partBytes = connection.info.max_payload - HEADER_ALLOWANCE_BYTES;
    if (payload.length <= partBytes) return connection.publish(subject, payload, { reply });
    const id = randomUUID();
    const parts = split(payload, partBytes);
    for (const [index, part] of parts.entries()) {
      const marks = headers();
      marks.set(PART_HEADER, `${id} ${index} ${parts.length}`);
      connection.publish(subject, part, { reply, headers: marks });
    }
  }

  #parse<T>({ schema, subjectOf }: Topic<T>, parts: Uint8Array[], subject: string): T | undefined {
    const parsed = schema.safeParse(parseJson(parts));
    if (parsed.success && (subjectOf?.(parsed.data) ?? subject) === subject) return parsed.data;
    this.rejected++;
    const [{ path, message } = { path: ['node'], message: "is not its subject's" }] = parsed.error?.issues ?? [];
    this.#log?.warn({ subject, field: path.join('.'), cause: message }, 'ignored a bad message');
    return undefined;
  }

  #listen<T>(
    topic: Topic<T>,
    handle: (message: T, envelope: Msg) => unknown,
    options?: ListenOptions,
  ): Subscription | undefined {
    const receive = (parts: Uint8Array[], envelope: Msg): unknown => {
      const message = this.#parse(topic, parts, envelope.subject);
      return message === undefined || handle(message, envelope);
    };
    return this.#listenRaw(topic.subject, receive, options);
  }

  #listenRaw(
    subject: string,
    handle: (parts: Uint8Array[], envelope: Msg) => unknown,
    { queue, onNoResponders }: ListenOptions = {},
  ): Subscription | undefined {
    const assembler = new Assembler(this.#maxBytes);
    const receive = async (envelope: Msg): Promise<void> => {
      if (envelope.headers?.code === NO_RESPONDERS) return onNoResponders?.();
      const mark = envelope.headers?.get(PART_HEADER);
      const parts = mark ? assembler.add(`${envelope.subject}/${mark}`, envelope.data) : [envelope.data];
      if (parts) await handle(parts, envelope);
    };
    const fail = (error: unknown): void => this.#log?.error({ subject, err: error }, 'cannot handle a message');
    return this.#connection?.subscribe(subject, {
      queue,
      callback: (error, envelope) => void (error ? fail(error) : receive(envelope).catch(fail)),
    });
  }
}

function parseJson(parts: Uint8Array[]): unknown {
  try {
    return JSON.parse(new TextDecoder().decode(Buffer.concat(parts)));
  } catch {
    return undefined;
  }
}
