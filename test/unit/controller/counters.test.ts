import { Registry } from 'prom-client';
import { expect, onTestFinished, test } from 'vitest';
import { CounterRuns } from '../../../agent/host/handover/counter-runs.ts';
import { GroupCounterTable } from '../../../agent/ports/counters/group-counters.ts';
import { Bus } from '../../../bus/bus.ts';
import { noRates } from '../../../bus/counters.ts';
import { subjects } from '../../../bus/subjects.ts';
import { Controller } from '../../../operator/controller/controller.ts';
import { COLLECT_MS } from '../../../operator/counters/collector.ts';
import { LINGER_MS } from '../../../operator/counters/series.ts';
import { OPERATOR_METRICS, registerGroupMetrics } from '../../../operator/metrics.ts';
import { registerMetrics } from '../../../runtime/metrics.ts';
import { describeIfAvailable } from '../../support/available.ts';
import { group, namespaceObject, podObject } from '../../support/manifests.ts';
import { metricIn } from '../../support/metrics.ts';
import { until } from '../../support/until.ts';
import { log, natsUnavailable, startFleet } from './rig.ts';

const SENT = 'grovecast_group_packets_total{namespace="feeds",group="ticks",direction="sent"}';

/** One more replica, with group metrics. It shares the rig's planner and clock. */
async function startReplica(rig, { isLeader = false, maxSeries = 21_000 } = {}) {
  const source = { ...rig.source, isLeader: () => replica.isLeader };
  const controller = new Controller(rig.planner, new Bus(rig.natsUrl, 'replica'), source, log, rig.clock);
  const registry = new Registry();
  const replica = {
    isLeader,
    controller,
    text: () => registry.metrics(),
    metric: async (series) => metricIn(await registry.metrics(), series),
  };
  controller.collectCounters(maxSeries);
  registerMetrics(registry, OPERATOR_METRICS, controller);
  registerGroupMetrics(registry, controller.collector);
  onTestFinished(() => controller.stop());
  const { rollCalls } = rig.received;
  controller.start();
  await until(() => expect(rig.received.rollCalls).toBeGreaterThan(rollCalls));
  return replica;
}

/** The counters of the agent on a. The agents on b and c are of a release that has none. */
async function startCounting(rig) {
  await rig.wait(5_000);
  const table = new GroupCounterTable();
  const runs = new CounterRuns(table);
  const agent = { asked: 0, send: (count) => (table.of(rig.groupId).sent.packets += count) };
  rig.bus.serve(subjects.counters('a'), ({ askedBy, collected }) => {
    agent.asked++;
    return { ...runs.answer(collected), node: 'a', askedBy };
  });
  return agent;
}

const expectSent = (replicas, counts) =>
  until(async () => expect(await Promise.all(replicas.map(({ metric }) => metric(SENT)))).toEqual(counts));

/** Lets time pass until the agent has been asked again, and the replicas have had its answer. */
async function collect(rig, agent, replicas) {
  const { asked } = agent;
  await until(async () => {
    await rig.run(COLLECT_MS / 1_000);
    expect(agent.asked).toBeGreaterThan(asked);
  });
  const ask = ({ controller }) => controller.bus.request(subjects.query('status'), {}, 5_000);
  for (const step of [
    () => Promise.all(replicas.map(ask)),
    () => rig.ask('status'),
    () => Promise.all(replicas.map(ask)),
  ])
    await step();
}

