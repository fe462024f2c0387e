import type { Explanation, Question } from '../../../bus/view.ts';

export type WhyQuestion = Question<'why'>;

const MAX_NAMED = 3;

export function refusal({ pod, group }: WhyQuestion, reason: string, because: string): Explanation {
  return { version: 1, receives: false, reason, sentence: `${pod} does not get ${group} because ${because}.` };
}

export function partialLoss({ pod, group }: WhyQuestion, reason: string, because: string): Explanation {
  return { version: 1, receives: false, reason, sentence: `${pod} misses some or all of ${group} because ${because}.` };
}

export function unknown({ pod, group }: WhyQuestion, reason: string, because: string): Explanation {
  const sentence = `${pod} may get ${group}, but nobody can tell whether it does: ${because}.`;
  return { version: 1, receives: null, reason, sentence };
}

/** Each once, as in "a, b, c and 2 more". */
export function listed(items: Iterable<string | number>): string {
  const all = [...new Set(items)];
  const named = all.length > MAX_NAMED + 1 ? [...all.slice(0, MAX_NAMED), `${all.length - MAX_NAMED} more`] : all;
  return named.length > 1 ? `${named.slice(0, -1).join(', ')} and ${named.at(-1)}` : named.join('');
}

export const packets = (count: number): string => `${count.toLocaleString('en')} packet${count === 1 ? '' : 's'}`;

export const ago = (idleMs: number): string => (idleMs < 1_000 ? 'just now' : `${Math.round(idleMs / 1_000)} s ago`);

/** Zero or undefined stands for a protocol other than UDP. */
export function toPorts(ports: (number | undefined)[]): string {
  const udp = [...new Set(ports.flatMap((port) => port || []))].sort((a, b) => a - b);
  const parts = [
    udp.length > 0 && `to port${udp.length > 1 ? 's' : ''} ${listed(udp)}`,
    ports.some((port) => !port) && 'by a protocol other than UDP',
  ];
  return parts.filter(Boolean).join(' and ');
}
