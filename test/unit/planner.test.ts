import { describe, expect, test } from 'vitest';
import { nodeConfig } from '../../bus/config.ts';
import { identityOf, keyOf } from '../../operator/plan/inputs/objects.ts';
import { assessGroups } from '../../operator/plan/status/assessment.ts';
import { findingsOf } from '../../operator/plan/status/findings.ts';
import { baseStatusFor } from '../../operator/plan/status/verdict.ts';
import { randomFrom } from '../../sim/random.ts';
import {
  group,
  layeringPolicy,
  nodeObject,
  overlayFleet,
  podObject,
  rendezvousPoint,
  selecting,
} from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';
import { SEED } from '../support/seed.ts';

const ADDRESS = '239.1.1.1';
const nodes = (count, zones = 1) =>
  Array.from({ length: count }, (_, n) => nodeObject(`n${n}`, `10.0.${n >> 8}.${n & 255}`, `z${n % zones}`));
const createdAt = (second, object) => ({
  ...object,
  metadata: { ...object.metadata, creationTimestamp: `2030-01-01T00:00:0${second}Z` },
});

const outcome = (planner, key) =>
  planner.plan.catalog.groups.get(key).address ?? planner.plan.catalog.groups.get(key).problem.reason;
const assignment = (planner, node) => planner.configFor(node).assignment;

describe('configs', () => {
  test('keep a notice port that a layer also lists, and the group says so', () => {
    const policy = (port) => layeringPolicy('red/layers', { layers: [{ name: 'quotes', ports: [port] }] });
    const ticks = group('red/ticks', { address: ADDRESS, noticePort: 5999, layeringPolicy: 'layers' });
    const planner = planned(...nodes(1), ticks, policy(5999), podObject('red/a', 'n0', '10.1.0.1'));
    const problem = () => planner.plan.catalog.groups.get('red/ticks').problem;
    expect(problem()).toEqual({ reason: 'NoticePortInLayer', message: expect.stringContaining('the layer quotes') });
    expect(assignment(planner, 'n0').groups).toMatchObject([{ noticePort: 5999 }]);
    put(planner, policy(5000));
    expect(problem()).toBeUndefined();
  });

  test("hold only the groups and keys of the node's own namespaces", () => {
    const red = group('red/ticks', { address: ADDRESS, sources: selecting({ role: 'feed' }) });
    const pods = [
      podObject('red/a', 'n0', '10.1.0.1', { role: 'feed' }),
      podObject('red/b', 'n0', '10.1.0.2'),
      podObject('blue/c', 'n1', '10.1.0.3'),
    ];
    const planner = planned(...nodes(3), red, group('blue/ticks', { address: ADDRESS }), ...pods);
    const [first, second, third] = ['n0', 'n1', 'n2'].map(
      (node) => nodeConfig.parse(planner.configFor(node)).assignment,
    );
    expect(first.pods).toMatchObject([
      { sends: ['ticks'], receives: ['ticks'] },
      { sends: [], receives: ['ticks'] },
    ]);
    expect([first, second, third].map(({ groups }) => groups.map(({ namespace }) => namespace))).toEqual([
      ['red'],
      ['blue'],
      [],
    ]);
    expect(first.groups[0].secret).not.toBe(second.groups[0].secret);
    expect(first.groups[0].id).not.toBe(second.groups[0].id);
  });

  test('change only on the nodes that a pod or a group concerns', () => {
    const planner = planned(
      ...nodes(9, 3),
      group('red/ticks', { address: ADDRESS }),
      podObject('blue/b', 'n2', '10.1.0.2'),
    );
    const concerned = (...objects) => put(planner, ...objects).map(({ node }) => node);
    expect(concerned(podObject('red/a', 'n1', '10.1.0.1'))).toEqual(['n1']);
    expect(concerned(podObject('red/a', 'n1', '10.1.0.1', { label: 'that no selector reads' }))).toEqual([]);
    expect(concerned(group('red/ticks', { address: '239.2.2.2' }))).toEqual(['n1']);
  });

  test('give a reused IP to the newer pod, and leave out hostNetwork pods', () => {
    const [finished, onHost] = [
      createdAt(3, podObject('red/done', 'n0', '10.1.0.1')),
      podObject('red/host', 'n0', '10.0.0.0'),
    ];
    finished.status.phase = 'Succeeded';
    onHost.spec.hostNetwork = true;
    const [old, young] = [
      createdAt(1, podObject('red/old', 'n0', '10.1.0.1')),
      createdAt(2, podObject('blue/new', 'n0', '10.1.0.1')),
    ];
    expect(assignment(planned(...nodes(1), young, old, finished, onHost), 'n0').pods).toMatchObject([
      { name: 'done', addresses: [], finished: true },
      { name: 'old', addresses: [] },
      { name: 'new', addresses: ['10.1.0.1'] },
    ]);
  });

  test('are the same after any series of changes as when planned afresh', () => {
    const { below, pick } = randomFrom(SEED);
    const makers = [
      () => nodeObject(`n${below(5)}`, `10.0.0.${below(9)}`, pick(['a', 'b', undefined])),
      () => podObject(`ns${below(3)}/p${below(6)}`, `n${below(6)}`, `10.1.0.${below(200)}`, { tier: pick(['x', 'y']) }),
      (n = below(4)) =>
        group(`ns${below(3)}/g${n}`, { address: `239.0.0.${n}`, receivers: selecting({ tier: pick(['x', 'y']) }) }),
      () => rendezvousPoint('default', { replicas: 1 + below(3) }),
      () => overlayFleet('default', { port: 7000 + below(2) }),
    ];
    const [planner, current, sent] = [planned(), new Map(), new Map()];
    for (let step = 0; step < 400; step++) {
      const object = pick(makers)();
      const id = `${object.kind} ${keyOf(object.metadata)}`;
      const removes = below(4) === 0;
      if (removes) planner.put(object.kind, keyOf(object.metadata), undefined);
      if (removes) current.delete(id);
      else current.set(id, object);
      for (const config of removes ? planner.replan() : put(planner, object)) sent.set(config.node, config);
      const fresh = planned(...[...current.values()].reverse());
      for (const [node, config] of sent) expect(config, `step ${step}`).toEqual(fresh.configFor(node));
    }
    expect(sent.size).toBe(6);
  });
});

