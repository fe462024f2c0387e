/** This folder holds what lets a node's next agent go on where the last one stopped, after a handover, a restart or a crash. */

import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../../runtime/log.ts';
import { StateFile } from '../../../runtime/state-file.ts';
import type { Checkpoint, Overlay } from '../../control/overlay.ts';
import { isClean, type ResumeCursor } from '../../delivery/resume-cursor.ts';
import type { GroupCounterTable } from '../../ports/counters/group-counters.ts';
import type { LocalPorts } from '../../ports/local-ports.ts';
import type { CaptureSocket } from '../../ports/veth/capture.ts';
import { CounterRuns } from './counter-runs.ts';
import { lateJoinsOf, resumeLateJoins } from './late-joins.ts';
import {
  finalStateOf,
  gapsOf,
  type Memory,
  memory,
  restoreGaps,
  restoreJoins,
  subscribersOf,
  uptimeMs,
} from './memory.ts';
import { leaveSenders, resumeSenders, sendersOf, sourcedOf } from './senders.ts';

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
const CHECKPOINT = { leastMs: 1_000, msPerFloor: 0.5, soonMs: 20 };

/** No batch of the packet loop comes between the last check and the caller's next step. */
async function within(limitMs: number, isMet: () => boolean): Promise<void> {
  for (const untilMs = performance.now() + limitMs; !isMet() && performance.now() < untilMs; ) await sleep(2);
}

/** What an overlay takes over from the node's last. */
export interface ResumeState {
  checkpoint: Checkpoint;
  bookmarks: ResumeCursor[];
  /** Unless the resume cursors are exact, the `Reliable` groups that pods are known to have been receiving. */
  interrupted: number[] | undefined;
  /** If they are exact, the groups of which the last agent could not send all notices. */
  untold?: number[] | undefined;
  /** The groups whose `replay` reaches back to something that the last agent has sent. */
  sourced?: number[] | undefined;
}

/** What is needed of the data plane. */
export interface Resumable {
  readonly ports: LocalPorts;
  readonly groupCounters: GroupCounterTable;
  readonly overlay: Overlay | undefined;
  checkpoint(): Checkpoint;
  /** Joins the overlay, where an earlier agent has left off. `prepare` runs first, in the same batch. */
  resume(state: ResumeState, prepare: (nowMs: number) => void): void;
  /** Stops serving pods, and leaves what is set up for them as it is. Returns whether the node is the source of a `Reliable` stream. */
  release(onReleased: () => void, finish: () => void): boolean;
}

export interface HandoverTarget {
  /** Returns whether it has taken them. */
  takeSockets(sockets: CaptureSocket[]): boolean;
  onReleased(): void;
}

/** Carries a node's place in its streams from one agent to the next. After a crash, receivers are told of a gap instead. */
export class Continuity {
  readonly counterRuns: CounterRuns;
  readonly #plane: Resumable;
  readonly #file: StateFile<Memory>;
  readonly #bootId: string;
  readonly #log: Logger;
  #timer: NodeJS.Timeout | undefined;
  #last: Content | undefined;
  #isStopping = false;
  #isHurried = false;

  constructor(plane: Resumable, folder: string, bootId: string, log: Logger) {
    this.#plane = plane;
    this.counterRuns = new CounterRuns(plane.groupCounters);
    this.#file = new StateFile(join(folder, 'memory.json'), memory, log, { isDurable: false });
    this.#bootId = bootId;
    this.#log = log;
  }

