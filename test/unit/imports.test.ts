import { expect, test } from 'vitest';
import { group, namespaceObject, nodeObject, podObject, selecting } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';

const ANYONE = { namespaceSelector: {} };
const importing = (id, from, spec = {}) => {
  const [namespace, name] = from.split('/');
  return group(id, { import: { namespace, name }, ...spec });
};
const NODES = [nodeObject('a', '10.0.0.1'), nodeObject('b', '10.0.0.2')];
const reasonsIn = (planner) =>
  Object.fromEntries(planner.plan.catalog.groups.values().map(({ key, problem }) => [key, problem?.reason]));

test("a pod of an importing namespace must match both groups' selectors, and only its node gets the key", () => {
  const labelled = [{ theirs: 'yes' }, { ours: 'yes' }, { theirs: 'yes', ours: 'yes' }];
  const planner = planned(
    ...NODES,
    group('feeds/ticks', {
      address: '239.1.1.1',
      receivers: { ...selecting({ theirs: 'yes' }), namespaceSelector: { matchLabels: { team: 'desk' } } },
    }),
    importing('desk/prices', 'feeds/ticks', { receivers: selecting({ ours: 'yes' }) }),
    ...labelled.map((labels, index) => podObject(`desk/pod-${index}`, 'a', `10.1.0.${index}`, labels)),
    podObject('other/pod', 'b', '10.1.1.1'),
  );
  expect(planner.configFor('a').assignment.groups).toEqual([]);
  const [{ node, assignment }, ...more] = put(planner, namespaceObject('desk', { team: 'desk' }));
  expect([node, more]).toEqual(['a', []]);
  expect(assignment.groups).toMatchObject([
    { namespace: 'feeds', name: 'ticks', imports: [{ namespace: 'desk', name: 'prices' }] },
  ]);
  expect(assignment.pods.map(({ sends, receives }) => [sends, receives])).toEqual([
    [[], []],
    [[], []],
    [[], ['prices']],
  ]);
});

test('an import takes no address from its own namespace, passes nothing on, and learns nothing of a closed group', () => {
  const planner = planned(
    ...NODES,
    group('feeds/ticks', { address: '239.1.1.1', receivers: ANYONE }),
    group('feeds/closed', { address: '239.1.1.2' }),
    group('busy/own', { address: '239.1.1.1/32' }),
    ...['busy/prices', 'desk/first', 'desk/second'].map((id) => importing(id, 'feeds/ticks')),
    importing('far/chained', 'desk/first'),
    importing('far/closed', 'feeds/closed'),
    importing('far/missing', 'feeds/missing'),
  );
  expect(reasonsIn(planner)).toEqual({
    'busy/prices': 'AddressTaken',
    'desk/second': 'AddressTaken',
    'far/chained': 'ImportRefused',
    'far/closed': 'ImportRefused',
    'far/missing': 'ImportRefused',
  });
  const [closed, missing] = ['closed', 'missing'].map((name) => planner.plan.catalog.groups.get(`far/${name}`));
  expect([closed.address, closed.problem.message.replace('closed', 'missing')]).toEqual([
    undefined,
    missing.problem.message,
  ]);
});