describeIfAvailable('group metrics', natsUnavailable, () => {
  test('are counted by one replica at a time, and a new leader goes on where the last one stopped', async () => {
    const rig = await startFleet();
    const replicas = [await startReplica(rig, { isLeader: true }), await startReplica(rig)];
    const agent = await startCounting(rig);
    agent.send(100);
    await collect(rig, agent, replicas);
    await expectSent(replicas, [100, 0]);

    replicas[0].isLeader = false;
    agent.send(20);
    await rig.run(15);
    replicas[1].isLeader = true;
    await collect(rig, agent, replicas);
    await expectSent(replicas, [100, 20]);

    // Even two leaders count nothing twice.
    replicas[0].isLeader = true;
    agent.send(3);
    await collect(rig, agent, replicas);
    const [first, second] = await Promise.all(replicas.map(({ metric }) => metric(SENT)));
    expect(first + second).toBe(123);
  });

  test('of a new operator leave out what the agents had counted before it', async () => {
    const rig = await startFleet();
    const agent = await startCounting(rig);
    agent.send(1_000_000);
    const replicas = [await startReplica(rig, { isLeader: true })];
    await collect(rig, agent, replicas);
    agent.send(7);
    await collect(rig, agent, replicas);
    await expectSent(replicas, [7]);
  });

  test('lose nothing of an outage of NATS at the leader, and a follower does not count what it may have missed', async () => {
    const rig = await startFleet();
    const replicas = [await startReplica(rig, { isLeader: true }), await startReplica(rig)];
    const agent = await startCounting(rig);
    await collect(rig, agent, replicas);
    const outage = async (meanwhile) => {
      await rig.stopNats();
      await until(() => expect(replicas.filter(({ controller }) => controller.bus.connected)).toEqual([]));
      meanwhile();
      await rig.startNats();
      await until(() => expect(replicas.filter(({ controller }) => !controller.bus.connected)).toEqual([]));
      await collect(rig, agent, replicas);
    };
    await outage(() => agent.send(50));
    await expectSent(replicas, [50, 0]);
    await outage(() => {
      agent.send(5);
      for (const replica of replicas) replica.isLeader = !replica.isLeader;
    });
    agent.send(1);
    await collect(rig, agent, replicas);
    await expectSent(replicas, [50, 1]);
  });

  test('say how many agents give no counters', async () => {
    const rig = await startFleet();
    const replica = await startReplica(rig, { isLeader: true });
    const agent = await startCounting(rig);
    for (let round = 0; round < 7; round++) await collect(rig, agent, [replica]);
    expect(await replica.metric('grovecast_operator_agents_without_counters')).toBe(2);
  });

  test("keep to the cap on series, show that it is reached, and pass a deleted group's place on", async () => {
    const rig = await startFleet();
    const replica = await startReplica(rig, { isLeader: true, maxSeries: 62 });
    const served = async () => {
      const lines = (await replica.text()).split('\n').filter((line) => line.startsWith('grovecast_group_'));
      expect(await replica.metric('grovecast_operator_group_series')).toBe(lines.length);
      const names = new Set(lines.map((line) => /group="(\w+)"/.exec(line)[1]));
      return [lines.length, [...names].sort(), await replica.metric('grovecast_operator_groups_without_series')];
    };
    const remove = (name) => {
      rig.planner.put('MulticastGroup', `feeds/${name}`, undefined);
      rig.planner.replan();
    };
    expect(await served()).toEqual([21, ['ticks'], 0]);
    for (const [index, name] of ['zeta', 'young', 'old'].entries()) {
      const object = group(`feeds/${name}`, { address: `239.2.0.${index}` });
      object.metadata.creationTimestamp = `203${3 - index}-01-01T00:00:00Z`;
      await rig.apply(object);
      replica.controller.changed();
      await served();
    }
    expect(await served()).toEqual([42, ['ticks', 'zeta'], 2]);
    remove('zeta');
    expect(await served()).toEqual([42, ['old', 'ticks'], 1]);
    remove('young');
    remove('old');
    expect(await served()).toEqual([42, ['old', 'ticks'], 0]);
    await rig.wait(LINGER_MS + 1_000);
    expect(await served()).toEqual([21, ['ticks'], 0]);
  });
});

describeIfAvailable('top', natsUnavailable, () => {
  test('shows a namespace nothing of others whatever an agent says, and asks it once for many questions', async () => {
    const rig = await startFleet();
    await rig.apply(namespaceObject('desk'));
    await rig.apply(group('desk/secret', { address: '239.3.3.3' }));
    // The node c serves ticks only for another namespace, and is on no tree.
    const everyone = { namespaceSelector: {} };
    await rig.apply(group('feeds/ticks', { address: '239.1.1.1', receivers: everyone }));
    await rig.apply(group('desk/prices', { import: { namespace: 'feeds', name: 'ticks' } }));
    await rig.apply(podObject('desk/on-c', 'c', '10.244.0.3'));
    expect((await rig.ask('top', { group: 'prices' })).unanswered).toMatchObject([{ node: 'c' }]);
    const rates = { ...noRates(), sent: { packetsPerSecond: 5, bitsPerSecond: 400 } };
    const row = (namespace, name) => ({ namespace, name, ...rates, pods: [{ name: `in-${namespace}`, ...rates }] });
    const [questions, measured] = [[], Promise.withResolvers()];
    rig.bus.serve(subjects.rates('a'), async (question) => {
      questions.push(question);
      await measured.promise;
      return { version: 1, groups: [row('feeds', 'ticks'), row('desk', 'secret')], omittedPods: 0 };
    });
    const answers = [1, 2, 3].map(() => rig.ask('top', { namespace: 'feeds' }));
    await rig.ask('status');
    measured.resolve();
    for (const answer of answers) {
      expect(await answer).toEqual({
        version: 1,
        groups: [{ ...row('feeds', 'ticks'), pods: [{ name: 'in-feeds', node: 'a', ...rates }] }],
        omittedPods: 0,
        unanswered: [{ node: 'b', cause: 'its agent does not answer, or is of an earlier release' }],
      });
    }
    expect(questions).toEqual([{ version: 1, namespace: 'feeds' }]);
  });
});
