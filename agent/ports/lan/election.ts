import { createHmac, timingSafeEqual } from 'node:crypto';
import { keepNewest } from '../../util/collections.ts';

const HELLO_MS = 200;
/** A gateway that has been silent for so long is gone, and one that begins listens for as long. */
const SILENCE_MS = 800;
/** After so long a silence, its node counts as a plain host of the LAN again. */
const FORMER_MS = 60_000;
const MAX_STRANGERS = 256;
const HELLO_VERSION = 1;
const [FIELD_BYTES, TAG_BYTES] = [15, 16];
const State = { active: 1, fit: 2 };

interface Candidate {
  id: number;
  state: number;
}

const tagOf = (key: Buffer, hello: Buffer): Buffer =>
  createHmac('sha256', key).update(hello.subarray(0, FIELD_BYTES)).digest().subarray(0, TAG_BYTES);

/** One that reaches other nodes goes first, then one that is active already. */
const outranks = (a: Candidate, b: Candidate): boolean => a.state > b.state || (a.state === b.state && a.id < b.id);

/**
 * Chooses the one active gateway of a LAN, and the second, which listens too for redundant groups. They greet each other on the LAN itself, so this needs neither the operator nor the overlay.
 *
 *   version (1) | state (1) | node id (6) | time in ms (6) | listener (1) | HMAC-SHA-256 of those and the network's name (16)
 */
export class LanElection {
  isActive = false;
  isSecond = false;
  /** 0 or 1, which marks the packets that it takes in. The second has the one that the active gateway has not. */
  listener = 0;
  readonly #id: number;
  readonly #network: string;
  #keys: Buffer[] = [];
  readonly #rivals = new Map<number, Candidate & { listener: number; mac: number; atMs: number; sentAt: number }>();
  /** By Ethernet address, when hellos last came that are under another key. */
  readonly #strangers = new Map<number, number>();
  #sinceMs: number | undefined;
  #helloAtMs = 0;

  constructor(id: number, network: string) {
    this.#id = id;
    this.#network = network;
  }

  /** Call before all else. It greets under the first, and accepts all. */
  setSecrets(secrets: Buffer[]): void {
    this.#keys = secrets.map((secret) => createHmac('sha256', secret).update(`external/${this.#network}`).digest());
  }

  /** Whether frames from this Ethernet address are another gateway's. */
  isRival(mac: number, nowMs: number): boolean {
    for (const rival of this.#rivals.values()) if (rival.mac === mac && nowMs - rival.atMs < FORMER_MS) return true;
    return false;
  }

  /** Whether another gateway was there at that time, or has been since. */
  hadRival(atMs: number): boolean {
    return this.#rivals.values().some((rival) => atMs - rival.atMs < SILENCE_MS);
  }

  /** Whether that address may be a gateway of another network or fleet on the same segment. Any host can claim so. */
  isStranger(mac: number, nowMs: number): boolean {
    return this.#strangers.size > 0 && nowMs - (this.#strangers.get(mac) ?? Number.NEGATIVE_INFINITY) < FORMER_MS;
  }

  /** A hello that is no newer than the last of its sender may be a replay. */
  handleHello(hello: Buffer, mac: number, nowMs: number): void {
    if (hello.length !== FIELD_BYTES + TAG_BYTES || hello[0] !== HELLO_VERSION) return;
    if (!this.#keys.some((key) => timingSafeEqual(hello.subarray(FIELD_BYTES), tagOf(key, hello)))) {
      this.#strangers.delete(mac);
      return keepNewest(this.#strangers.set(mac, nowMs), MAX_STRANGERS);
    }
    const [id, sentAt] = [hello.readUIntBE(2, 6), hello.readUIntBE(8, 6)];
    if (id === this.#id || sentAt <= (this.#rivals.get(id)?.sentAt ?? 0)) return;
    this.#rivals.set(id, {
      id,
      state: hello.readUInt8(1),
      listener: hello.readUInt8(FIELD_BYTES - 1) & 1,
      mac,
      atMs: nowMs,
      sentAt,
    });
  }

  /** Call on each tick while the interface works. Returns a hello when one is due. */
  review(isFit: boolean, nowMs: number): Buffer | undefined {
    this.#sinceMs ??= nowMs;
    const wasActive = this.isActive;
    const stateOf = (): number => (isFit ? State.fit : 0) | (this.isActive ? State.active : 0);
    const self = { id: this.#id, state: stateOf() };
    const [ahead, ...further] = this.#rivals
      .values()
      .filter((rival) => nowMs - rival.atMs < SILENCE_MS && outranks(rival, self));
    const hasListened = nowMs - this.#sinceMs >= SILENCE_MS;
    this.isActive = hasListened && !ahead;
    this.isSecond = hasListened && ahead !== undefined && further.length === 0;
    if (ahead && this.isSecond) this.listener = 1 - ahead.listener;
    if (nowMs < this.#helloAtMs && wasActive === this.isActive) return undefined;
    this.#helloAtMs = nowMs + HELLO_MS;
    const hello = Buffer.alloc(FIELD_BYTES + TAG_BYTES);
    hello.set([HELLO_VERSION, stateOf()]);
    hello.writeUIntBE(Math.floor(performance.timeOrigin + nowMs), hello.writeUIntBE(this.#id, 2, 6), 6);
    hello[FIELD_BYTES - 1] = this.listener;
    hello.set(tagOf(this.#keys[0] as Buffer, hello), FIELD_BYTES);
    return hello;
  }

  withdraw(): void {
    this.isActive = this.isSecond = false;
    this.#sinceMs = undefined;
  }
}
