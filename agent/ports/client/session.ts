import type { Socket } from 'node:net';
import { z } from 'zod';
import { Outbox } from '../../../client/outbox.ts';
import {
  type ClientNote,
  costOf,
  encodeNote,
  FrameReader,
  Kind,
  MAX_BODY_BYTES,
  type OpenRequest,
  PORT_PATTERN,
  WINDOW_BYTES,
} from '../../../client/wire.ts';
import type { Veth } from '../veth/veth.ts';
import { Channel, type ClientHost, type Line, Refusal } from './channel.ts';
import { Publication } from './publication.ts';
import { SubscriberPort } from './subscription.ts';
import { bind, connect, listen, locate } from './unicast.ts';

const MAX_CHANNELS = 256;
/** All that waits in the agent for one connection. A client that lets notes pile up beyond four times this is cut off. */
const MAX_BACKLOG_BYTES = 2 * WINDOW_BYTES;

const [name, port] = [z.string().max(253), z.string().regex(PORT_PATTERN)];
const open = z.object({ type: z.literal('open'), group: name });
const clientNote: z.ZodType<ClientNote> = z.discriminatedUnion('type', [
  z.object({ type: z.enum(['end', 'close']) }),
  z.discriminatedUnion('op', [
    open.extend({ op: z.literal('publish') }),
    open.extend({
      op: z.literal('subscribe'),
      order: z.enum(['source', 'layer', 'none']).optional(),
      layers: z.int().min(1).optional(),
      replay: z.object({ seconds: z.number().min(0).optional() }).optional(),
    }),
    open.extend({ op: z.enum(['bind', 'listen']), port }),
    open.extend({ op: z.literal('connect'), node: name, port }),
    open.extend({ op: z.literal('locate'), node: name }),
  ]),
]);

function parseNote(body: Buffer): ClientNote {
  const { data, error } = clientNote.safeParse(JSON.parse(String(body)));
  if (data) return data;
  throw new Refusal('Invalid', `${error.issues[0]?.path.join('.')}: ${error.issues[0]?.message}`);
}

/** One connection of the library, from a pod that has been recognised. */
export class Session implements Line {
  readonly host: ClientHost;
  readonly socket: Socket;
  readonly outbox: Outbox;
  readonly veth: Veth;
  readonly address: number;
  readonly port: number;
  readonly #podKey: string | undefined;
  readonly #channels = new Map<number, Channel>();
  #lastSpawned = -1;

