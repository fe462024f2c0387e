import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../runtime/log.ts';
import { StateFile } from '../../runtime/state-file.ts';
import { isClean } from '../core/delivery/bookmark.ts';
import { isReliable } from '../core/delivery/terms.ts';
import { termsOf } from '../core/settings.ts';
import type { DataPlane } from '../data-plane.ts';
import { legacyOf, type Memory, memory, reliableGroupsOf, subscribersOf, uptimeMs } from './memory.ts';

/** No history is as long. */
const MAX_ABSENCE_MS = 30_000;
/** How long a stopping agent waits for all its streams to stand between two packets, and a starting one for subscribers. */
const CLEAN_MS = 500;
const SUBSCRIBERS_MS = 2_000;
/** A source stays for a beacon and the repair of its last frames. */
const LAST_REPAIRS_MS = 400;
const CHECKPOINT = { leastMs: 1_000, msPerMark: 0.5 };

async function within(limitMs: number, isMet: () => boolean): Promise<void> {
  for (const untilMs = performance.now() + limitMs; !isMet() && performance.now() < untilMs; ) await sleep(2);
}

/** Carries a node's place in its streams from one agent to the next. After a crash, receivers are told of a gap instead. */
export class Continuity {
  readonly #plane: DataPlane;
  readonly #file: StateFile<Memory>;
  readonly #bootId: string;
  #timer: NodeJS.Timeout | undefined;
  #last: Pick<Memory, 'marks' | 'receiving' | 'legacy'> | undefined;
  #isStopping = false;

  constructor(plane: DataPlane, folder: string, bootId: string, log: Logger) {
    this.#plane = plane;
    this.#file = new StateFile(join(folder, 'memory.json'), memory, log, { isDurable: false });
    this.#bootId = bootId;
  }

  /** Call once the data plane has its first config, and no other agent has the node. Until it resolves, pods' packets wait. */
  async resume(): Promise<void> {
    const plane = this.#plane;
    const saved = this.#file.read();
    const { marks = [], receiving = [], legacy: left } = (saved?.bootId === this.#bootId && saved) || {};
    const legacy = left && uptimeMs() - left.atMs < MAX_ABSENCE_MS ? left : undefined;
    if (left) await this.#write({ marks, receiving });
    await within(SUBSCRIBERS_MS, () => this.#isStopping || subscribersOf(plane) >= (legacy?.subscribers ?? 0));
    if (this.#isStopping) return;
    const awayMs = uptimeMs() - (legacy?.atMs ?? 0);
    plane.resume(marks, legacy?.bookmarks.map((each) => ({ ...each, ageMs: each.ageMs + awayMs })) ?? [], () => {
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
    await within(CLEAN_MS, () => plane.overlay?.bookmarks().every(isClean) ?? true);
    if (plane.overlay) this.#last = { ...this.#present(), legacy: legacyOf(plane) };
    return plane.release(onReleased) ? LAST_REPAIRS_MS : 0;
  }

  /** Call when the node has left its trees. */
  async finish(): Promise<void> {
    await (this.#last ? this.#write({ ...this.#last, marks: this.#plane.marks() }) : this.#file.settled());
  }

  #present(): Pick<Memory, 'marks' | 'receiving'> {
    const receiving = reliableGroupsOf(this.#plane).filter(({ receivers }) => receivers.size > 0);
    return { marks: this.#plane.marks(), receiving: receiving.map(({ config }) => config.id) };
  }

  #checkpoint(): void {
    const present = this.#present();
    void this.#write(present);
    this.#timer = setTimeout(
      () => this.#checkpoint(),
      CHECKPOINT.leastMs + CHECKPOINT.msPerMark * present.marks.length,
    );
  }

  #write(content: Pick<Memory, 'marks' | 'receiving' | 'legacy'>): Promise<void> {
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
