import { REFRESH_MS, SURVEY_INTERVAL_MS, SURVEY_SAMPLES } from '../../util/constants.ts';
import type { NamedPeer } from '../../wire/contact.ts';
import type { Context } from './context.ts';

/** Probers number their pings below this. */
export const FIRST_SURVEY_SERIAL = 0x8000;

interface Target {
  peer: NamedPeer;
  ping: { serial: number; sentAtMs: number } | undefined;
  /** The latest round trips. A ping that got no answer counts as an infinite one. */
  samplesMs: number[];
  nextAtMs: number;
}

/** Measures the delay to the nodes that the operator names, from which it places gateways and rendezvous nodes. */
export class Survey {
  readonly #context: Context;
  #targets = new Map<number, Target>();
  #serial = 0;

  constructor(context: Context) {
    this.#context = context;
  }

  get size(): number {
    return this.#targets.size;
  }

  /** By node, the least of a full set of round trips, which leaves out queues and a busy processor. */
  get roundTripsMs(): Record<string, number> {
    const measured = [...this.#targets.values()].filter(({ samplesMs }) => samplesMs.length === SURVEY_SAMPLES);
    const least = measured.map(({ peer, samplesMs }) => [peer.name, Math.min(...samplesMs)] as const);
    return Object.fromEntries(least.filter(([, ms]) => Number.isFinite(ms)));
  }

  configure(peers: NamedPeer[]): void {
    const blank = (): Omit<Target, 'peer'> => ({ ping: undefined, samplesMs: [], nextAtMs: 0 });
    this.#targets = new Map(peers.map((peer) => [peer.id, { ...(this.#targets.get(peer.id) ?? blank()), peer }]));
  }

  handlePong(peerId: number, serial: number): void {
    const target = this.#targets.get(peerId);
    if (target?.ping?.serial === serial) this.#record(target, this.#context.nowMs - target.ping.sentAtMs);
  }

  refresh(): void {
    const { control, nowMs } = this.#context;
    for (const target of this.#targets.values()) {
      if (nowMs < target.nextAtMs) continue;
      if (target.ping) this.#record(target, Number.POSITIVE_INFINITY);
      target.nextAtMs = nowMs + (target.samplesMs.length < SURVEY_SAMPLES ? REFRESH_MS : SURVEY_INTERVAL_MS);
      target.ping = { serial: FIRST_SURVEY_SERIAL + (this.#serial++ % FIRST_SURVEY_SERIAL), sentAtMs: nowMs };
      control.send(target.peer, { type: 'ping', serial: target.ping.serial, gauge: undefined, lag: undefined });
    }
  }

  #record(target: Target, roundTripMs: number): void {
    target.samplesMs = [...target.samplesMs, roundTripMs].slice(-SURVEY_SAMPLES);
    target.ping = undefined;
  }
}
