import type { Way, WayKind } from '../../forward/way.ts';
import { PEERING } from '../../util/constants.ts';
import type { ControlContext } from '../paths/context.ts';
import type { Handshake } from './handshake.ts';

/** An endpoint of the peer by UDP or by TCP, or a cluster through which it may be reached. */
export interface DialTarget {
  key: string;
  kind: WayKind;
  open(): Way | undefined;
}

export interface Attempt {
  route: string;
  way: Way;
  nonce: Buffer;
  atMs: number;
  /** The nonces that have answered. One that was used twice would give two sessions the same keys. */
  answers: Set<string>;
  /** A session has its way now. */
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
      const way = open();
      if (!way) continue;
      this.#dialedAtMs.set(key, nowMs - (pauseMs * this.#context.random()) / 4);
      const nonce = this.#handshake.greet(way);
      this.#attempts.push({ route: key, way, nonce, atMs: nowMs, answers: new Set(), isTaken: false });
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

  #end({ way, isTaken }: Attempt): void {
    if (!isTaken) way.close?.();
  }
}
