import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../runtime/log.ts';
import { StateFile } from '../../runtime/state-file.ts';
import { isClean } from '../core/delivery/bookmark.ts';
import { isReliable } from '../core/delivery/terms.ts';
import { termsOf } from '../core/settings.ts';
import type { DataPlane } from '../data-plane.ts';
import { legacyOf, type Memory, memory, reliableGroupsOf, subscribersOf, uptimeMs } from './memory.ts';

type Content = Omit<Memory, 'version' | 'bootId'>;

/** No history is as long. */
const MAX_ABSENCE_MS = 30_000;
/** How long a stopping agent waits for subscribers to have all that they were given, and then for its streams to stand between two packets. */
const DRAIN_MS = 250;
const CLEAN_MS = 500;
/** The library dials at least once a second. */
const SUBSCRIBERS_MS = 2_000;
/** A source stays for a beacon and the repair of its last frames. */
const LAST_REPAIRS_MS = 400;
const CHECKPOINT = { leastMs: 1_000, msPerMark: 0.5 };

/** No turn of the packet loop comes between the last check and the caller's next step. */
async function within(limitMs: number, isMet: () => boolean): Promise<void> {
  for (const untilMs = performance.now() + limitMs; !isMet() && performance.now() < untilMs; ) await sleep(2);
}

/** Carries a node's place in its streams from one agent to the next. After a crash, receivers are told of a gap instead. */
export class Continuity {
  readonly #plane: DataPlane;
  readonly #file: StateFile<Memory>;
  readonly #bootId: string;
  readonly #log: Logger;
  #timer: NodeJS.Timeout | undefined;
  #last: Content | undefined;
  #isStopping = false;

  constructor(plane: DataPlane, folder: string, bootId: string, log: Logger) {
    this.#plane = plane;
    this.#file = new StateFile(join(folder, 'memory.json'), memory, log, { isDurable: false });
    this.#bootId = bootId;
    this.#log = log;
  }

  /** Call once the data plane has its first config, and no other agent has the node. Until it resolves, pods' packets wait. */
  async resume(): Promise<void> {
    const plane = this.#plane;
    const saved = this.#file.read();
    const { marks = [], ownFeeds = [], receiving = [], legacy: left } = (saved?.bootId === this.#bootId && saved) || {};
    const legacy = left && uptimeMs() - left.atMs < MAX_ABSENCE_MS ? left : undefined;
    if (left) await this.#write({ marks, ownFeeds, receiving });
    await this.#awaitSubscribers(legacy?.subscribers ?? 0);
    if (this.#isStopping) return;
    const awayMs = uptimeMs() - (legacy?.atMs ?? 0);
    const bookmarks = legacy?.bookmarks.map((each) => ({ ...each, ageMs: each.ageMs + awayMs })) ?? [];
    plane.resume({ marks, ownFeeds }, bookmarks, () => {
      for (const { veth: index, ...record } of legacy?.joins ?? []) {
        const veth = plane.edge.roster.veths.get(index);
        if (veth && !veth.memberships.has(record.group)) veth.memberships.apply(record, plane.nowMs);
      }
      if (!legacy) this.#announceGaps(receiving);
    });
    this.#checkpoint();
  }

  /** Ends all delivery, at a point from which the next agent can go on. Returns how long the node should stay on its trees. */
  async release(onReleased = (): void => undefined): Promise<number> {
    const plane = this.#plane;
    this.#isStopping = true;
    clearTimeout(this.#timer);
    const isBetweenPackets = (): boolean => plane.overlay?.bookmarks().every(isClean) ?? true;
    // A subscriber may never be done, which must not cost the others their clean end.
    await within(DRAIN_MS, () => isBetweenPackets() && !subscribersOf(plane).some(({ isHolding }) => isHolding));
    await within(CLEAN_MS, isBetweenPackets);
    if (plane.overlay) this.#last = { ...this.#present(), legacy: legacyOf(plane) };
    return plane.release(onReleased) ? LAST_REPAIRS_MS : 0;
  }

  /** Call when the node has left its trees. */
  async finish(): Promise<void> {
    await (this.#last ? this.#write({ ...this.#last, ...this.#plane.past() }) : this.#file.settled());
  }

  async #awaitSubscribers(count: number): Promise<void> {
    const absent = (): number => (this.#isStopping ? 0 : count - subscribersOf(this.#plane).length);
    await within(SUBSCRIBERS_MS, () => absent() <= 0);
    if (absent() > 0) this.#log.warn({ absent: absent() }, 'going on without subscribers that have not come back');
  }

  #present(): Content {
    const receiving = reliableGroupsOf(this.#plane).filter(({ receivers }) => receivers.size > 0);
    return { ...this.#plane.past(), receiving: receiving.map(({ config }) => config.id) };
  }

  #checkpoint(): void {
    const present = this.#present();
    void this.#write(present);
    this.#timer = setTimeout(
      () => this.#checkpoint(),
      CHECKPOINT.leastMs + CHECKPOINT.msPerMark * present.marks.length,
    );
  }

  #write(content: Content): Promise<void> {
    return this.#file.write({ version: 1, bootId: this.#bootId, ...content });
  }

  #announceGaps(receiving: number[]): void {
    for (const group of reliableGroupsOf(this.#plane).filter(({ config }) => receiving.includes(config.id))) {
      const terms = termsOf(group.config);
      for (const layer of terms.layers.keys())
        if (isReliable(terms, layer)) this.#plane.edge.news.announceGap(group, layer, undefined);
    }
  }
}
