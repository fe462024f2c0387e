import type { PeeringTransport, PeeringTransportKind } from '../../forward/peering-transport.ts';
import { PEERING } from '../../util/constants.ts';
import type { ControlContext } from '../paths/context.ts';
import type { Handshake } from './handshake.ts';

/** An endpoint of the peer by UDP or by TCP, or a cluster through which it may be reached. */
export interface DialTarget {
  key: string;
  kind: PeeringTransportKind;
  open(): PeeringTransport | undefined;
}

export interface Attempt {
  route: string;
  transport: PeeringTransport;
  nonce: Buffer;
  atMs: number;
  /** The nonces that have answered. One that was used twice would give two sessions the same keys. */
  answers: Set<string>;
  /** A session has its transport now. */
  isTaken: boolean;
}

/** Greets a peer on each route that has no working session. Both sides do, so either may be behind a NAT. */
export class Dialer {
  routes: DialTarget[] = [];
  readonly #context: ControlContext;
  readonly #handshake: Handshake;
  readonly #dialedAtMs = new Map<string, number>();
  #attempts: Attempt[] = [];

  constructor(context: ControlContext, handshake: Handshake) {
    this.#context = context;
    this.#handshake = handshake;
  }

  handleTick(isServed: (route: string) => boolean, isUrgent: boolean): void {
    const { nowMs } = this.#context;
    while (nowMs - (this.#attempts[0]?.atMs ?? nowMs) > PEERING.patienceMs)
      this.#end(this.#attempts.shift() as Attempt);
    for (const { key, kind, open } of this.routes) {
      // A relay leads to all of the peer's gateways, of which some may have no session yet.
      const pauseMs = PEERING.dialMs[kind === 'relay' && isUrgent ? 'urgent' : kind];
      if (nowMs - (this.#dialedAtMs.get(key) ?? -pauseMs) < pauseMs || (kind !== 'relay' && isServed(key))) continue;
      const transport = open();
      if (!transport) continue;
      this.#dialedAtMs.set(key, nowMs - (pauseMs * this.#context.random()) / 4);
      const nonce = this.#handshake.greet(transport);
      this.#attempts.push({ route: key, transport, nonce, atMs: nowMs, answers: new Set(), isTaken: false });
    }
  }

  /** The attempt that is answered, unless this answer has come before. */
  match(echo: Buffer, nonce: Buffer): Attempt | undefined {
    const attempt = this.#attempts.find((each) => each.nonce.equals(echo));
    const answer = nonce.toString('hex');
    if (!attempt || attempt.answers.has(answer) || attempt.answers.size >= PEERING.maxSessions) return undefined;
    attempt.answers.add(answer);
    return attempt;
  }

  close(): void {
    for (const attempt of this.#attempts.splice(0)) this.#end(attempt);
  }

  #end({ transport, isTaken }: Attempt): void {
    if (!isTaken) transport.close?.();
  }
}
