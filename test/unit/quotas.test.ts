import { expect, test } from 'vitest';
import { group, layeringPolicy, overlayFleet } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';

const refusedIn = ({ plan }) =>
  [...plan.catalog.groups.values()].filter(({ problem }) => problem?.reason === 'OverLimit').map(({ key }) => key);
const addressOf = (index) => `239.${index >> 8}.${index & 255}.0`;
const eight = (namespace) =>
  layeringPolicy(`${namespace}/eight`, { layers: [...'abcdefgh'].map((name) => ({ name })) });

test.each([
  ['groups', 2_000, (index) => ({ address: addressOf(index) })],
  ['ranges', 256, (index) => ({ address: `${addressOf(index)}/24` })],
  ['layers', 4_096 / 8, (index) => ({ address: addressOf(index), layeringPolicy: 'eight' })],
])('a namespace gets its %s up to the limit, and the next group is told why it does not', (noun, most, specOf) => {
  const planner = planned(
    eight('feeds'),
    eight('other'),
    ...Array.from({ length: most }, (_, index) => group(`feeds/g${index}`, specOf(index))),
  );
  expect(refusedIn(planner)).toEqual([]);
  put(planner, group('feeds/a', specOf(most)), group('other/a', specOf(most)));
  expect(refusedIn(planner)).toEqual(['feeds/a']);
  expect(planner.plan.catalog.groups.get('feeds/a')).toMatchObject({
    config: undefined,
    problem: { message: expect.stringContaining(noun) },
  });
  planner.put('MulticastGroup', 'feeds/g0', undefined);
  planner.replan();
  expect(refusedIn(planner)).toEqual([]);
});

test('a lower limit stops no group that has its address, but refuses imports and a change into a range', () => {
  const offered = { address: '239.2.0.1', receivers: { namespaceSelector: {} } };
  const planner = planned(
    group('feeds/a', { address: '239.1.0.0/24' }),
    group('feeds/b', { address: '239.1.1.1' }),
    group('other/c', offered),
  );
  put(planner, overlayFleet('default', { limits: { namespaceGroups: 1, namespaceRanges: 1 } }));
  expect(refusedIn(planner)).toEqual([]);
  put(
    planner,
    group('feeds/b', { address: '239.1.1.0/24' }),
    group('feeds/c', { import: { namespace: 'other', name: 'c' } }),
  );
  expect(refusedIn(planner)).toEqual(['feeds/b', 'feeds/c']);
});
