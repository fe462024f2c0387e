/** This folder holds the sockets of the peering port, through which peering gateways reach other clusters. */

import { connect, createServer, type Server, type Socket } from 'node:net';
import { formatIp, isIpv6, parseIp } from '../../../crds/ip.ts';
import { codeOf, messageOf } from '../../../runtime/errors.ts';
import type { PeeringPort, PeeringTransport } from '../../forward/peering-transport.ts';
import { PEERING } from '../../util/constants.ts';
import { endpointOf, parseEndpoint, type Transport, type TransportOptions } from '../transport/transport.ts';
import { TcpWay, type TcpWayOwner } from './connection.ts';
import { Resolver } from './resolver.ts';

export interface PeeringSocketsOwner extends Pick<TcpWayOwner, 'counters' | 'batch' | 'onDatagram'> {
  openTransport(options: TransportOptions): Transport;
  onClosed(transport: PeeringTransport): void;
}

/** Accepted connections that have not authenticated yet. Beyond this, the oldest is closed. */
const MAX_UNAUTHENTICATED = 64;
const MAX_CACHED_PEERS = 1_024;
const REOPEN_MS = 1_000;

/** The peering port: a UDP socket and a TCP listener on all of the node's addresses, and the connections to and from it. */
export class PeeringSockets implements PeeringPort {
  readonly #owner: PeeringSocketsOwner;
  readonly #resolver = new Resolver();
  readonly #udpPeers = new Map<string, PeeringTransport>();
  readonly #connections = new Set<TcpWay>();
  readonly #pending = new Set<TcpWay>();
  /** Each with the time at which it is closed. */
  readonly #unauthenticated = new Map<TcpWay, number>();
  /** By endpoint, why the last TCP connection to it failed. */
  readonly #dialErrors = new Map<string, string>();
  readonly #failures = new Map<'UDP' | 'TCP', string>();
  #wanted: { address: string; port: number } | undefined;
  #udp: Transport | undefined;
  #server: Server | undefined;
  #reopenAtMs = 0;

  constructor(owner: PeeringSocketsOwner) {
    this.#owner = owner;
  }

  /** Why the port is not open. */
  get failure(): string | undefined {
    return this.#failures.values().next().value;
  }

  /** UDP is of the IP version of the node's address. Without a port, the sockets close. */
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

  dial(kind: 'udp' | 'tcp', endpoint: string): PeeringTransport | undefined {
    const { address: host, port } = parseEndpoint(endpoint);
    const addresses = this.#resolver
      .addressesOf(host)
      .filter((each) => kind === 'tcp' || isIpv6(each) === (this.#wanted?.address === '::'));
    const address = addresses[Math.floor(Math.random() * addresses.length)];
    if (!address) return undefined;
    const name = endpointOf(formatIp(parseIp(address)), port);
    if (kind === 'udp') return this.#udp && this.#udpTo(name);
    const socket = connect(port, address);
    socket.on('error', (error) => this.#dialErrors.set(endpoint, codeOf(error) ?? messageOf(error)));
    socket.on('connect', () => this.#dialErrors.delete(endpoint));
    return this.#track(socket, name);
  }

  troubleWith(endpoint: string): string | undefined {
    return this.#resolver.isUnknown(parseEndpoint(endpoint).address) ? 'no such host' : this.#dialErrors.get(endpoint);
  }

  handleTick(): void {
    const nowMs = performance.now();
    for (const [connection, closeAtMs] of this.#unauthenticated) if (nowMs >= closeAtMs) connection.close();
    if (this.#failures.size > 0 && nowMs >= this.#reopenAtMs) this.#open();
    this.#udp?.countOverflows?.();
  }

  takeBacklogMs(): number {
    return this.#udp?.backlog.takeMs() ?? 0;
  }

  flush(): void {
    this.#udp?.flush();
    if (this.#pending.size === 0) return;
    for (const connection of this.#pending) connection.flush();
    this.#pending.clear();
  }

  close(): void {
    this.flush();
    for (const connection of this.#connections) connection.close();
    // The portable transport may not have sent its last datagrams yet.
    setImmediate((udp) => udp?.close(), this.#udp);
    this.#server?.close();
    [this.#udp, this.#server, this.#wanted] = [undefined, undefined, undefined];
    this.#failures.clear();
    this.#dialErrors.clear();
  }

  #open(): void {
    if (!this.#wanted) return;
    this.#reopenAtMs = performance.now() + REOPEN_MS;
    if (!this.#udp) this.#openUdp(this.#wanted);
    if (!this.#server) this.#openTcp(this.#wanted);
  }

  #openUdp(wanted: { address: string; port: number }): void {
    const { counters, batch, onDatagram, openTransport } = this.#owner;
    const onFailure = (error: unknown): void => {
      if (wanted !== this.#wanted) return;
      this.#udp?.close();
      this.#udp = undefined;
      this.#fail('UDP', error);
    };
    try {
      this.#udp = openTransport({
        ...wanted,
        counters,
        batch,
        onFrame: (frame, start, length, from) => onDatagram(this.#udpTo(from), frame, start, length),
        onFailure,
      });
      this.#failures.delete('UDP');
    } catch (error) {
      onFailure(error);
    }
  }

  #openTcp({ address, port }: { address: string; port: number }): void {
    const server = createServer((socket) => {
      if (this.#unauthenticated.size >= MAX_UNAUTHENTICATED) {
        const [oldest] = this.#unauthenticated.keys();
        oldest?.close();
        this.#unauthenticated.delete(oldest as TcpWay);
        this.#owner.counters.drops.overLimit++;
      }
      const connection = this.#track(socket, endpointOf(socket.remoteAddress ?? '', socket.remotePort ?? 0));
      this.#unauthenticated.set(connection, performance.now() + PEERING.patienceMs);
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

  #track(socket: Socket, name: string): TcpWay {
    const connection = new TcpWay(socket, name, {
      ...this.#owner,
      onPending: () => void this.#pending.add(connection),
      onTrust: () => void this.#unauthenticated.delete(connection),
      onClosed: () => {
        this.#connections.delete(connection);
        this.#unauthenticated.delete(connection);
        this.#owner.onClosed(connection);
      },
    });
    this.#connections.add(connection);
    return connection;
  }

  #udpTo(name: string): PeeringTransport {
    const known = this.#udpPeers.get(name);
    if (known) return known;
    if (this.#udpPeers.size >= MAX_CACHED_PEERS) this.#udpPeers.clear();
    const to = [name];
    const transport: PeeringTransport = {
      kind: 'udp',
      name,
      send: (frame, start, length) => this.#udp?.send(frame, start, length, to),
      sendWhole: (frame, length) => this.#udp?.sendWhole(frame, length, name),
    };
    this.#udpPeers.set(name, transport);
    return transport;
  }
}
