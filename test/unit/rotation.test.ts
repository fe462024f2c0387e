import { randomBytes, X509Certificate } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { UpgradeSlots } from '../../operator/controller/upgrade-slots.ts';
import { closed, credentials, isOpen, newCredentials, renewed } from '../../operator/nats/credentials.ts';
import { rotation } from '../../operator/plan/keys.ts';
import { nextRotation, nodesLackingKeys, OVERLAP_MS } from '../../operator/plan/rotation.ts';
import { group, nodeObject, podObject } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';

const DAY_MS = 86_400_000;
const NODES = ['a', 'b', 'c'];

function fleet() {
  const planner = planned(
    ...NODES.map((name, index) => nodeObject(name, `10.0.0.${index + 1}`)),
    ...['a', 'b'].map((node, index) => podObject(`feeds/${node}`, node, `10.244.0.${index + 1}`)),
    group('feeds/ticks', { address: '239.1.1.1', delivery: 'Reliable' }),
  );
  const reports = new Map();
  const situation = () => ({ objects: planner.objects, plan: planner.plan, reports, natsConnected: true });
  const of = (node) => planner.configFor(node).assignment;
  const confirm = (...nodes) => {
    for (const node of nodes)
      reports.set(node, { epochs: [of(node).epoch ?? 0, ...(of(node).spare ? [of(node).spare.epoch] : [])] });
  };
  /** Returns the epochs that agents are given afterwards. */
  const step = (nowMs, isAwaited = () => true, isBusOpen = false) => {
    const next = nextRotation(situation(), isAwaited, nowMs, () => randomBytes(32).toString('base64'), isBusOpen);
    if (next) planner.setRotation(rotation.parse(JSON.parse(JSON.stringify(next))));
    planner.replan();
    return [of('a').epoch ?? 0, of('a').spare?.epoch];
  };
  confirm(...NODES);
  step(0);
  return { planner, reports, situation, of, confirm, step };
}

describe('keys', () => {
  test('that have crossed an open NATS are replaced when it closes, and once', () => {
    const { confirm, step } = fleet();
    for (const nowMs of [1, 2]) expect(step(nowMs, undefined, true)).toEqual([0, undefined]);
    const epochs = [3, 4, 5, 5 + OVERLAP_MS, 6 + OVERLAP_MS].map((nowMs) => {
      confirm(...NODES);
      return String(step(nowMs));
    });
    expect(epochs).toEqual(['0,1', '1,0', '1,0', '1,', '1,']);
  });

  test('are replaced after a day, each step when all agents have taken the last, and go only to nodes that serve the group', () => {
    const { of, confirm, step, situation } = fleet();
    const first = of('a');
    expect([step(DAY_MS - 1), step(DAY_MS)]).toEqual([
      [0, undefined],
      [0, 1],
    ]);
    const announced = of('a').groups[0].spareSecret;
    confirm('a', 'b');
    expect([step(DAY_MS), nodesLackingKeys(situation()), of('c').groups]).toEqual([[0, 1], ['c'], []]);
    confirm('c');
    expect(step(DAY_MS)).toEqual([1, 0]);
    expect(of('b').groups).toMatchObject([
      { id: first.groups[0].id, secret: announced, spareSecret: first.groups[0].secret },
    ]);
    expect(step(2 * DAY_MS)).toEqual([1, 0]);
    confirm(...NODES);
    expect([0, OVERLAP_MS - 1, OVERLAP_MS].map((ms) => step(2 * DAY_MS + ms))).toEqual([
      [1, 0],
      [1, 0],
      [1, undefined],
    ]);
    for (const old of [first.controlSecret, first.groups[0].secret]) expect(JSON.stringify(of('a'))).not.toContain(old);
  });

  test('are replaced when a node is removed but not when one is added, and again if it had the next ones', () => {
    const { planner, confirm, step } = fleet();
    const remove = (name) => {
      planner.put('Node', name, undefined);
      planner.replan();
    };
    put(planner, nodeObject('d', '10.0.0.4'));
    confirm('d');
    expect([step(1), step(2)]).toEqual(Array(2).fill([0, undefined]));
    remove('d');
    expect(step(3)).toEqual([0, 1]);
    remove('c');
    const steps = Array.from({ length: 9 }, (_, index) => {
      confirm('a', 'b');
      return String(step(index * OVERLAP_MS));
    });
    expect([...new Set(steps)]).toEqual(['1,0', '1,', '1,2', '2,1', '2,']);
  });

  test('are replaced when a node is made again under its name', () => {
    const { planner, step } = fleet();
    const reborn = nodeObject('c', '10.0.0.3');
    put(planner, { ...reborn, metadata: { name: 'c', uid: 'second' } });
    expect([step(1), step(2)].at(-1)).toEqual([0, 1]);
  });

  test('wait for an agent of a release that cannot change them, and for a silent one only while it is awaited', () => {
    const { reports, step } = fleet();
    reports.set('c', {});
    expect(step(DAY_MS)).toEqual([0, undefined]);
    reports.delete('c');
    expect([step(DAY_MS), step(DAY_MS, (node) => node !== 'c')]).toEqual([
      [0, undefined],
      [0, 1],
    ]);
  });
});

