import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CounterRuns } from '../../agent/host/handover/counter-runs.ts';
import { GroupCounterTable } from '../../agent/ports/counters/group-counters.ts';
import { Baselines } from '../../operator/counters/baselines.ts';
import { GroupSeries } from '../../operator/counters/series.ts';
import { peeredOperators } from '../fuzz/operators.ts';
import { groupConfig, localNode, podConfig, udpPacket } from '../support/local-node.ts';
import { group, nodeObject, overlayFleet, podObject } from '../support/manifests.ts';
import { planned } from '../support/planning.ts';
import { forAll } from '../support/property.ts';

const HOUR_MS = 3_600_000;

test('the sum of increases lacks only what a killed agent had neither saved nor told, whatever happens to messages', () => {
  const step = fc.constantFrom('count', 'count', 'answer', 'lose', 'repeat', 'save', 'kill', 'stop', 'stopUnheard');
  forAll(fc.array(fc.tuple(step, fc.nat(1_000)), { maxLength: 30, size: 'max' }), (steps) => {
    const baselines = new Baselines(-HOUR_MS);
    const heard = [];
    let [table, runs, saved, collected] = [undefined, undefined, undefined, []];
    let [total, expected, unsafe, ended] = [0, 0, 0, 0];
    const hear = (message) => {
      heard.push(message);
      collected = message.ended.map(({ run }) => run);
      for (const { counts } of baselines.advance('a', message, 0)) total += counts.repairs ?? 0;
      expect(total).toBeLessThanOrEqual(expected);
    };
    const answer = () => {
      hear(runs.answer(collected));
      unsafe = ended = 0;
    };
    const restart = () => {
      // An agent keeps the counters of eight predecessors.
      if (++ended > 8) return answer();
      expected -= unsafe;
      unsafe = 0;
      table = new GroupCounterTable();
      runs = new CounterRuns(table);
      runs.restore(saved);
    };
    restart();
    answer();
    for (const [action, number] of steps) {
      if (action === 'count') {
        table.of(1 + (number % 3)).repairs += number;
        expected += number;
        unsafe += number;
      }
      if (action === 'answer') answer();
      if (action === 'lose') runs.answer(collected);
      if (action === 'repeat') hear(heard[number % heard.length]);
      if (/save|stop/.test(action)) [saved, unsafe] = [runs.save(), 0];
      if (action === 'stop' && ended < 8) hear(runs.final());
      if (/kill|stop/.test(action)) restart();
      if (!runs.save()) answer();
    }
    answer();
    expect(total).toBe(expected);
  });
});

test('a node that has been forgotten does not count again from zero when it returns', () => {
  const baselines = new Baselines(0);
  const hear = (nowMs, repairs) => {
    const running = { run: 'one', startedAtMs: 10, serial: nowMs, rows: [{ row: 1, group: 1, counts: { repairs } }] };
    return baselines.advance('a', { version: 1, atMs: nowMs, running, ended: [] }, nowMs).map(({ counts }) => counts);
  };
  expect(hear(100, 5)).toEqual([{ repairs: 5 }]);
  baselines.keepOnly(new Set(['a']), 2 * HOUR_MS);
  expect(hear(2 * HOUR_MS, 7)).toEqual([{ repairs: 2 }]);
  baselines.keepOnly(new Set(), 4 * HOUR_MS);
  expect(hear(4 * HOUR_MS, 8)).toEqual([]);
  expect(hear(5 * HOUR_MS, 9)).toEqual([{ repairs: 1 }]);
});

