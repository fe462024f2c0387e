import type { LabelSelector } from '../../../crds/common.ts';
import type { Labels } from './objects.ts';

export function hasLabels(labels: Labels, wanted: Labels | undefined): boolean {
  return Object.entries(wanted ?? {}).every(([key, value]) => labels[key] === value);
}

/** An absent selector selects everything. */
export function selects(selector: LabelSelector | undefined, labels: Labels): boolean {
  if (!selector) return true;
  return (
    hasLabels(labels, selector.matchLabels) &&
    (selector.matchExpressions ?? []).every(({ key, operator, values }) => {
      const matches = Object.hasOwn(labels, key) && (!values?.length || values.includes(labels[key] as string));
      return matches === (operator === 'In' || operator === 'Exists');
    })
  );
}