test("a Reliable group's source is not replaced together with another of its members", () => {
  const { of, reports, situation } = fleet();
  const { id } = of('a').groups[0];
  const grants = (senders) => {
    reports
      .set('a', { groups: [{ id, senders }] })
      .set('b', { groups: [{ id }] })
      .set('c', { groups: [] });
    const slots = new UpgradeSlots();
    return [
      ...NODES.map((node) => slots.grant(node, situation(), 0)),
      slots.grant('b', situation(), 5_000),
      slots.grant('a', situation(), 5_000),
    ];
  };
  expect([grants(['pod']), grants(undefined)]).toEqual([[true, false, true, true, false], Array(5).fill(true)]);
});

test("each of NATS's certificates is trusted for a period before and after its use, and replaced at once if it has run out", () => {
  const terms = { hosts: ['nats.example', '*.routes.example'], periodMs: 30 * DAY_MS };
  const startMs = Date.UTC(2049, 10, 1);
  const first = credentials.parse(newCredentials(terms, startMs));
  expect(renewed(first, terms, startMs + terms.periodMs - 1)).toBeUndefined();
  const second = renewed(first, terms, startMs + terms.periodMs);
  const certificate = new X509Certificate(second['tls.crt']);
  expect([
    certificate.verify(certificate.publicKey),
    certificate.ca,
    certificate.checkHost('a.routes.example'),
  ]).toEqual([true, false, '*.routes.example']);
  expect([certificate.validFromDate, certificate.validToDate].map((date) => (date - startMs) / DAY_MS)).toEqual([
    -1, 90,
  ]);
  expect([
    first['ca.crt'].includes(second['tls.crt']),
    second['ca.crt'].includes(first['tls.crt']),
    second['auth.conf'],
  ]).toEqual([true, true, first['auth.conf']]);
  const lateMs = startMs + 400 * DAY_MS;
  const caughtUp = renewed(renewed(second, terms, lateMs), terms, lateMs);
  expect([new X509Certificate(caughtUp['tls.crt']).validToDate > lateMs, renewed(caughtUp, terms, lateMs)]).toEqual([
    true,
    undefined,
  ]);
});

test("NATS's Secret is made closed, and one that the release 9a909bb left open is read and closed with the same keys", () => {
  const fresh = newCredentials({ hosts: ['nats.example'], periodMs: DAY_MS }, 0);
  const left = credentials.parse({
    ...fresh,
    opened: '2026-01-01T00:00:00.000Z',
    'tls.conf': '# No TLS, until all agents can use it.\n',
  });
  expect([isOpen(fresh), closed(fresh), isOpen(left), closed(left)]).toEqual([false, undefined, true, fresh]);
});
