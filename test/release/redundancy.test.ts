import { expect, test } from 'vitest';
import { expectGroup, expectMore, expectUnbroken, startTicks, TICKS } from '../fleet/bed/index.ts';
import { expectTwoPaths } from '../fleet/bed/redundancy.ts';
import { describeMixed, expectAllUnderstood, startAs, startMixed } from './support.ts';

describeMixed('redundancy and the release', () => {
  test('its agents send and receive by the first tree, and the group is not ready until they are replaced', async () => {
    const builds = { a1: 'new', a2: 'old', a3: 'new', b1: 'old', b2: 'new', b3: 'new' };
    const names = Object.keys(builds);
    const bed = await startMixed({ operator: 'new', ...builds });
    const { sender, pods, receivers } = await startTicks(bed, 'a1', names);
    const streams = await Promise.all([sender, pods[3]].map((pod) => pod.stream({ perSecond: 100, count: 6_000 })));
    await expectMore(200, ...receivers);
    bed.apply({ ...TICKS, spec: { ...TICKS.spec, redundancy: 2 } });
    const message = expect.stringContaining('on a2, b1 is of a release that keeps no second tree');
    await expectGroup(bed, 'feeds/ticks', { ready: false, reason: 'AgentTooOld', message, secondTree: { length: 4 } });
    await expectMore(2_000, ...receivers);
    await expectUnbroken(...receivers);
    await expectAllUnderstood(bed);
    expect((await bed.query('why?namespace=feeds&pod=receiver-1&group=ticks')).receives).not.toBe(false);

    await streams[1].stop();
    for (const name of ['a2', 'b1']) {
      await bed.fleet.stop(name, 'SIGTERM');
      await startAs(bed, name, 'new');
    }
    await expectTwoPaths(bed, names);
    await expectGroup(bed, 'feeds/ticks', { ready: true, reason: 'Serving' });
    await expectUnbroken(...receivers.filter((_, index) => builds[names[index]] === 'new'));
  });
});
