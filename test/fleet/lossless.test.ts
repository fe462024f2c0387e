import { expect, test } from 'vitest';
import { describeIfAvailable } from '../support/available.ts';
import { nodeObject, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { fleetUnavailable } from './bed/bed.ts';
import { countBursts, sendBurst } from './bed/bursts.ts';
import { gapEvents } from './bed/gaps.ts';
import {
  describeFleet,
  expectComplete,
  expectGroup,
  expectKnown,
  expectMore,
  startBed,
  startTicks,
  TICKS,
} from './bed/index.ts';
import { heal, partition } from './bed/underlay.ts';

const RELIABLE = { delivery: 'Reliable' };
const COUNT = 50_000;
const FULL_BYTES = 1_372;

const needsRoot = process.getuid() === 0 ? undefined : 'only root may have socket buffers beyond net.core.rmem_max';

describeIfAvailable('50,000 datagrams to a Reliable group', fleetUnavailable() ?? needsRoot, () => {
  async function startCounting(...nodes) {
    const bed = await startBed(['a1', 'a2']);
    bed.apply({ ...TICKS, spec: { ...TICKS.spec, ...RELIABLE } });
    const tallies = [];
    for (const node of nodes) tallies.push(countBursts(await bed.pod(`feeds/on-${node}`, node)));
    await expectGroup(bed, 'feeds/ticks', { receivers: nodes.length });
    const expectAll = async () => {
      for (const tally of tallies)
        await until(async () => expect(await tally()).toEqual({ count: COUNT, next: COUNT, reordered: 0 }));
      expect(await gapEvents(bed)).toEqual([]);
    };
    return { bed, tallies, expectAll };
  }

  test('all arrive from a pod that is reported after it has sent them, and deleted as soon as the first has come', async () => {
    const { bed, tallies, expectAll } = await startCounting('a2');
    const job = await bed.pod('feeds/job', 'a1', { declared: false });
    await sendBurst(job, COUNT, 100, COUNT);
    bed.apply(job.object);
    await until(async () => expect((await tallies[0]()).count).toBeGreaterThan(0));
    bed.remove(job.object);
    await bed.fleet.network.removePod(job);
    await expectAll();
  });

  test('all arrive when they are full and sent at once', async () => {
    const { bed, expectAll } = await startCounting('a1', 'a2');
    const sender = await bed.pod('feeds/sender', 'a1');
    await expectKnown(bed, 'ticks', sender);
    await sendBurst(sender, COUNT, FULL_BYTES);
    await expectAll();
  });
});

describeFleet('a Reliable stream loses nothing', () => {
  test("when its pod is the node's last of the group, and is deleted while a receiver is cut off", async () => {
    const bed = await startBed(['a1', 'a2']);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2'], RELIABLE);
    const stream = await sender.stream();
    await expectMore(100, ...receivers);
    await partition([bed.nodes.a1], [bed.nodes.a2]);
    await until(() => expect(bed.fleet.log('a2')).toContain('linkDown'));
    const sent = await stream.stop();
    bed.remove(sender.object);
    await bed.fleet.network.removePod(sender);
    await until(() =>
      expect(
        bed.fleet
          .log('a1')
          .match(/"groups":\d+/g)
          .at(-1),
      ).toBe('"groups":0'),
    );
    await heal(bed.nodes.a1, bed.nodes.a2);
    await expectComplete(sent, ...receivers);
    expect(await gapEvents(bed)).toEqual([]);
  });

  test("when the zone or the address of its sender's node or its receiver's changes", async () => {
    const bed = await startBed(['a1', 'a2', 'b1']);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a1', 'a2', 'b1'], RELIABLE);
    const stream = await sender.stream();
    for (const [name, zone, address] of [
      ['a2', 'c'],
      ['a1', 'b'],
      ['b1', 'b', '10.99.1.33'],
      ['a1', 'b', '10.99.1.11'],
    ]) {
      const node = bed.nodes[name];
      const moves = () => bed.fleet.log(name).split('"moved"').length;
      const before = moves();
      await expectMore(200, ...receivers);
      if (address) await node.space.ip(`address add ${address}/16 dev eth0`);
      bed.apply(nodeObject(name, address ?? node.address, zone));
      await until(() => expect(moves()).toBe(before + 1));
    }
    await expectMore(200, ...receivers);
    await expectComplete(await stream.stop(), ...receivers);
    expect(await gapEvents(bed)).toEqual([]);
  });

  test("when the fleet's port changes", async () => {
    const bed = await startBed(['a1', 'a2', 'b1']);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2', 'b1'], RELIABLE);
    const stream = await sender.stream();
    await expectMore(200, ...receivers);
    bed.apply(overlayFleet('default', { port: 7000 }));
    for (const name of Object.keys(bed.nodes)) await until(() => expect(bed.fleet.log(name)).toContain('"moved"'));
    await expectMore(200, ...receivers);
    await expectComplete(await stream.stop(), ...receivers);
    expect(await gapEvents(bed)).toEqual([]);
  });
});
