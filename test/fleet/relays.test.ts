import { expect, test } from 'vitest';
import { nodeObject, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { describeFleet, expectGroup, expectMore, expectUnbroken, startBed, startTicks } from './bed/index.ts';
import { capPath, trafficDuring } from './bed/underlay.ts';

const STREAM = { perSecond: 200, size: 1_200 };

const relaysOf = async (bed) =>
  [...new Set((await expectGroup(bed, 'feeds/ticks', {})).tree.flatMap(({ parent }) => parent ?? []))].sort();

function applyNode(bed, name: string, labels, spec = {}) {
  bed.apply({ ...nodeObject(name, bed.nodes[name].address, name[0], labels), spec });
}

describeFleet('fast repair', () => {
  test.each([
    ['the root', ({ root }) => root, ({ leaf }) => leaf],
    ['a relay below the sender', ({ relay }) => relay, ({ root }) => root],
    ['a relay above the sender', ({ relay }) => relay, ({ leaf }) => leaf],
  ])(
    'when %s dies, its children turn to their standby parent early',
    { tags: 'slow' },
    async (role, victimOf, senderOf) => {
      const names = ['a1', 'a2', 'a3', 'a4', 'a5'];
      const bed = await startBed(names);
      const spec = { tree: { maxFanout: 2, refinement: false } };
      const { pods, receivers } = await startTicks(bed, 'a1', names, spec, { inTurn: true });
      const { tree } = await bed.group('feeds/ticks');
      const places = { root: tree[0].node, relay: tree.at(-1).parent, leaf: tree.at(-1).node };
      const victim = victimOf(places);
      await pods[names.indexOf(senderOf(places))].stream(STREAM);
      await expectMore(400, ...receivers);
      const orphans = tree.filter(({ parent }) => parent === victim);
      const alarms = () =>
        Promise.all(orphans.map(({ node }) => bed.metric(node, 'grovecast_agent_silent_parents_total')));
      const before = await alarms();

      await bed.fleet.stop(victim, 'SIGKILL');
      const others = receivers.toSpliced(names.indexOf(victim), 1);
      await expectMore(400, ...others);
      await expectGroup(bed, 'feeds/ticks', { nodes: 4 });
      expect(await alarms()).not.toEqual(before);
      const tallies = await Promise.all(others.map((receiver) => receiver.tally()));
      const worst = Math.max(...tallies.map(({ missing }) => missing));
      process.stdout.write(`kill -9 of ${role}: the longest pause was ${(1_000 * worst) / STREAM.perSecond} ms\n`);
      expect(tallies.map(({ duplicates }) => duplicates)).toEqual([0, 0, 0, 0]);
    },
  );
});

describeFleet('the Throughput metric', () => {
  test('takes a congested group to the detour that has room, and keeps it there', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2', 'a3', 'a4']);
    const { a1, a2, a3 } = bed.nodes;
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2'], { routing: { metric: 'Throughput' } });
    await sender.stream(STREAM);
    await expectMore(200, ...receivers);
    for (const from of [a1, a3]) await capPath(from, a2, 1);
    const moves = async () =>
      (await bed.query('events')).events.filter(({ type }) => type === 'pathChanged').map(({ via }) => via);
    await until(async () => expect(await moves()).toEqual(['a4']), 30_000);
    await expectMore(200, ...receivers);
    const { missing } = await receivers[0].tally();
    expect(missing).toBeGreaterThan(0);
    // This includes the first trial of the direct path.
    await expectMore(35 * STREAM.perSecond, ...receivers);
    expect(await moves()).toEqual(['a4']);
    const after = await receivers[0].tally();
    expect([after.missing, after.duplicates]).toEqual([missing, 0]);
  });
});

describeFleet('the choice of relays', () => {
  test("a selector and a cordon move a running stream without loss, and the others' death then costs nothing", {
    tags: 'slow',
  }, async () => {
    const names = ['a1', 'a2', 'a3', 'b1', 'b2', 'b3'];
    const bed = await startBed(names);
    const { sender, receivers } = await startTicks(bed, 'a2', names, {}, { inTurn: true });
    await sender.stream(STREAM);
    await expectMore(200, ...receivers);

    for (const name of ['a3', 'b2', 'b3']) applyNode(bed, name, { stable: 'true' });
    bed.apply(overlayFleet('default', { relays: { nodes: { matchLabels: { stable: 'true' } } } }));
    await until(async () => expect(await relaysOf(bed)).toEqual(['a3', expect.stringMatching(/b[23]/)]));
    const [, cordoned] = await relaysOf(bed);
    applyNode(bed, cordoned, { stable: 'true' }, { unschedulable: true });
    await until(async () => expect(await relaysOf(bed)).toEqual(['a3', cordoned === 'b2' ? 'b3' : 'b2']));
    await expectMore(600, ...receivers);
    await expectUnbroken(...receivers);

    const victims = ['a1', 'b1', cordoned];
    for (const name of victims) await bed.fleet.stop(name, 'SIGKILL');
    const others = receivers.filter((_, index) => !victims.includes(names[index]));
    await expectMore(400, ...others);
    await expectUnbroken(...others);
  });

  test('cordoned gateways hand their flows to others without loss', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a8', 'a9', 'b1', 'b8', 'b9']);
    const labelsOf = (name) => ({ 'topology.kubernetes.io/region': name[0], edge: String(!name.endsWith('1')) });
    for (const name of Object.keys(bed.nodes)) applyNode(bed, name, labelsOf(name));
    bed.apply(overlayFleet('default', { gateways: { nodeSelector: { edge: 'true' } } }));
    const { sender, receivers } = await startTicks(bed, 'a1', ['b1']);
    await sender.stream(STREAM);
    const gateways = async () => {
      const traffic = await trafficDuring(Object.values(bed.nodes), () => expectMore(100, ...receivers));
      expect(traffic).toHaveLength(3);
      return traffic.flatMap(({ from }) => (from === 'a1' ? [] : from)).sort();
    };
    const first = await until(gateways);
    for (const name of first) applyNode(bed, name, labelsOf(name), { unschedulable: true });
    const others = ['a8', 'a9', 'b8', 'b9'].filter((name) => !first.includes(name));
    await until(async () => expect(await gateways()).toEqual(others));
    await expectUnbroken(...receivers);
  });
});
