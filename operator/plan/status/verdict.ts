import type { BaseStatus, Condition } from '../../../crds/common.ts';
import type { Problem } from '../inputs/objects.ts';

/** `reconciling` may end by itself, `stalled` needs a person, and `unknown` means that the operator cannot see. */
export interface Verdict extends Problem {
  state: 'ready' | 'reconciling' | 'stalled' | 'unknown';
  /** What is wrong although the object works. */
  degraded?: Problem | undefined;
  /** What else is. A condition has room for one reason, so its message names these. */
  alsoDegraded?: Problem[];
}

/** The first of the problems that hold gives the reason. */
export function degradedBy(...problems: (Problem | undefined)[]): Pick<Verdict, 'degraded' | 'alsoDegraded'> {
  const [degraded, ...alsoDegraded] = problems.filter((problem) => problem !== undefined);
  return { degraded, ...(alsoDegraded.length > 0 && { alsoDegraded }) };
}

export const degradationsOf = ({ degraded, alsoDegraded = [] }: Verdict): Problem[] =>
  degraded ? [degraded, ...alsoDegraded] : [];

/** As the `Degraded` condition has it. */
export function degradedSummary({ degraded, alsoDegraded }: Verdict): Problem | undefined {
  if (!degraded || !alsoDegraded) return degraded;
  return { ...degraded, message: `${degraded.message} (also ${alsoDegraded.map(({ reason }) => reason).join(', ')})` };
}

/** The reverse of `degradedSummary`. */
export function degradedReasonsIn(status: BaseStatus | undefined): string[] {
  const condition = degradedCondition(status);
  return condition
    ? [condition.reason, ...(/ \(also ([\w, ]+)\)$/.exec(condition.message)?.[1]?.split(', ') ?? [])]
    : [];
}

export function degradedCondition(status: BaseStatus | undefined): Condition | undefined {
  return status?.conditions?.find(({ type }) => type === 'Degraded');
}

/** Reasons that normally last a moment. They cause no Event, and their end is written at once. */
export const TRANSIENT_REASONS = ['AllocatingAddress', 'AwaitingClaim', 'Configuring'];

/** In the order in which they are written. */
export const CONDITION_TYPES = ['Ready', 'Reconciling', 'Stalled', 'Degraded'];

export function readyCondition(status: BaseStatus | undefined): Condition | undefined {
  return status?.conditions?.find(({ type }) => type === 'Ready');
}

/** The one place where conditions are made. They follow kstatus, and keep their time while their status stays. */
export function baseStatusFor(
  verdict: Verdict,
  generation: number,
  previous: BaseStatus | undefined,
  now: Date,
): BaseStatus {
  const condition = (type: string, status: Condition['status'], { reason, message }: Problem): Condition => {
    const kept = previous?.conditions?.find((old) => old.type === type && old.status === status);
    const lastTransitionTime = kept?.lastTransitionTime ?? now.toISOString().replace(/\.\d+/, '');
    return { type, status, reason, message, observedGeneration: generation, lastTransitionTime };
  };
  const [{ state }, degraded] = [verdict, degradedSummary(verdict)];
  const conditions = [
    condition('Ready', state === 'ready' ? 'True' : state === 'unknown' ? 'Unknown' : 'False', verdict),
  ];
  if (state !== 'ready') conditions.push(condition(state === 'stalled' ? 'Stalled' : 'Reconciling', 'True', verdict));
  if (degraded) conditions.push(condition('Degraded', 'True', degraded));
  return { observedGeneration: generation, conditions };
}

/** Names a few, so that a message stays short on a large cluster. */
export function someOf(names: string[]): string {
  const shown = names.toSorted().slice(0, 3).join(', ');
  return names.length > 3 ? `${shown} and ${names.length - 3} more` : shown;
}
