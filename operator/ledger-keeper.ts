import { messageOf } from '../runtime/errors.ts';
import type { Logger } from '../runtime/log.ts';
import type { Controller } from './controller.ts';
import type { Ledger } from './plan/peering/ledger.ts';
import { nextLedger } from './plan/peering/next-ledger.ts';
import { fleetOf } from './plan/settings.ts';

export interface LedgerStore {
  /** False while what is stored is not known, or a write has yet to show. */
  readonly isCurrent: boolean;
  /** The planner is told once it is stored, so no claim is announced or used that a restart could forget. */
  write(ledger: Ledger): Promise<void>;
}

const STEP_MS = 250;
const RETRY_MS = 2_000;

/** On the leader, keeps the ledger up with the peers' bulletins and the groups' demand. Returns a function that stops it. */
export function keepLedger(controller: Controller, store: LedgerStore, log: Logger): () => void {
  let nextAtMs = 0;
  const step = async (): Promise<void> => {
    if (!fleetOf(controller.planner.objects).peering || performance.now() < nextAtMs) return;
    if (!store.isCurrent || !controller.isLeader || !controller.hasHeardAll || !controller.bus.connected) return;
    const next = nextLedger(controller.assess().situation, Date.now());
    if (!next) return;
    nextAtMs = Number.POSITIVE_INFINITY;
    await store.write(next);
    nextAtMs = 0;
  };
  const timer = setInterval(() => {
    step().catch((error: unknown) => {
      log.warn({ cause: messageOf(error) }, 'cannot store what peers have said; retrying');
      nextAtMs = performance.now() + RETRY_MS;
    });
  }, STEP_MS);
  return () => clearInterval(timer);
}
