import { expect, test } from 'vitest';
import { describeIfAvailable } from '../support/available.ts';
import { until } from '../support/until.ts';
import { fleetUnavailable } from './bed/bed.ts';
import { describeFleet, expectComplete, expectMore, startBed, startTicks, TICKS } from './bed/index.ts';
import { limitCpu, limitsUnavailable, starve } from './bed/processor.ts';
import { loseEverywhere } from './bed/underlay.ts';

const NAMES = ['a1', 'b1', 'b2'];
const PER_SECOND = 2_000;
const STREAM = { perSecond: PER_SECOND, size: 1_000, count: 100 * PER_SECOND };

/** A line from the sender's node into another zone. No shape is better, but the last node is free to change places with its parent. */
async function startLine(delivery) {
  const bed = await startBed(NAMES);
  const ticks = await startTicks(bed, 'a1', NAMES, { delivery, tree: { maxFanout: 1 } }, { inTurn: true });
  bed.apply({ ...TICKS, spec: { ...TICKS.spec, delivery } });
  const changes = async () =>
    (await bed.query('events')).events.filter(({ type }) => /parentChanged|linkDown|pathChanged/.test(type));
  const before = await changes();
  const expectCalm = async () => {
    for (const node of NAMES) expect(await bed.metric(node, 'grovecast_agent_rate_cuts_total'), node).toBe(0);
    expect(await changes()).toEqual(before);
    expect((await bed.group('feeds/ticks')).tree.map(({ parent }) => parent)).toEqual([null, 'a1', 'b1']);
  };
  return { bed, ...ticks, expectCalm };
}

const expectShortOfCpu = (bed, node, isShort) =>
  until(async () => expect(await bed.metric(node, 'grovecast_agent_short_of_cpu')).toBe(Number(isShort)), 30_000);

describeFleet('a starved agent', () => {
  test('gets no rate limit, keeps its place, and says that it is short of CPU', { tags: 'slow' }, async () => {
    const { bed, sender, receivers, expectCalm } = await startLine('Reliable');
    const stream = await sender.stream(STREAM);
    const end = starve(bed, 'b1', 250, 50);
    await expectShortOfCpu(bed, 'b1', true);
    await expectMore(10 * PER_SECOND, receivers[0]);
    end();
    await expectComplete(await stream.stop(), ...receivers);
    await expectCalm();
    await expectShortOfCpu(bed, 'b1', false);
  });

  test('keeps up with a Reliable stream at 5% loss, as do its starved neighbours', { tags: 'slow' }, async () => {
    const { bed, sender, receivers, expectCalm } = await startLine('Reliable');
    await loseEverywhere(Object.values(bed.nodes), 5);
    for (const [index, node] of NAMES.entries()) starve(bed, node, 50 + 7 * index, 40);
    await expectComplete(await sender.send(20 * PER_SECOND, { ...STREAM, count: 20 * PER_SECOND }), ...receivers);
    await expectCalm();
  });
});

describeIfAvailable('agents with a limit of 200m', fleetUnavailable() ?? limitsUnavailable(), () => {
  test.each(['Reliable', 'BestEffort'])(
    'set no rate limit and move no parent under a %s stream that needs more',
    { tags: 'slow' },
    async (delivery) => {
      const { bed, sender, receivers, expectCalm } = await startLine(delivery);
      for (const node of ['b1', 'b2']) limitCpu(bed, node, 200);
      await sender.stream({ ...STREAM, perSecond: 20 * PER_SECOND, count: 2_000 * PER_SECOND });
      await expectShortOfCpu(bed, 'b1', true);
      await expectMore(100 * PER_SECOND, receivers[0]);
      await expectCalm();
    },
  );
});
