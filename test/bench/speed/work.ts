import { group } from '../../support/manifests.ts';

export const SIZES = [1_316, 200];

export const range = (length: number) => Array.from({ length }, (_, index) => index);
export const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
export const median = (values: number[]) => {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
};

/** The first is the sender's. */
export const nodesIn = (zones: string, each: number) => [
  'a0',
  ...[...zones].flatMap((zone) => range(each).map((index) => `${zone}${index + 1}`)),
];

export const addressesOf = (count: number) => range(count).map((index) => `239.1.${index >> 8}.${index & 0xff}`);
export const groupsOf = (count: number) =>
  addressesOf(count).map((address, index) => group(`load/g${index}`, { address }));