test("a group's series take the counts of all its cliques, and an agent cannot add a series", () => {
  const cliques = ['a', 'b'].map((name) => ({ name, nodeSelector: { matchLabels: { side: name } } }));
  const { plan } = planned(
    overlayFleet('default', { routingPolicies: [{ name: 'apart', cliques }] }),
    ...['a', 'b'].flatMap((name, index) => [
      nodeObject(name, `10.0.0.${index + 1}`, undefined, { side: name }),
      podObject(`feeds/on-${name}`, name, `10.244.0.${index + 1}`),
    ]),
    group('feeds/ticks', { address: '239.1.1.1', routing: { policy: 'apart' } }),
  );
  const ids = ['a', 'b'].map((node) => plan.nodes.get(node).config.assignment.groups[0].id);
  expect(new Set(ids).size).toBe(2);
  const series = new GroupSeries(100);
  series.follow(plan, 0);
  for (const id of [...ids, 12_345]) series.add({ row: 1, group: id, counts: { repairs: 3, unheardOf: 1 } });
  series.add({ row: 2, group: ids[0], importer: 'spy/ticks', counts: { repairs: 1 } });
  expect([...series.byKey.keys()]).toEqual(['feeds/ticks']);
  expect(series.byKey.get('feeds/ticks').counts).toMatchObject({ repairs: 6 });
  expect(series.byKey.get('feeds/ticks').counts).not.toHaveProperty('unheardOf');
});

test("another cluster's group has series for its tree, beside those of its import", () => {
  const { plan } = peeredOperators().west.planner;
  const { id } = plan.catalog.groups.get('feeds/ticks').config;
  const series = new GroupSeries(1_000);
  series.follow(plan, 0);
  series.add({ row: 1, group: id, counts: { repairs: 3 } });
  series.add({ row: 2, group: id, importer: 'feeds/ticks', counts: { deliveredPackets: 5 } });
  expect([...series.byKey.values()].filter(({ group: name }) => name === 'ticks')).toMatchObject([
    { namespace: 'east:feeds', counts: { repairs: 3, deliveredPackets: 0 } },
    { namespace: 'feeds', counts: { repairs: 0, deliveredPackets: 5 } },
  ]);
});

const [OWNER, IMPORTER, ADDRESS] = ['10.0.0.1', '10.0.0.2', '239.1.1.1'];

function startNode(settings = {}) {
  const node = localNode();
  const importAs = (name) =>
    node.configure({
      groups: [groupConfig(1, ADDRESS, { imports: [{ namespace: 'desk', name }], ...settings })],
      pods: [podConfig('owner', OWNER, ['g1']), podConfig('importer', IMPORTER, [name], { namespace: 'desk' })],
    });
  node.setLinks([OWNER, IMPORTER]);
  importAs('prices');
  const send = (pod, from = pod) => node.ingress.receive(node.vethOf(pod), udpPacket(from, ADDRESS), 0, 38, 0);
  const rows = () =>
    Object.fromEntries(node.groupCounters.rows().map(({ importer = 'owner', counts }) => [importer, counts]));
  return { ...node, importAs, send, rows };
}

test("an agent charges a pod's packets to the import that its namespace has at the time, and keeps rows for an hour", () => {
  const node = startNode();
  node.send(IMPORTER);
  node.importAs('quotes');
  node.send(IMPORTER);
  node.send(IMPORTER, OWNER);
  node.vethOf(OWNER).limits.packets.resize(0, 0, 0);
  node.send(OWNER);
  const one = { sentPackets: 1, sentBytes: 38 };
  const listed = { owner: { podOverRate: 1 }, 'desk/quotes': { ...one, forgedSource: 1 } };
  for (const nowMs of [0, HOUR_MS / 2]) node.groupCounters.expire(node.groups.byId, nowMs);
  expect(node.rows()).toEqual({ ...listed, 'desk/prices': one });
  node.groupCounters.expire(node.groups.byId, HOUR_MS);
  expect(node.rows()).toEqual(listed);
});

test('a gap counts for the owner, and for an importer while it has a receiver on the node', () => {
  const node = startNode({ delivery: 'Reliable' });
  const lose = () => node.receiverGaps.handleOutage([1]);
  lose();
  node.report(IMPORTER, 'toExclude', ADDRESS);
  lose();
  expect(node.rows()).toEqual({ owner: { guaranteedGaps: 2 }, 'desk/prices': { guaranteedGaps: 1 } });
});
