import { type PeeringTransport, TRANSPORT_KINDS } from '../../forward/peering-transport.ts';
import { PEERING } from '../../util/constants.ts';
import type { ControlContext } from '../paths/context.ts';
import { Dialer } from './dialer.ts';
import { isUp } from './election.ts';
import { Handshake, type PeeringGateway } from './handshake.ts';
import { PeeringSession, type SessionListener } from './session.ts';

export interface SessionsListener extends SessionListener {
  onOpen(session: PeeringSession): void;
  onClose(session: PeeringSession): void;
}

const isTwin = ({ far, transport }: PeeringSession, gateway: PeeringGateway, other: PeeringTransport): boolean =>
  far.name === gateway.name &&
  far.sinceMs === gateway.sinceMs &&
  transport.kind === other.kind &&
  (transport.kind !== 'relay' || transport.name === other.name);

/** This gateway's sessions with those of one peer: one for each of them and each kind of transport that works. */
export class Sessions {
  readonly dialer: Dialer;
  /** When a hello last came that claimed to be the peer's, but was made with another key. */
  refusedAtMs = Number.NEGATIVE_INFINITY;
  readonly #context: ControlContext;
  readonly #cluster: string;
  readonly #handshake: Handshake;
  readonly #listener: SessionsListener;
  readonly #upAtMs = new Map<PeeringSession, number>();

  constructor(
    context: ControlContext,
    self: PeeringGateway,
    cluster: string,
    secret: Buffer,
    listener: SessionsListener,
  ) {
    this.#context = context;
    this.#cluster = cluster;
    this.#listener = listener;
    this.#handshake = new Handshake(context.host, secret, self, cluster);
    this.dialer = new Dialer(context, this.#handshake);
  }

  get confirmed(): PeeringSession[] {
    return [...this.#upAtMs.keys().filter(({ isConfirmed }) => isConfirmed)];
  }

  /** For each far gateway that is reached directly, the best session. */
  direct(): Map<string, PeeringSession> {
    const order = (session: PeeringSession): number => TRANSPORT_KINDS.indexOf(session.transport.kind);
    const working = this.confirmed.filter((session) => session.transport.kind !== 'relay' && isUp(session));
    return new Map(working.sort((a, b) => order(b) - order(a)).map((session) => [session.far.name, session]));
  }

  handleHello(transport: PeeringTransport, datagram: Buffer, start: number, length: number): void {
    const { host, nowMs } = this.#context;
    const hello = this.#handshake.read(datagram, start, length);
    if (!hello) {
      this.refusedAtMs = nowMs;
      return host.countDrop('badSeal');
    }
    const far = { cluster: this.#cluster, name: hello.name, sinceMs: hello.sinceMs };
    const twin = this.confirmed.find((session) => isUp(session) && isTwin(session, far, transport));
    if (!hello.echo) {
      if (!twin || transport.kind !== 'relay')
        this.#open(this.#handshake.greet(transport, hello.nonce), hello.nonce, transport, far);
      return;
    }
    const attempt = this.dialer.match(hello.echo, hello.nonce);
    if (!attempt) return host.countDrop('duplicate');
    const session = twin ?? this.#open(attempt.nonce, hello.nonce, transport, far);
    session?.routes.add(attempt.route);
    if (twin || !session) return;
    attempt.isTaken ||= transport === attempt.transport;
    session.confirm();
  }

  /** Those that are `inUse` are not ended for having a twin. */
  handleTick(inUse: (session: PeeringSession) => boolean, isUrgent: boolean): void {
    const { nowMs } = this.#context;
    const up = this.confirmed.filter(isUp);
    for (const session of up) this.#upAtMs.set(session, nowMs);
    for (const [session, upAtMs] of this.#upAtMs) {
      // Of the two that simultaneous dials make, both ends keep the one with the lower id.
      const outlives = (other: PeeringSession): boolean =>
        isTwin(other, session.far, session.transport) &&
        (other.id < session.id || !isUp(session)) &&
        other.link.prober.answeredAtMs > session.openedAtMs + PEERING.lingerMs;
      if (nowMs - upAtMs > PEERING.patienceMs || (!inUse(session) && up.some(outlives))) this.end(session);
    }
    this.dialer.handleTick(
      (route) => [...this.#upAtMs.keys()].some((session) => this.#serves(session, route)),
      isUrgent,
    );
  }

  end(session: PeeringSession): void {
    if (!this.#upAtMs.delete(session)) return;
    const twin = this.confirmed.find((other) => isTwin(other, session.far, session.transport));
    for (const route of session.routes) twin?.routes.add(route);
    session.close();
    this.#listener.onClose(session);
  }

  endAll(concerns: (session: PeeringSession) => boolean): void {
    for (const session of this.#upAtMs.keys()) if (concerns(session)) this.end(session);
  }

  #serves(session: PeeringSession, route: string): boolean {
    return session.routes.has(route) && this.#context.nowMs - (this.#upAtMs.get(session) ?? 0) < PEERING.lingerMs;
  }

  /** Replayed hellos make sessions that are never confirmed, and those give way. */
  #open(own: Buffer, farNonce: Buffer, transport: PeeringTransport, far: PeeringGateway): PeeringSession | undefined {
    const isFull = (): boolean => this.#upAtMs.size >= PEERING.maxSessions;
    const weakest = isFull() && this.#upAtMs.keys().find(({ isConfirmed }) => !isConfirmed);
    if (weakest) this.end(weakest);
    if (isFull()) return void this.#context.host.countDrop('overLimit');
    const session = new PeeringSession(
      this.#context,
      this.#handshake.keys(own, farNonce),
      transport,
      far,
      this.#listener,
    );
    this.#upAtMs.set(session, this.#context.nowMs);
    this.#listener.onOpen(session);
    return session;
  }
}
