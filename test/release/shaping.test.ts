import { expect, test } from 'vitest';
import { expectExactly, expectGroup, expectMore, startTicks } from '../fleet/bed/index.ts';
import { shapeOf } from '../support/shapes.ts';
import { until } from '../support/until.ts';
import { describeMixed, expectAllUnderstood, startMixed } from './support.ts';

describeMixed("a tree of the release's agents and today's", () => {
  test("forms around a sender as far as today's reach, and stays whole when one of the release's sends", async () => {
    const builds = { a1: 'new', a2: 'old', b1: 'old', b2: 'new', c1: 'new', c2: 'old', c3: 'old', c4: 'new' };
    const names = Object.keys(builds);
    const bed = await startMixed({ operator: 'new', ...builds });
    const { pods, receivers } = await startTicks(bed, 'a1', names, { tree: { maxFanout: 3 } }, { inTurn: true });
    const parents = async () =>
      new Map((await bed.group('feeds/ticks')).tree.map(({ node, parent }) => [node, parent]));
    let sent = 0;
    for (const sender of ['c4', 'b2', 'c2']) {
      const stream = await pods[names.indexOf(sender)].stream({ perSecond: 100 });
      await until(async () => expect((await parents()).get('c4')).toBeNull(), 30_000);
      await expectMore(600, ...receivers);
      sent += await stream.stop();
      await expectExactly(sent, ...receivers);
      await expectGroup(bed, 'feeds/ticks', { ready: true, nodes: names.length });
      expect(shapeOf(await parents(), sender, (name) => name[0])).toMatchObject({ receivers: 7, entering: 2 });
    }
    await expectAllUnderstood(bed);
  });
});