  constructor(host: ClientHost, socket: Socket, veth: Veth, address: number) {
    this.address = address;
    this.host = host;
    this.socket = socket;
    this.outbox = new Outbox(socket);
    this.veth = veth;
    this.port = socket.remotePort ?? 0;
    this.#podKey = veth.rights?.key;
    const { namespace = '', name: pod = '' } = veth.rights?.config ?? {};
    this.outbox.add(encodeNote(0, { type: 'welcome', node: host.node, namespace, pod }));
    const reader = new FrameReader();
    socket.on('data', (chunk: Buffer) =>
      host.loop.batch(() => {
        try {
          reader.feed(chunk, (kind, id, body) => this.#guard(id, () => this.#handleFrame(kind, id, body)));
        } catch (error) {
          if (!(error instanceof RangeError || error instanceof SyntaxError)) {
            this.close();
            throw error;
          }
          host.counters.drops.malformedRequest++;
          this.refuse(new Refusal('Invalid', `the client has broken the protocol: ${error.message}`));
        }
      }),
    );
  }

  /** What waits in the agent, on its way to the client or from it. */
  get heldBytes(): number {
    return this.#channels.values().reduce((sum, { heldBytes }) => sum + heldBytes, this.socket.writableLength);
  }

  get isBackedUp(): boolean {
    return this.socket.writableLength + this.outbox.bytes > MAX_BACKLOG_BYTES;
  }

  get isDrained(): boolean {
    return this.socket.writableLength === 0;
  }

  spawn(parent: Channel): Channel | undefined {
    if (this.#channels.size >= MAX_CHANNELS || this.isBackedUp) return undefined;
    this.#lastSpawned = (this.#lastSpawned + 2) % 2 ** 32;
    return this.#add(new Channel(this, this.#lastSpawned, parent.name, 'either'));
  }

  forget(channel: Channel): void {
    if (this.#channels.get(channel.id) === channel) this.#channels.delete(channel.id);
  }

  review(): void {
    if (this.veth.isGone || this.veth.rights?.key !== this.#podKey) return this.close();
    for (const channel of this.#channels.values()) this.#guard(channel.id, () => channel.review());
  }

  flush(): void {
    if (this.outbox.bytes === 0) return;
    if (this.socket.writableLength > 4 * MAX_BACKLOG_BYTES && !this.socket.destroyed) {
      this.host.counters.drops.overLimit++;
      this.close();
    }
    this.outbox.flush();
  }

  /** Ends the connection, and says why if the client is reading. */
  refuse({ code, message }: Refusal): void {
    this.outbox.add(encodeNote(0, { type: 'failed', code, message }));
    this.flush();
    this.close();
  }

  /** The agent stops serving pods. */
  stop(): void {
    for (const { role } of this.#channels.values()) role?.handleStop?.();
    this.close();
  }

  close(): void {
    for (const channel of this.#channels.values()) channel.close();
    this.socket.destroy();
  }

  #add(channel: Channel): Channel {
    this.#channels.set(channel.id, channel);
    return channel;
  }

  /** A refusal ends its channel, and no other. */
  #guard(id: number, work: () => void): void {
    try {
      work();
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      if (error.code === 'OverLimit') this.host.counters.drops.overLimit++;
      this.#channels.get(id)?.close();
      this.outbox.add(encodeNote(id, { type: 'failed', code: error.code, message: error.message }));
    }
  }

  #handleFrame(kind: number, id: number, body: Buffer): void {
    if (this.socket.destroyed) return;
    const channel = this.#channels.get(id);
    if (kind === Kind.message && channel) {
      channel.heldBytes += costOf(body);
      if (channel.heldBytes > WINDOW_BYTES + 2 * MAX_BODY_BYTES)
        throw new Refusal('OverLimit', 'more was sent than the window allows');
      channel.role?.handleMessage?.(body);
    } else if (kind === Kind.credit && channel) {
      channel.sentBytes = Math.max(channel.sentBytes - body.readUInt32BE(), 0);
      channel.role?.handleCredit?.(body.readUInt32BE());
    } else if (kind === Kind.note) {
      const note = parseNote(body);
      if (note.type === 'open') this.#open(id, note);
      else if (note.type === 'end') channel?.role?.handleEnd?.();
      else channel?.close();
    }
  }

  #open(id: number, request: OpenRequest): void {
    if (id === 0 || id % 2 === 1 || this.#channels.has(id)) throw new RangeError('the channel is not free');
    if (this.#channels.size >= MAX_CHANNELS)
      throw new Refusal('OverLimit', `a client may have ${MAX_CHANNELS} things open at a time`);
    const right = request.op === 'publish' ? 'sends' : request.op === 'subscribe' ? 'receives' : 'either';
    const channel = this.#add(new Channel(this, id, request.group, right));
    switch (request.op) {
      case 'publish':
        channel.role = new Publication(channel);
        return;
      case 'subscribe':
        channel.role = new SubscriberPort(channel, request);
        return;
      case 'bind':
      case 'listen':
        channel.role = (request.op === 'bind' ? bind : listen)(channel, request.port);
        return channel.announceOpen();
      case 'connect':
        return locate(channel, request.node, (node) => connect(channel, { node, port: request.port }));
      case 'locate':
        return locate(channel, request.node, () => channel.announceOpen());
    }
  }
}
