/** This folder is the library for applications: `import { connect } from 'grovecast/client'`. It imports only Node. */

import { AppChannel } from './channel.ts';
import { AgentConnection } from './connection.ts';
import type { PodIdentity } from './dial.ts';
import { agentAddress } from './discovery.ts';
import { type Abortable, GrovecastError, unlessAborted } from './errors.ts';
import { Publisher } from './publisher.ts';
import { replayRequestFor, type SubscribeOptions, Subscription } from './subscription.ts';
import { checkedAddress, DatagramPort, Listener, Stream } from './unicast.ts';
import type { OpenRequest } from './wire.ts';

export { type Abortable, GrovecastError } from './errors.ts';
export type { Publisher, SendOptions } from './publisher.ts';
export type { Gap, LayerChange, Message, SubscribeOptions, Subscription, SubscriptionEvent } from './subscription.ts';
export type { Datagram, DatagramPort, Listener, Stream } from './unicast.ts';
export type { ErrorCode } from './wire.ts';

export interface ConnectOptions extends Abortable {
  /** The node's address, as `HOST` or `HOST:PORT`. The default is `$GROVECAST_AGENT`, or else the agent is asked. */
  agent?: string | undefined;
  /** How long the first connection may take. The default is 30 s, since a new pod takes a while to become known. */
  timeoutMs?: number | undefined;
}

/** One MulticastGroup of the pod's namespace. Its selectors say what the pod may do, and its routing policy binds all of it. */
class Group {
  readonly name: string;
  readonly #connection: AgentConnection;

  constructor(connection: AgentConnection, name: string) {
    this.#connection = connection;
    this.name = name;
  }

  /** Aborting the signal closes it, and rejects what is waiting. */
  publisher(options: Abortable = {}): Promise<Publisher> {
    return this.#open({ op: 'publish', group: this.name }, options, (channel) => new Publisher(channel, options));
  }

  /** Resolves when the node has joined. Aborting the signal ends the iteration with its reason. */
  async subscribe(options: SubscribeOptions = {}): Promise<Subscription> {
    const { order, layers } = options;
    const replay = replayRequestFor(options);
    const request = { op: 'subscribe', group: this.name, order, layers, replay } as const;
    const [channel, subscription] = await this.#open(
      request,
      options,
      (each) => [each, new Subscription(each, options)] as const,
    );
    // Any other agent would have refused.
    if (!replay?.seconds || channel.group.replaySeconds) return subscription;
    channel.close();
    throw new GrovecastError('Invalid', "this node's agent is of a release that cannot replay; finish the upgrade");
  }

  /** Takes a port of this node for datagrams. Ports belong to their group. */
  async bind(port: string | number, options: Abortable = {}): Promise<DatagramPort> {
    const locate = (node: string, signal: AbortSignal): Promise<void> =>
      this.#open({ op: 'locate', group: this.name, node }, { signal }, (channel) => channel).then((channel) =>
        channel.close(),
      );
    const request = { op: 'bind', group: this.name, port: String(port) } as const;
    const address = this.#addressOf(port);
    return this.#open(request, options, (channel) => new DatagramPort(channel, address, locate, options));
  }

  /** Takes a port of this node for connections. */
  async listen(port: string | number, options: Abortable = {}): Promise<Listener> {
    const request = { op: 'listen', group: this.name, port: String(port) } as const;
    const address = this.#addressOf(port);
    return this.#open(request, options, (channel) => new Listener(this.#connection, channel, address, options));
  }

  /** `address` is `node:port`. The signal covers only the connecting. */
  async connect(address: string, options: Abortable = {}): Promise<Stream> {
    const request = { op: 'connect', group: this.name, ...checkedAddress(address) } as const;
    const quiet = (): void => {};
    const stream = await this.#open(request, options, (channel) => new Stream(channel, address).on('error', quiet));
    return stream.off('error', quiet);
  }

  #addressOf(port: string | number): string {
    const address = `${this.#connection.identity?.node}:${port}`;
    checkedAddress(address);
    return address;
  }

  async #open<T>(request: OpenRequest, options: Abortable, wrap: (channel: AppChannel) => T): Promise<T> {
    const channel = new AppChannel(this.#connection, request);
    const wrapped = wrap(channel);
    await channel.opened(options);
    return wrapped;
  }
}

/** The pod's connection to its node's agent. It reconnects by itself until it is closed, and keeps the process alive till then. */
class Client implements PodIdentity, AsyncDisposable {
  readonly node: string;
  readonly namespace: string;
  readonly pod: string;
  readonly #connection: AgentConnection;

  constructor(connection: AgentConnection, { node, namespace, pod }: PodIdentity) {
    this.#connection = connection;
    this.node = node;
    this.namespace = namespace;
    this.pod = pod;
  }

  get isConnected(): boolean {
    return this.#connection.isUp;
  }

  group(name: string): Group {
    return new Group(this.#connection, name);
  }

  /** Ends everything at once. Close publishers and end streams first, or what they still hold is lost. */
  close(): void {
    this.#connection.close();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.close();
  }
}

export type { Client, Group };

export async function connect({ agent, timeoutMs = 30_000, signal }: ConnectOptions = {}): Promise<Client> {
  const connection = new AgentConnection(agentAddress(agent));
  const expired = Promise.withResolvers<never>();
  const timer = setTimeout(
    () => {
      expired.reject(connection.failure ?? new GrovecastError('UnknownPod', 'the agent does not know this pod yet'));
      connection.close();
    },
    Math.min(timeoutMs, 2 ** 31 - 1),
  );
  await unlessAborted(Promise.race([connection.welcomed, expired.promise]), signal, () => connection.close()).finally(
    () => clearTimeout(timer),
  );
  return new Client(connection, connection.identity as PodIdentity);
}
