/** This folder holds the agent's end of the client library: its sessions, and the channels on them. */

import { randomBytes } from 'node:crypto';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { encodeNote, PROTOCOL_VERSION } from '../../../client/wire.ts';
import { parseIpv4 } from '../../../crds/ip.ts';
import { messageOf } from '../../../runtime/errors.ts';
import type { ListenAddress } from '../../../runtime/http.ts';
import type { Logger } from '../../../runtime/log.ts';
import { HOLD_MS } from '../veth/backlog.ts';
import type { Veth } from '../veth/veth.ts';
import { type ClientHost, Refusal } from './channel.ts';
import { Discovery, gatewayIn } from './discovery.ts';
import { Session } from './session.ts';

interface Caller {
  socket: Socket;
  address: number;
  untilMs: number;
}

/** As long as a pod's packets wait for it to become known. */
const PROOF_TIMEOUT_MS = HOLD_MS;
const MAX_CALLERS = 256;
const MAX_CONNECTIONS_PER_ADDRESS = 32;
/** What may wait in the agent for all connections of a pod. */
const MAX_POD_MIB = 256;
const RELISTEN_MS = 2_000;

/**
 * The socket of the client library. A caller is a pod only if it comes from that pod's address and then sends the connection's
 * nonce through that pod's veth, so neither a forged address nor a nonce that was overheard on a bridge gains anything.
 */
export class ClientServer {
  readonly sessions = new Set<Session>();
  readonly #host: ClientHost;
  readonly discovery: Discovery;
  /** By nonce. */
  readonly #callers = new Map<string, Caller>();
  #server: Server | undefined;
  #retry: NodeJS.Timeout | undefined;

  constructor(host: ClientHost) {
    this.#host = host;
    this.discovery = new Discovery(host);
  }

  /** Pods that use only sockets do not need this port, so the agent goes on without it. */
  listen({ host = '0.0.0.0', port }: ListenAddress, log: Logger, hasFailed = false): void {
    this.#server = createServer({ noDelay: true, keepAlive: true }, (socket) => this.#greet(socket)).listen(port, host);
    this.#server.on('error', (error) => {
      if (!hasFailed)
        log.warn(
          { cause: messageOf(error) },
          'cannot serve the client library (choose another --client-listen); retrying',
        );
      this.#server?.close();
      this.#retry = setTimeout(() => this.listen({ host, port }, log, true), RELISTEN_MS);
    });
  }

  /** Takes what the library sends through a pod's veth, and returns the answer if there is one. */
  handleDatagram(veth: Veth, text: string): string | undefined {
    if (!text.startsWith('{')) return void this.handleProof(veth, text);
    if (!veth.link.peer || !veth.limits.discoveries.take(this.#host.loop.nowMs)) return undefined;
    const gateway = gatewayIn(text);
    const listening = (this.#server?.address() ?? undefined) as AddressInfo | undefined;
    return gateway && JSON.stringify(this.discovery.answer(gateway, listening));
  }

  handleProof(veth: Veth, nonce: string): void {
    const caller = this.#callers.get(nonce);
    if (!caller || !veth.link.peer || !veth.rights?.addresses.includes(caller.address)) return;
    this.#callers.delete(nonce);
    const session = new Session(this.#host, caller.socket, veth, caller.address);
    this.sessions.add(session);
    caller.socket.on('close', () =>
      this.#host.loop.batch(() => {
        this.sessions.delete(session);
        session.close();
      }),
    );
  }

  handleTick(): void {
    for (const [nonce, { socket, untilMs }] of this.#callers) {
      if (this.#host.loop.nowMs < untilMs && !socket.destroyed) continue;
      this.#callers.delete(nonce);
      this.#host.counters.drops.unprovenClient++;
      const message = `the agent knows no pod of its node at ${socket.remoteAddress}; only pods with a network of their own can use it`;
      if (!socket.destroyed)
        socket.end(encodeNote(0, { type: 'failed', code: 'UnknownPod', message }), () => socket.destroy());
    }
    for (const session of this.sessions) session.review();
    for (const sessions of Map.groupBy(this.sessions, ({ veth }) => veth).values()) this.#limitMemory(sessions);
  }

  flush(): void {
    for (const session of this.sessions) session.flush();
  }

  close(): void {
    clearTimeout(this.#retry);
    this.#server?.close();
    for (const { socket } of this.#callers.values()) socket.destroy();
    for (const session of this.sessions) session.stop();
  }

  #limitMemory(sessions: Session[]): void {
    if (sessions.reduce((sum, { heldBytes }) => sum + heldBytes, 0) <= MAX_POD_MIB * 2 ** 20) return;
    const fullest = sessions.reduce((a, b) => (b.heldBytes > a.heldBytes ? b : a));
    this.#host.counters.drops.overLimit++;
    fullest.refuse(new Refusal('OverLimit', `a pod may have ${MAX_POD_MIB} MiB waiting in the agent`));
  }

  /** The oldest caller of the address that has most makes room, so strangers cannot keep a pod out, which needs only a moment. */
  #makeRoom(): void {
    const byAddress = Map.groupBy(this.#callers, ([, { address }]) => address);
    const [oldest] = byAddress.values().reduce((a, b) => (b.length > a.length ? b : a));
    if (!oldest) return;
    this.#callers.delete(oldest[0]);
    this.#host.counters.drops.unprovenClient++;
    oldest[1].socket.destroy();
  }

  #greet(socket: Socket): void {
    const { remoteAddress = '' } = socket.on('error', () => {});
    const address = parseIpv4(remoteAddress.replace('::ffff:', '')) | 0;
    const others = [...this.#callers.values(), ...this.sessions].filter(
      (other) => other.socket.remoteAddress === remoteAddress,
    );
    if (others.length >= MAX_CONNECTIONS_PER_ADDRESS) {
      this.#host.counters.drops.overLimit++;
      const message = `a pod may have ${MAX_CONNECTIONS_PER_ADDRESS} connections to the agent; share a client`;
      return void socket.end(encodeNote(0, { type: 'failed', code: 'OverLimit', message }), () => socket.destroy());
    }
    if (this.#callers.size >= MAX_CALLERS) this.#makeRoom();
    const nonce = randomBytes(16).toString('hex');
    this.#callers.set(nonce, { socket, address, untilMs: this.#host.loop.nowMs + PROOF_TIMEOUT_MS });
    socket.write(encodeNote(0, { type: 'hello', version: PROTOCOL_VERSION, nonce }));
  }
}
