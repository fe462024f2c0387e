import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../../runtime/log.ts';
import { StateFile } from '../../../runtime/state-file.ts';
import { isClean } from '../../delivery/bookmark.ts';
import type { OpenLane } from '../../ports/veth/capture.ts';
import type { DataPlane } from '../data-plane.ts';
import {
  gapsOf,
  legacyOf,
  type Memory,
  memory,
  reliableGroupsOf,
  restoreGaps,
  subscribersOf,
  uptimeMs,
} from './memory.ts';
import { leaveSenders, resumeSenders, sendersOf } from './senders.ts';

type Content = Omit<Memory, 'version' | 'bootId'>;

const BLANK: Content = { marks: [], ownFeeds: [], receiving: [] };
/** No history is as long. */
const MAX_ABSENCE_MS = 30_000;
/** How long a stopping agent waits for subscribers to have all that they were given, and then for its streams to stand between two packets. */
const DRAIN_MS = 250;
const CLEAN_MS = 500;
/** The library dials at least once a second. */
const SUBSCRIBERS_MS = 2_000;
/** A source stays for a beacon and the repair of its last frames. */
const LAST_REPAIRS_MS = 400;
const CHECKPOINT = { leastMs: 1_000, msPerMark: 0.5, soonMs: 20 };

/** No turn of the packet loop comes between the last check and the caller's next step. */
async function within(limitMs: number, isMet: () => boolean): Promise<void> {
  for (const untilMs = performance.now() + limitMs; !isMet() && performance.now() < untilMs; ) await sleep(2);
}

export interface Heir {
  /** Returns whether it has taken them. */
  takeLanes(lanes: OpenLane[]): boolean;
  onReleased(): void;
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
  #isHurried = false;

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
    const { legacy: left, ...content } = saved?.bootId === this.#bootId ? saved : BLANK;
    const { marks, ownFeeds, receiving, senders, gaps } = content;
    restoreGaps(plane, gaps ?? []);
    if (left) await this.#write(content);
    // One that cannot be struck out would serve again after a crash, and what came in between would be delivered twice.
    const legacy = left && !this.#file.problem && uptimeMs() - left.atMs < MAX_ABSENCE_MS ? left : undefined;
    await this.#awaitSubscribers(legacy?.subscribers ?? 0);
    if (this.#isStopping) return;
    const awayMs = uptimeMs() - (legacy?.atMs ?? 0);
    const bookmarks = legacy?.bookmarks.map((each) => ({ ...each, ageMs: each.ageMs + awayMs })) ?? [];
    plane.resume({ past: { marks, ownFeeds }, bookmarks, interrupted: legacy ? undefined : receiving }, () => {
      for (const { veth: index, ...record } of legacy?.joins ?? []) {
        const veth = plane.edge.roster.veths.get(index);
        if (veth && !veth.memberships.has(record.group)) veth.memberships.apply(record, plane.nowMs);
      }
      resumeSenders(plane.edge, senders, plane.unread, saved?.bootId !== this.#bootId);
    });
    this.#checkpoint();
  }

  /** Call when a crash would leave the next agent unaware of a sender. */
  checkpointSoon(): void {
    if (!this.#timer || this.#isStopping || this.#isHurried) return;
    this.#isHurried = true;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#checkpoint(), CHECKPOINT.soonMs);
  }

  /** Ends all delivery, at a point from which the next agent can go on. Returns how long the node should stay on its trees. */
  async release(heir?: Heir): Promise<number> {
    const plane = this.#plane;
    this.#isStopping = true;
    clearTimeout(this.#timer);
    const isBetweenPackets = (): boolean => plane.overlay?.bookmarks().every(isClean) ?? true;
    // A subscriber may never be done, which must not cost the others their clean end.
    const isDrained = (): boolean =>
      !plane.edge.isCatchingUp && !subscribersOf(plane).some(({ isHolding }) => isHolding);
    await within(DRAIN_MS, () => isBetweenPackets() && isDrained());
    await within(CLEAN_MS, isBetweenPackets);
    // Without an overlay it can tell nobody what it holds, so the next agent must know that something is missing.
    const keepsSockets = plane.overlay !== undefined && (heir?.takeLanes(plane.edge.lanes) ?? false);
    if (plane.overlay) this.#last = { ...this.#present(keepsSockets), legacy: legacyOf(plane) };
    const isSource = plane.release(
      () => heir?.onReleased(),
      () => leaveSenders(plane.edge, keepsSockets),
    );
    return isSource ? LAST_REPAIRS_MS : 0;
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

  #present(keepsSockets = false): Content {
    const receiving = reliableGroupsOf(this.#plane).filter(({ receivers }) => receivers.size > 0);
    return {
      ...this.#plane.past(),
      receiving: receiving.map(({ config }) => config.id),
      senders: sendersOf(this.#plane.edge, keepsSockets),
      gaps: gapsOf(this.#plane),
    };
  }

  #checkpoint(): void {
    const present = this.#present();
    this.#isHurried = false;
    void this.#write(present);
    this.#timer = setTimeout(
      () => this.#checkpoint(),
      CHECKPOINT.leastMs + CHECKPOINT.msPerMark * present.marks.length,
    );
  }

  #write(content: Content): Promise<void> {
    return this.#file.write({ ...content, version: 1, bootId: this.#bootId });
  }
}