  /** Call once the data plane has its first config, and no other agent has the node. Until it resolves, pods' packets wait. */
  async resume(): Promise<void> {
    const { ports } = this.#plane;
    const saved = this.#file.read();
    const { legacy: left, ...content } = saved?.bootId === this.#bootId ? saved : BLANK;
    const { marks, ownFeeds, receiving, sourced, senders, gaps, bindings } = content;
    restoreGaps(ports, gaps ?? []);
    this.counterRuns.restore(content.counters);
    if (left) await this.#write(content);
    // One that cannot be struck out would serve again after a crash, and what came in between would be delivered twice.
    const exact = left && !this.#file.problem && uptimeMs() - left.atMs < MAX_ABSENCE_MS ? left : undefined;
    await this.#awaitSubscribers(exact?.subscribers ?? 0);
    if (this.#isStopping) return;
    const awayMs = uptimeMs() - (exact?.atMs ?? 0);
    const bookmarks = exact?.bookmarks.map((each) => ({ ...each, ageMs: each.ageMs + awayMs })) ?? [];
    this.#plane.resume(
      {
        checkpoint: { marks, ownFeeds },
        bookmarks,
        interrupted: exact ? undefined : receiving,
        untold: exact?.untold,
        sourced,
      },
      (nowMs) => {
        ports.binder.recall(bindings ?? []);
        restoreJoins(ports, exact?.joins ?? [], nowMs);
        resumeLateJoins(ports, exact?.lateJoins ?? []);
        resumeSenders(ports, senders, saved?.bootId !== this.#bootId);
      },
    );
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
  async release(successor?: HandoverTarget): Promise<number> {
    const plane = this.#plane;
    this.#isStopping = true;
    clearTimeout(this.#timer);
    const isBetweenPackets = (): boolean => plane.overlay?.resumeCursors().every(isClean) ?? true;
    // A subscriber may never be done, which must not cost the others their clean end.
    const isDrained = (): boolean =>
      !plane.ports.ingress.isCatchingUp && !subscribersOf(plane.ports).some(({ isHolding }) => isHolding);
    await within(DRAIN_MS, () => isBetweenPackets() && isDrained());
    await within(CLEAN_MS, isBetweenPackets);
    // Without an overlay it can tell nobody what it holds, so the next agent must know that something is missing.
    const keepsSockets = plane.overlay !== undefined && (successor?.takeSockets(plane.ports.capture.open) ?? false);
    if (plane.overlay) {
      const exact = finalStateOf(plane.ports, plane.overlay.resumeCursors());
      this.#last = { ...this.#present(keepsSockets), legacy: { ...exact, lateJoins: lateJoinsOf(plane.ports) } };
    }
    const isSource = plane.release(
      () => successor?.onReleased(),
      () => leaveSenders(plane.ports, keepsSockets),
    );
    if (this.#last?.legacy) this.#last.legacy.untold = plane.ports.notices.untoldGroups;
    return isSource ? LAST_REPAIRS_MS : 0;
  }

  /** Call when the node has left its trees. */
  async finish(): Promise<void> {
    await (this.#last ? this.#write({ ...this.#last, ...this.#plane.checkpoint() }) : this.#file.settled());
  }

  async #awaitSubscribers(count: number): Promise<void> {
    const absent = (): number => (this.#isStopping ? 0 : count - subscribersOf(this.#plane.ports).length);
    await within(SUBSCRIBERS_MS, () => absent() <= 0);
    if (absent() > 0) this.#log.warn({ absent: absent() }, 'going on without subscribers that have not come back');
  }

  #present(keepsSockets = false): Content {
    const receiving = this.#plane.ports.groups.reliable.filter(({ receivers }) => receivers.size > 0);
    return {
      ...this.#plane.checkpoint(),
      receiving: receiving.map(({ config }) => config.id),
      sourced: sourcedOf(this.#plane.ports, performance.now()),
      senders: sendersOf(this.#plane.ports, keepsSockets),
      bindings: this.#plane.ports.veths.bindings,
      gaps: gapsOf(this.#plane.ports),
    };
  }

  #checkpoint(): void {
    const present = this.#present();
    this.#isHurried = false;
    void this.#write(present);
    this.#timer = setTimeout(
      () => this.#checkpoint(),
      CHECKPOINT.leastMs + CHECKPOINT.msPerFloor * present.marks.length,
    );
  }

  #write(content: Content): Promise<void> {
    return this.#file.write({ ...content, counters: this.counterRuns.save(), version: 1, bootId: this.#bootId });
  }
}
