import { expect, test } from 'vitest';
import { until } from '../support/until.ts';
import { describeFleet, expectExactly, expectMore, expectUnbroken, startBed, startTicks, TICKS } from './bed/index.ts';
import { ping } from './bed/ping.ts';
import { expectTwoPaths, relaysOf } from './bed/redundancy.ts';
import { heal, lose, partition, trafficDuring } from './bed/underlay.ts';

const EIGHT = ['a1', 'a2', 'a3', 'b1', 'b2', 'b3', 'c1', 'c2'];
const PER_SECOND = 200;
const STREAM = { perSecond: PER_SECOND, count: 150 * PER_SECOND };

/** A receiver on every node, and a sender on a1 that has sent a little. */
async function startRedundant(names, spec = { redundancy: 2 }) {
  const bed = await startBed(names);
  const { sender, receivers } = await startTicks(bed, 'a1', names, spec);
  await expectExactly(await sender.send(10), ...receivers);
  const receiversOn = (nodes) => nodes.map((name) => receivers[names.indexOf(name)]);
  return { bed, sender, receivers, receiversOn };
}

describeFleet('redundancy', () => {
  test('is turned on and off under traffic, and a relay killed in between costs nothing', async () => {
    const names = ['a1', 'a2', 'b1', 'b2', 'b3'];
    const { bed, sender, receivers, receiversOn } = await startRedundant(names, {});
    await sender.stream(STREAM);
    bed.apply({ ...TICKS, spec: { ...TICKS.spec, redundancy: 2 } });
    await expectTwoPaths(bed, names);
    await expectMore(PER_SECOND / 2, ...receivers);
    expect(await bed.fleet.ask('tree', 'ticks', '-n', 'feeds')).toMatch(/first tree, zone b.*second tree, zone b/s);
    for (const name of names.slice(1))
      expect(await bed.metric(name, 'grovecast_agent_redundant_frames_total{copy="discarded"}')).toBeGreaterThan(0);

    expect(await ping(bed, 'ticks', '-n', 'feeds')).toMatchObject({ hasFailed: false });
    expect((await bed.query('events')).events).toContainEqual(expect.objectContaining({ node: 'b1', tree: 2 }));

    const victim = relaysOf((await expectTwoPaths(bed, names)).tree).find((name) => name[0] === 'b');
    const alive = names.filter((name) => name !== victim);
    await bed.fleet.stop(victim, 'SIGKILL');
    await expectTwoPaths(bed, alive);
    bed.apply(TICKS);
    await until(async () => expect((await bed.group('feeds/ticks')).secondTree).toBeUndefined());
    await expectMore(3 * PER_SECOND, ...receiversOn(alive));
    await expectUnbroken(...receiversOn(alive));
  });

  test.each([
    ['killed', (bed, name) => bed.fleet.stop(name, 'SIGKILL')],
    ['frozen', (bed, name) => bed.fleet.process(name).kill('SIGSTOP')],
    ['frozen under a Reliable stream', (bed, name) => bed.fleet.process(name).kill('SIGSTOP'), 'Reliable'],
    ['cut off', (bed, name) => partition([bed.nodes[name]], Object.values(bed.nodes))],
  ])(
    'a relay of each tree that is %s costs no datagram and no duplicate',
    { tags: 'slow' },
    async (fault, cause, delivery = undefined) => {
      const { bed, sender, receiversOn } = await startRedundant(EIGHT, { redundancy: 2, delivery });
      await sender.stream(STREAM);
      for (const side of ['tree', 'secondTree']) {
        const view = await expectTwoPaths(bed, EIGHT);
        const victim = relaysOf(view[side]).find((name) => name[0] !== 'a');
        const others = receiversOn(EIGHT.filter((name) => name !== victim));
        const tallies = () => Promise.all(others.map((receiver) => receiver.tally()));
        const before = await tallies();
        const first = Math.max(...(await others[0].arrivals()).map(([number]) => number));
        await cause(bed, victim);
        await expectMore(4 * PER_SECOND, ...others);
        const pausesMs = (await Promise.all(others.map((receiver) => receiver.arrivals()))).flatMap((arrivals) =>
          arrivals.flatMap(([number, atMs], index) => (number > first ? atMs - arrivals[index - 1][1] : [])),
        );
        process.stdout.write(`a relay ${fault}: the longest pause was ${Math.round(Math.max(...pausesMs))} ms\n`);

        if (fault === 'killed') bed.fleet.startAgent(bed.nodes[victim]);
        else bed.fleet.process(victim).kill('SIGCONT');
        await heal(...Object.values(bed.nodes));
        await expectMore(2 * PER_SECOND, ...receiversOn(EIGHT));
        expect((await tallies()).map(({ missing }) => missing)).toEqual(before.map(({ missing }) => missing));
      }
      for (const receiver of receiversOn(EIGHT)) expect((await receiver.tally()).duplicates).toBe(0);
    },
  );

  test('two copies enter each zone, and 5% loss on each leaves under 0.5%', { tags: 'slow' }, async () => {
    const { bed, sender, receivers, receiversOn } = await startRedundant(EIGHT);
    await expectTwoPaths(bed, EIGHT);
    const nodes = Object.values(bed.nodes);
    // The trees may still be forming around the sender.
    await until(async () => {
      const traffic = await trafficDuring(nodes, async () => {
        const { count } = await receivers[0].tally();
        await expectExactly(count + (await sender.send(200, { size: 1_200, perSecond: PER_SECOND })), ...receivers);
      });
      const copiesInto = (zone) =>
        traffic
          .filter(({ from, to }) => from[0] !== zone && to[0] === zone)
          .reduce((sum, { bytes }) => sum + bytes, 0) /
        (200 * 1_301);
      for (const zone of 'bc') expect(copiesInto(zone), zone).toBeCloseTo(2, 1);
      expect(copiesInto('a')).toBeLessThan(2.05);
    }, 30_000);

    const far = ['b1', 'b2', 'b3'];
    for (const from of nodes.filter(({ name }) => !far.includes(name)))
      for (const to of far) await lose(from, bed.nodes[to], 5);
    const sent = await sender.send(10_000, { size: 1_200, perSecond: 500 });
    for (const receiver of receiversOn(far)) {
      const { count, missing, duplicates } = await receiver.tally();
      process.stdout.write(`5% loss on each path: ${((100 * missing) / sent).toFixed(2)}% was lost\n`);
      expect(count).toBeGreaterThan(0.995 * sent);
      expect(missing).toBeGreaterThan(0);
      expect(missing / sent).toBeLessThan(0.005);
      expect(duplicates).toBe(0);
    }
  });

  test('status, `why` and `tree` say that a node has one path, until it has two again', { tags: 'slow' }, async () => {
    const names = ['a1', 'a2', 'a3', 'a4'];
    const { bed, sender } = await startRedundant(names);
    await sender.stream(STREAM);
    await expectTwoPaths(bed, names);
    const { a1, a3, a4 } = bed.nodes;
    await partition([a4], [a1, a3]);
    const cause = 'both paths from a1 pass through a2';
    await until(async () => {
      const { reason, message } = await bed.group('feeds/ticks');
      expect([reason, message]).toEqual(['NotRedundant', expect.stringContaining(cause)]);
      expect(await bed.query('why?namespace=feeds&pod=receiver-3&group=ticks')).toMatchObject({
        receives: true,
        reason: 'NotRedundant',
      });
      expect(await bed.fleet.ask('tree', 'ticks', '-n', 'feeds')).toMatch(new RegExp(`a4 .*not redundant: ${cause}`));
    }, 40_000);
    await heal(a1, a3, a4);
    await expectTwoPaths(bed, names);
  });
});
