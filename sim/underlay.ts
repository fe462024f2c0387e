import type { Clock } from './clock.ts';
import type { Random } from './random.ts';

export interface AccessLine {
  delayMs: number;
  /** Absent: unlimited. */
  bitsPerSecond?: number | undefined;
  /** How many packets may wait. Later ones are dropped. */
  queuePackets?: number | undefined;
}

/** One direction of a physical link. */
export interface UnderlayLink extends AccessLine {
  /** The same for both directions. Absent for a stretch of network whose links are not known. */
  cable?: string;
  /** When each packet in the queue will have been sent. */
  departuresMs?: number[];
}

export type UnderlayPaths = (from: string, to: string) => UnderlayLink[];

export const IP_AND_UDP_BYTES = 28;
const REMEMBERED_PATHS = 64;

/** How long a datagram takes that meets no queue. */
export function delayOf(path: UnderlayLink[], payloadBytes: number): number {
  const bits = 8 * (payloadBytes + IP_AND_UDP_BYTES);
  return path.reduce(
    (sum, link) => sum + link.delayMs + (link.bitsPerSecond ? (1_000 * bits) / link.bitsPerSecond : 0),
    0,
  );
}

/** Puts each host of `lines` behind a link of its own, around the paths of `core`. */
export function behindLines(lines: ReadonlyMap<string, AccessLine>, core: UnderlayPaths): UnderlayPaths {
  const linksOf = (): Map<string, UnderlayLink[]> =>
    new Map([...lines].map(([host, line]) => [host, [{ ...line, cable: host }]]));
  const [up, down] = [linksOf(), linksOf()];
  const known = new Map<string, Map<string, UnderlayLink[]>>();
  return (from, to) => {
    const paths = known.get(from) ?? new Map<string, UnderlayLink[]>();
    let path = paths.get(to);
    if (!path) {
      path = from === to ? [] : [...(up.get(from) ?? []), ...core(from, to), ...(down.get(to) ?? [])];
      if (paths.size >= REMEMBERED_PATHS) paths.clear();
      known.set(from, paths.set(to, path));
    }
    return path;
  };
}

/** Carries datagrams between hosts, with the delay, bandwidth and queue of each link, and whatever faults are set. */
export class Underlay {
  /** The share of datagrams that vanish. */
  loss = 0;
  /** Each datagram is delayed by up to this much more, which reorders them. */
  jitterMs = 0;
  blocked: (from: string, to: string, bytes: number) => boolean = () => false;
  readonly paths: UnderlayPaths;
  readonly #clock: Clock;
  readonly #random: Random;

  constructor(clock: Clock, random: Random, paths: UnderlayPaths) {
    this.#clock = clock;
    this.#random = random;
    this.paths = paths;
  }

  carry(from: string, to: string, payloadBytes: number, arrive: () => void): void {
    if (this.blocked(from, to, payloadBytes) || (this.loss > 0 && this.#random.next() < this.loss)) return;
    const jitterMs = this.jitterMs > 0 ? this.#random.next() * this.jitterMs : 0;
    this.#advance(this.paths(from, to), 0, 8 * (payloadBytes + IP_AND_UDP_BYTES), jitterMs, arrive);
  }

  /** Goes in one step as far as the next queue, which the packet may enter only when its time has come. */
  #advance(path: UnderlayLink[], from: number, bits: number, jitterMs: number, arrive: () => void): void {
    const { nowMs } = this.#clock;
    let timeMs = nowMs;
    for (let index = from; index < path.length; index++) {
      const link = path[index] as UnderlayLink;
      if (link.bitsPerSecond !== undefined) {
        if (timeMs > nowMs) return this.#clock.at(timeMs, () => this.#advance(path, index, bits, jitterMs, arrive));
        link.departuresMs ??= [];
        const queue = link.departuresMs;
        while ((queue[0] ?? Number.POSITIVE_INFINITY) <= nowMs) queue.shift();
        if (queue.length > (link.queuePackets ?? Number.POSITIVE_INFINITY)) return;
        timeMs = (queue.at(-1) ?? nowMs) + (1_000 * bits) / link.bitsPerSecond;
        queue.push(timeMs);
      }
      timeMs += link.delayMs;
    }
    this.#clock.at(timeMs + jitterMs, arrive);
  }
}