describe('routers', () => {
  test('each zone has its own gateways, and the rendezvous nodes are spread over zones', () => {
    const planner = planned(...nodes(12, 3));
    const zoneOf = ({ name }) => Number(name.slice(1)) % 3;
    expect(assignment(planner, 'n4').gateways.map(({ depth, routers }) => [depth, routers.map(zoneOf)])).toEqual([
      [2, [1, 1, 1]],
    ]);
    expect(planner.plan.mesh.rendezvous.get('default').map(zoneOf).sort()).toEqual([0, 1, 2]);
    expect(assignment(planned(...nodes(4)), 'n0').gateways).toEqual([]);
  });

  test('are nodes whose agent is alive, if there are any', () => {
    const planner = planned(...nodes(12));
    planner.setLive('n7', {});
    planner.replan();
    expect(planner.plan.mesh.rendezvous.get('default')).toMatchObject([{ name: 'n7', address: '10.0.0.7' }]);
  });

  test('follow the labels that the fleet names', () => {
    const racks = ['a', 'b'].map((rack, n) => nodeObject(`n${n}`, `10.0.0.${n}`, 'same', { rack }));
    expect(
      assignment(planned(...racks, overlayFleet('default', { topology: { zoneLabel: 'rack' } })), 'n1').location,
    ).toEqual(['', 'b']);
  });
});

