import { REFRESH_MS, RETRY_MS } from './constants.ts';

/** How long to wait for an answer before asking again. From the third try on it doubles, to spare a full link. */
export const retryDelayMs = (roundTripMs: number, tries: number): number =>
  Math.min(Math.max(1.5 * roundTripMs, RETRY_MS) * 2 ** Math.max(tries - 2, 0), REFRESH_MS);

/** Sends something again and again until its owner has it confirmed. */
export class Resender {
  readonly #send: () => void;
  readonly #delayMs: (tries: number) => number;
  #tries = 0;
  #dueAtMs = 0;

  constructor(send: () => void, delayMs: (tries: number) => number) {
    this.#send = send;
    this.#delayMs = delayMs;
  }

  /** There is something new to send, so it is due at once. */
  restart(): void {
    this.#tries = this.#dueAtMs = 0;
  }

  /** Call while there is no confirmation. Returns whether it has sent. */
  sendIfDue(nowMs: number): boolean {
    if (nowMs < this.#dueAtMs) return false;
    this.#send();
    this.#dueAtMs = nowMs + this.#delayMs(this.#tries++);
    return true;
  }
}
