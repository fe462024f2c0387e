import { keyOf, type Pod } from '../inputs/objects.ts';
import { groupsIn, type Situation } from '../situation.ts';
import { groupWith, refusalsOf, undeclaredUse } from './refusals.ts';

/** The API server keeps an Event for an hour by default, and a use that lasts should have one. */
const REPEAT_MS = 50 * 60_000;
/** So many Events in so long a time. The rest wait while their cause lasts. */
const LIMITS = {
  pod: { events: 10, ms: REPEAT_MS },
  namespace: { events: 30, ms: 60_000 },
  all: { events: 20, ms: 2_000 },
};

/** Decides which undeclared uses of addresses are due for an Event. */
export class UndeclaredUses {
  /** By pod, namespace or all, and by use: how many Events have been written, and until when that counts. */
  readonly #counts = new Map<string, { events: number; untilMs: number }>();

  takeDue(situation: Situation, nowMs: number): { pod: Pod; message: string }[] {
    for (const [key, { untilMs }] of this.#counts) if (nowMs >= untilMs) this.#counts.delete(key);
    return refusalsOf(situation).flatMap((refusal) => {
      const { pod, address, port, reason } = refusal;
      const podKey = `${keyOf(pod)} ${pod.uid}`;
      const limits = [
        [`${podKey} ${address} ${port === undefined ? 'join' : 'send'}`, { events: 1, ms: REPEAT_MS }],
        [podKey, LIMITS.pod],
        [pod.namespace, LIMITS.namespace],
        ['', LIMITS.all],
      ] as const;
      const isDue = limits.every(([key, { events }]) => (this.#counts.get(key)?.events ?? 0) < events);
      if (reason !== 'undeclaredGroup' || !isDue) return [];
      // The group may be on its way to the agent.
      if (groupWith(address, groupsIn(situation, pod.namespace))) return [];
      // A pod that sends has said more than its join would.
      const spent = port === undefined ? limits : [...limits, [`${podKey} ${address} join`, limits[0][1]] as const];
      for (const [key, { ms }] of spent) {
        const { events = 0, untilMs = nowMs + ms } = this.#counts.get(key) ?? {};
        this.#counts.set(key, { events: events + 1, untilMs });
      }
      const advice = `\`kubectl grovecast discover -n ${pod.namespace} -o yaml\` writes one`;
      return { pod, message: `the pod ${undeclaredUse(refusal)}, so nothing is carried; ${advice}` };
    });
  }
}