describe('addresses', () => {
  test('the holder keeps one, even against an older group', () => {
    const planner = planned(
      createdAt(2, group('red/young', { address: ADDRESS })),
      createdAt(3, group('red/a', { address: ADDRESS })),
    );
    put(planner, createdAt(1, group('red/old', { address: ADDRESS })));
    expect(['young', 'a', 'old'].map((name) => outcome(planner, `red/${name}`))).toEqual([
      ADDRESS,
      'AddressTaken',
      'AddressTaken',
    ]);
  });

  test('an allocation avoids those of all namespaces, and reaches agents only once it is recorded', () => {
    const automatic = group('red/auto');
    const pool = rendezvousPoint('default', { addressPools: ['239.1.1.0/31'] });
    const planner = planned(
      ...nodes(1),
      pool,
      group('blue/fixed', { address: ADDRESS }),
      automatic,
      podObject('red/a', 'n0', '10.1.0.1'),
    );
    expect(outcome(planner, 'red/auto')).toBe('239.1.1.0');
    expect(assignment(planner, 'n0').groups).toEqual([]);
    put(planner, group('red/aaa'));
    expect([outcome(planner, 'red/auto'), outcome(planner, 'red/aaa')]).toEqual(['239.1.1.0', 'PoolExhausted']);
    planner.record(identityOf(automatic.metadata), '239.1.1.0');
    expect(planner.replan()[0].assignment.groups).toMatchObject([{ name: 'auto', address: '239.1.1.0' }]);
  });

  test('one that is recorded for a group which cannot be read is not allocated to another', () => {
    const planner = planned(rendezvousPoint('default', { addressPools: ['239.1.1.0/31'] }));
    planner.record(identityOf({ namespace: 'red', name: 'unread' }), '239.1.1.0');
    put(planner, group('blue/a'), group('blue/b'));
    expect([outcome(planner, 'blue/a'), outcome(planner, 'blue/b')]).toEqual(['239.1.1.1', 'PoolExhausted']);
  });

  test("a standby's own guess yields to what the leader has recorded", () => {
    const planner = planned(
      rendezvousPoint('default', { addressPools: ['239.1.1.0/31'] }),
      group('red/a'),
      group('blue/b'),
    );
    const [guessForA, guessForB] = [outcome(planner, 'red/a'), outcome(planner, 'blue/b')];
    planner.record(identityOf({ namespace: 'blue', name: 'b' }), guessForA);
    planner.replan();
    expect([outcome(planner, 'red/a'), outcome(planner, 'blue/b')]).toEqual([guessForB, guessForA]);
  });
});

describe('status', () => {
  function statusWith(count, isReporting) {
    const pods = nodes(count).map((_, n) => podObject(`red/p${n}`, `n${n}`, `10.1.${n >> 8}.${n & 255}`));
    const planner = planned(...nodes(count, 3), group('red/ticks', { address: ADDRESS }), ...pods);
    const reports = new Map();
    for (let n = 0; n < count && isReporting(n); n++) {
      const {
        revision,
        assignment: { groups },
      } = planner.configFor(`n${n}`);
      const place = { parent: n === 0 ? null : `n${(n - 1) >> 2}`, attached: true, bitsPerSecond: Math.random() };
      reports.set(`n${n}`, {
        configRevision: revision,
        unboundPods: [],
        groups: [{ id: groups[0].id, place, receivers: [`p${n}`] }],
      });
    }
    const situation = { objects: planner.objects, plan: planner.plan, reports, natsConnected: true };
    const { verdict, details } = findingsOf(situation, assessGroups(situation)).MulticastGroup.get('red/ticks');
    return { ...baseStatusFor(verdict, 1, undefined, new Date(0)), ...details };
  }

  test('stays small at 1,000 nodes, healthy or not, and holds no rates', () => {
    const [healthy, sick] = [statusWith(1_000, () => true), statusWith(1_000, (n) => n < 500)];
    expect(healthy).toMatchObject({ nodes: 1_000, receivers: 1_000, conditions: [{ status: 'True' }] });
    expect(sick.conditions[0].message).toContain('n500, n501, n502 and 497 more');
    for (const status of [healthy, sick]) expect(JSON.stringify(status).length).toBeLessThan(1_500);
    expect(statusWith(1_000, () => true)).toEqual(healthy);
  });

  test('keeps the time of a condition until it flips', () => {
    const at = (second, state, previous) =>
      baseStatusFor({ state, reason: `R${second}`, message: '' }, 1, previous, new Date(second * 1000));
    const stalled = at(2, 'stalled', at(1, 'reconciling'));
    expect(stalled.conditions.map(({ type, lastTransitionTime }) => `${type} ${lastTransitionTime.slice(-3)}`)).toEqual(
      ['Ready 01Z', 'Stalled 02Z'],
    );
    expect(at(3, 'ready', stalled).conditions).toMatchObject([
      { type: 'Ready', lastTransitionTime: '1970-01-01T00:00:03Z' },
    ]);
  });
});
