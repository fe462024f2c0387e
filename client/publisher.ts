import type { AppChannel } from './channel.ts';
import { type Abortable, GrovecastError } from './errors.ts';
import { type GroupInfo, MAX_MESSAGE_BYTES, PUBLISH_HEADER_BYTES } from './wire.ts';

export interface SendOptions {
  /** By name. Without it the port decides, and without either it is the first layer. */
  layer?: string | undefined;
  /** The UDP port on which sockets get it. The default is the layer's first, or the group's, or 5000. */
  port?: number | undefined;
}

const DEFAULT_PORT = 5_000;

export function bytesOf(data: Uint8Array | string, limit: number): Uint8Array {
  const bytes = typeof data === 'string' ? Buffer.from(data) : data;
  if (!(bytes instanceof Uint8Array)) throw new GrovecastError('Invalid', 'a message must be a string or a Uint8Array');
  if (bytes.length > limit)
    throw new GrovecastError('Invalid', `a message of ${bytes.length} bytes is longer than ${limit}`);
  return bytes;
}

/** A message is a UDP datagram, so its layer follows from its port and DSCP. This finds those that give the layer asked for. */
function headerFor({ layers, ports: carried, noticePort }: GroupInfo, { layer: name, port }: SendOptions): Buffer {
  const refuse = (message: string): never => {
    throw new GrovecastError('Invalid', message);
  };
  const layer =
    name === undefined ? (port === undefined ? layers[0] : undefined) : layers.find((each) => each.name === name);
  if (name !== undefined && !layer)
    refuse(`the group has no layer ${name}, but ${layers.map((each) => each.name).join(', ')}`);
  if (port !== undefined && !(Number.isInteger(port) && port > 0 && port < 65_536)) refuse(`${port} is no port`);
  if (port !== undefined && port === noticePort) refuse(`${port} is the group's noticePort, to which no pod may send`);
  if (port !== undefined && carried?.includes(port) === false)
    refuse(`the group carries only the ports ${carried.join(', ')}`);
  const layerOf = (to: number, dscp: number): unknown =>
    layers.find((each) => each.ports?.includes(to) ?? each.dscp?.includes(dscp) ?? true) ?? layers.at(-1);
  const spare = Array.from({ length: 64 }, (_, index) => DEFAULT_PORT + index);
  for (const to of port === undefined ? [...(layer?.ports ?? []), ...(carried ?? spare)] : [port]) {
    const dscp = (layer?.dscp ?? spare.map((_, index) => index)).find((each) => !layer || layerOf(to, each) === layer);
    if (dscp === undefined || to === noticePort || carried?.includes(to) === false) continue;
    const header = Buffer.alloc(PUBLISH_HEADER_BYTES, dscp);
    header.writeUInt16BE(to);
    return header;
  }
  return refuse(`no datagram${port === undefined ? '' : ` to port ${port}`} belongs to the layer ${layer?.name}`);
}

export class Publisher implements AsyncDisposable {
  readonly #channel: AppChannel;
  readonly #headers = new Map<string, Buffer>();
  #isInDoubt = false;

  constructor(channel: AppChannel, { signal }: Abortable) {
    const abort = (): void => channel.close(signal?.reason);
    signal?.addEventListener('abort', abort);
    this.#channel = channel;
    channel.listener = {
      onClose: () => signal?.removeEventListener('abort', abort),
      onNote: () => this.#headers.clear(),
      onResume: (wasPending) => {
        this.#isInDoubt ||= wasPending;
      },
    };
  }

  /** Waits only for the node's agent, as while it restarts, and never for a receiver. */
  async send(data: Uint8Array | string, options: SendOptions = {}): Promise<void> {
    const { layer, port } = options;
    const key = layer === undefined && port === undefined ? '' : `${layer}:${port}`;
    if (!this.#headers.has(key)) this.#headers.set(key, headerFor(this.#channel.group, options));
    return this.#channel.send(this.#headers.get(key) as Buffer, bytesOf(data, MAX_MESSAGE_BYTES));
  }

  /** Resolves when the agent has sent all messages. Rejects with `Interrupted` if some since the last call may not have reached it. */
  async flush(): Promise<void> {
    await this.#channel.confirmed();
    if (!this.#isInDoubt) return;
    this.#isInDoubt = false;
    throw new GrovecastError('Interrupted', 'the connection to the agent broke while messages were on their way to it');
  }

  async close(): Promise<void> {
    await this.flush()
      .catch((error: GrovecastError) => (error.code === 'Closed' ? undefined : Promise.reject(error)))
      .finally(() => this.#channel.close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
