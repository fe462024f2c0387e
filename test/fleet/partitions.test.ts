import { expect, test } from 'vitest';
import { layeringPolicy } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { describeFleet, expectGroup, expectMore, startBed, startTicks } from './bed/index.ts';
import { startPrometheus } from './bed/prometheus.ts';
import { blockOverlay, heal, partition } from './bed/underlay.ts';

const PROMISED_MS = 15_000;
const PER_SECOND = 500;

async function expectPartitioned(bed, node: string) {
  const startedAtMs = performance.now();
  const partitioned = {
    ready: false,
    reason: 'Partitioned',
    message: expect.stringContaining(`members on ${node} are`),
  };
  await until(async () => expect(await bed.group('feeds/ticks')).toMatchObject(partitioned), PROMISED_MS);
  console.log(`the partition showed after ${((performance.now() - startedAtMs) / 1_000).toFixed(1)} s`);
}

describeFleet('a partition', () => {
  test.each([
    ['b1', 'input'],
    ['b1', 'output'],
    ['a1', 'input'],
  ])('shows within 15 s when the UDP port is blocked on %s, at its %s', { tags: 'slow' }, async (node, hook) => {
    const bed = await startBed(['a1', 'a2', 'b1']);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a1', 'a2', 'b1'], {}, { inTurn: true });
    await sender.stream();
    await expectMore(10, ...receivers);
    await blockOverlay(bed.nodes[node], hook);
    await expectPartitioned(bed, node);
    await heal(bed.nodes[node]);
    await expectGroup(bed, 'feeds/ticks', { ready: true, nodes: 3 });
    await expectMore(10, ...receivers);
  });

  test('shows for a node that was blocked before its pod joined, in a group without traffic', async () => {
    const bed = await startBed(['a1', 'a2', 'b1']);
    await startTicks(bed, 'a1', ['a1', 'a2']);
    await blockOverlay(bed.nodes.b1);
    await (await bed.pod('feeds/late', 'b1')).join();
    await expectPartitioned(bed, 'b1');
  });

  test('raises nothing while it is brief, then the shipped alert, and leaves gaps', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2', 'b1']);
    const { a1, a2, b1 } = bed.nodes;
    bed.apply(layeringPolicy('feeds/short', { layers: [{ name: 'all', history: { maxAge: '10s' } }] }));
    const spec = { delivery: 'Reliable', layeringPolicy: 'short' };
    const { sender, receivers } = await startTicks(bed, 'a1', ['a1', 'a2', 'b1'], spec, { inTurn: true });
    const prometheus = await startPrometheus(bed);
    await sender.stream({ count: 110 * PER_SECOND });
    await expectMore(10, ...receivers);

    const seen = new Set();
    const watchFor = async (seconds: number) => {
      for (let step = 0; step < 5 * seconds; step++) {
        await expectMore(PER_SECOND / 5, receivers[0]);
        seen.add((await bed.group('feeds/ticks')).reason);
      }
    };
    await partition([a1, a2], [b1]);
    await watchFor(2);
    await heal(a1, a2, b1);
    await watchFor(7);
    expect((await bed.query('events')).events).toContainEqual(expect.objectContaining({ type: 'linkDown' }));
    expect([[...seen], await prometheus.active()]).toEqual([['Serving'], []]);

    await partition([a1, a2], [b1]);
    await expectPartitioned(bed, 'b1');
    expect(await bed.query('why?namespace=feeds&pod=receiver-2&group=ticks')).toMatchObject({ reason: 'Partitioned' });
    expect(await bed.fleet.ask('status')).toMatch(/^0 of 1 group ready[\s\S]*False .*Partitioned: the members on b1/);
    expect(await prometheus.expectAlert('GrovecastGroupPartitioned', { state: 'firing' })).toBe(
      'The members of 1 groups are not on one tree.',
    );

    await heal(a1, a2, b1);
    // The alert fires after 30 s, and by then the silence has been reported as a gap of unknown size.
    await expectGroup(bed, 'feeds/ticks', { ready: true, reason: 'RecentGaps', gaps: 2 });
    await until(async () => {
      const gaps = (await bed.query('events')).events.filter(({ type }) => type === 'gap');
      expect(gaps.map(({ node, missed }) => [node, missed])).toEqual([
        ['b1', undefined],
        ['b1', (await receivers[2].tally()).missing],
      ]);
    });
    await prometheus.expectAlert('GrovecastGroupGaps', { state: 'firing' });
    expect(await prometheus.active()).not.toContain('GrovecastGroupPartitioned');
  });
});
