import { randomBytes } from 'node:crypto';
import { messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import type { Controller } from '../controller/controller.ts';
import { ROOT_SECRET_BYTES } from '../plan/inputs/derive.ts';
import type { Rotation } from '../plan/keys.ts';
import { nextPeeringState } from '../plan/next-peering-state.ts';
import type { PeeringState } from '../plan/peering/state.ts';
import { nextRotation } from '../plan/rotation.ts';
import type { Situation } from '../plan/situation.ts';

export interface Store<T> {
  /** False while what is stored is not known, or a write has yet to show. */
  readonly isCurrent: boolean;
  /** The planner is told only once it is stored, so agents act on nothing that a restart could forget. Rejects if it fails. */
  write(state: T): Promise<void>;
}

const STEP_MS = 250;
export const RETRY_MS = 2_000;
/** New keys wait so long for an agent that is silent. It may still be carrying traffic. */
const SILENT_AGENT_WAIT_MS = 600_000;

function reconcile<T>(
  what: string,
  controller: Controller,
  store: Store<T>,
  next: (situation: Situation) => T | undefined,
  log: Logger,
): () => void {
  const { clock } = controller;
  let nextAtMs = 0;
  const step = async (): Promise<void> => {
    if (!store.isCurrent || !controller.maySend || clock.nowMs() < nextAtMs) return;
    const state = next(controller.situation());
    if (!state) return;
    nextAtMs = Number.POSITIVE_INFINITY;
    await store.write(state);
    nextAtMs = 0;
  };
  return clock.every(STEP_MS, () => {
    step().catch((error: unknown) => {
      log.warn({ cause: messageOf(error) }, `cannot store ${what}; retrying`);
      nextAtMs = clock.nowMs() + RETRY_MS;
    });
  });
}

/** On the leader, stores what peers advertise and replaces the keys when that is due. Returns a function that stops both. */
export function reconcileStoredState(
  controller: Controller,
  stores: { peeringState: Store<PeeringState>; rotation: Store<Rotation> },
  log: Logger,
  isBusOpen = (): boolean => false,
): () => void {
  const { clock } = controller;
  let silentSinceMs = new Map<string, number>();
  const rotate = (situation: Situation): Rotation | undefined => {
    const nowMs = clock.nowMs();
    const silent = situation.plan.mesh.nodes.keys().filter((node) => !situation.reports.has(node));
    silentSinceMs = new Map(silent.map((node) => [node, silentSinceMs.get(node) ?? nowMs] as const).toArray());
    const isAwaited = (node: string): boolean => nowMs - (silentSinceMs.get(node) ?? nowMs) < SILENT_AGENT_WAIT_MS;
    const newSeed = (): string => randomBytes(ROOT_SECRET_BYTES).toString('base64');
    return nextRotation(situation, isAwaited, clock.unixMs(), newSeed, isBusOpen());
  };
  const followPeers = (situation: Situation): PeeringState | undefined => nextPeeringState(situation, clock.unixMs());
  const stopPeering = reconcile('what peers have said', controller, stores.peeringState, followPeers, log);
  const stopRotation = reconcile('the keys', controller, stores.rotation, rotate, log);
  return () => {
    stopPeering();
    stopRotation();
  };
}
