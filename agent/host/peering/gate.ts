/** This folder holds the sockets of the peering port, through which peering gateways reach other clusters. */

import { connect, createServer, type Server, type Socket } from 'node:net';
import { formatIp, isIpv6, parseIp } from '../../../crds/ip.ts';
import { codeOf, messageOf } from '../../../runtime/errors.ts';
import type { Gate, Way } from '../../forward/way.ts';
import { PEERING } from '../../util/constants.ts';
import { endpointOf, parseEndpoint, type Transport, type TransportOptions } from '../transport/transport.ts';
import { TcpWay, type TcpWayOwner } from './connection.ts';
import { Resolver } from './resolver.ts';

export interface GateOwner extends Pick<TcpWayOwner, 'counters' | 'batch' | 'onDatagram'> {
  openTransport(options: TransportOptions): Transport;
  onClosed(way: Way): void;
}

/** Connections that have been accepted and have shown no key yet. The oldest gives way. */
const MAX_STRANGERS = 64;
const MAX_CACHED_WAYS = 1_024;
const REOPEN_MS = 1_000;

/** The peering port: a UDP socket and a TCP listener on all of the node's addresses, and the connections to and from it. */
export class PeerGate implements Gate {
  readonly #owner: GateOwner;
  readonly #resolver = new Resolver();
  readonly #ways = new Map<string, Way>();
  readonly #connections = new Set<TcpWay>();
  readonly #pending = new Set<TcpWay>();
  /** Each with the time at which it is closed. */
  readonly #strangers = new Map<TcpWay, number>();
  /** By endpoint, why the last TCP connection to it failed. */
  readonly #troubles = new Map<string, string>();
  readonly #failures = new Map<'UDP' | 'TCP', string>();
  #wanted: { address: string; port: number } | undefined;
  #transport: Transport | undefined;
  #server: Server | undefined;
  #reopenAtMs = 0;

  constructor(owner: GateOwner) {
    this.#owner = owner;
  }

  /** Why the port is not open. */
  get failure(): string | undefined {
    return this.#failures.values().next().value;
  }

  /** UDP is of the IP version of the node's address. Without a port, the gate closes. */
  configure(nodeAddress: string, port: number | undefined): void {
    const address = isIpv6(nodeAddress) ? '::' : '0.0.0.0';
    if (port === this.#wanted?.port && address === this.#wanted?.address) return;
    this.close();
    this.#wanted = port === undefined ? undefined : { address, port };
    this.#open();
  }

  clockMs(): number {
    return Date.now();
  }

  dial(kind: 'udp' | 'tcp', endpoint: string): Way | undefined {
    const { address: host, port } = parseEndpoint(endpoint);
    const addresses = this.#resolver
      .addressesOf(host)
      .filter((each) => kind === 'tcp' || isIpv6(each) === (this.#wanted?.address === '::'));
    const address = addresses[Math.floor(Math.random() * addresses.length)];
    if (!address) return undefined;
    const name = endpointOf(formatIp(parseIp(address)), port);
    if (kind === 'udp') return this.#transport && this.#wayTo(name);
    const socket = connect(port, address);
    socket.on('error', (error) => this.#troubles.set(endpoint, codeOf(error) ?? messageOf(error)));
    socket.on('connect', () => this.#troubles.delete(endpoint));
    return this.#adopt(socket, name);
  }

  troubleWith(endpoint: string): string | undefined {
    return this.#resolver.isUnknown(parseEndpoint(endpoint).address) ? 'no such host' : this.#troubles.get(endpoint);
  }

  handleTick(): void {
    const nowMs = performance.now();
    for (const [connection, closeAtMs] of this.#strangers) if (nowMs >= closeAtMs) connection.close();
    if (this.#failures.size > 0 && nowMs >= this.#reopenAtMs) this.#open();
    this.#transport?.countOverflows?.();
  }

  takeBacklogMs(): number {
    return this.#transport?.backlog.takeMs() ?? 0;
  }

  flush(): void {
    this.#transport?.flush();
    if (this.#pending.size === 0) return;
    for (const connection of this.#pending) connection.flush();
    this.#pending.clear();
  }

  close(): void {
    this.flush();
    for (const connection of this.#connections) connection.close();
    // The portable transport may not have sent its last datagrams yet.
    setImmediate((transport) => transport?.close(), this.#transport);
    this.#server?.close();
    [this.#transport, this.#server, this.#wanted] = [undefined, undefined, undefined];
    this.#failures.clear();
    this.#troubles.clear();
  }

  #open(): void {
    if (!this.#wanted) return;
    this.#reopenAtMs = performance.now() + REOPEN_MS;
    if (!this.#transport) this.#openUdp(this.#wanted);
    if (!this.#server) this.#openTcp(this.#wanted);
  }

  #openUdp(wanted: { address: string; port: number }): void {
    const { counters, batch, onDatagram, openTransport } = this.#owner;
    const onFailure = (error: unknown): void => {
      if (wanted !== this.#wanted) return;
      this.#transport?.close();
      this.#transport = undefined;
      this.#fail('UDP', error);
    };
    try {
      this.#transport = openTransport({
        ...wanted,
        counters,
        batch,
        onFrame: (frame, start, length, from) => onDatagram(this.#wayTo(from), frame, start, length),
        onFailure,
      });
      this.#failures.delete('UDP');
    } catch (error) {
      onFailure(error);
    }
  }

  #openTcp({ address, port }: { address: string; port: number }): void {
    const server = createServer((socket) => {
      if (this.#strangers.size >= MAX_STRANGERS) {
        const [oldest] = this.#strangers.keys();
        oldest?.close();
        this.#strangers.delete(oldest as TcpWay);
        this.#owner.counters.drops.overLimit++;
      }
      const connection = this.#adopt(socket, endpointOf(socket.remoteAddress ?? '', socket.remotePort ?? 0));
      this.#strangers.set(connection, performance.now() + PEERING.patienceMs);
    });
    server.on('error', (error) => {
      if (server !== this.#server || server.listening) return;
      this.#server = undefined;
      this.#fail('TCP', error);
    });
    this.#server = server.listen(port, address, () => this.#failures.delete('TCP'));
  }

  #fail(protocol: 'UDP' | 'TCP', error: unknown): void {
    const cause =
      codeOf(error) === 'EADDRINUSE'
        ? 'another program has the port; set spec.peering.port in the OverlayFleet'
        : messageOf(error);
    this.#failures.set(protocol, `cannot listen on ${protocol} port ${this.#wanted?.port}: ${cause}`);
  }

  #adopt(socket: Socket, name: string): TcpWay {
    const connection = new TcpWay(socket, name, {
      ...this.#owner,
      onPending: () => void this.#pending.add(connection),
      onTrust: () => void this.#strangers.delete(connection),
      onClosed: () => {
        this.#connections.delete(connection);
        this.#strangers.delete(connection);
        this.#owner.onClosed(connection);
      },
    });
    this.#connections.add(connection);
    return connection;
  }

  #wayTo(name: string): Way {
    const known = this.#ways.get(name);
    if (known) return known;
    if (this.#ways.size >= MAX_CACHED_WAYS) this.#ways.clear();
    const to = [name];
    const way: Way = {
      kind: 'udp',
      name,
      send: (frame, start, length) => this.#transport?.send(frame, start, length, to),
      sendWhole: (frame, length) => this.#transport?.sendWhole(frame, length, name),
    };
    this.#ways.set(name, way);
    return way;
  }
}
