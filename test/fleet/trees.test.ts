import { spawn } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { nodeObject } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import {
  describeFleet,
  expectExactly,
  expectGroup,
  expectMore,
  expectUnbroken,
  startBed,
  startTicks,
} from './bed/index.ts';
import { capUplink, delayUplink, trafficDuring } from './bed/underlay.ts';

const TWELVE = ['a', 'b', 'c'].flatMap((zone) => [1, 2, 3, 4].map((number) => `${zone}${number}`));
const SEVEN = ['a1', 'a2', 'a3', 'a4', 'a5', 'a6', 'a7'];
/** Limits on time are stated in datagrams of the stream. */
const PER_SECOND = 200;
const STREAM = { perSecond: PER_SECOND, size: 1_200, count: 100 * PER_SECOND };
/** `CALM_SECONDS=600 make test-fleet` watches the undisturbed tree for longer. */
const CALM_SECONDS = Number(process.env.CALM_SECONDS ?? 30);

const childrenOf = (tree, name) => tree.filter(({ parent }) => parent === name).map(({ node }) => node);
const changesIn = async (bed) => (await bed.query('events')).events.filter(({ type }) => type === 'parentChanged');

/** A receiver on every node, joined in the order of `names`, a running stream from `source`, and a tree that has formed around it. */
async function startTree(names, source, maxFanout, { stream = STREAM, refinement = true } = {}) {
  const bed = await startBed(names);
  const spec = { tree: { maxFanout, refinement } };
  const { sender, receivers: list } = await startTicks(bed, source, names, spec, { inTurn: true });
  const receivers = Object.fromEntries(names.map((name, index) => [name, list[index]]));
  await sender.stream(stream);
  await expectMore(2 * stream.perSecond, ...list);
  const treeNow = async () => (await bed.group('feeds/ticks')).tree;
  const tree = await until(async () => {
    const edgesOf = (places) => places.map(({ node, parent }) => [node, parent]);
    const seen = await treeNow();
    if (!refinement) return seen;
    expect(seen[0].node).toBe(source);
    await expectMore(3 * stream.perSecond, ...list);
    expect(edgesOf(await treeNow())).toEqual(edgesOf(seen));
    return seen;
  }, 30_000);
  const [relay] = names
    .filter((name) => name !== source && name !== tree[0].node)
    .sort((a, b) => childrenOf(tree, b).length - childrenOf(tree, a).length);
  /** Waits for the condition, and expects that the source has not sent more than so many seconds' worth meanwhile. */
  const within = async (seconds, condition) => {
    const before = (await receivers[source].tally()).count;
    await until(condition, 30_000);
    const took = ((await receivers[source].tally()).count - before) / stream.perSecond;
    expect(took).toBeLessThan(seconds);
    return took;
  };
  const allBut = (...left) => names.filter((name) => !left.includes(name)).map((name) => receivers[name]);
  return { bed, receivers, tree, treeNow, relay, within, allBut };
}

describeFleet('trees', () => {
  test('with 12 nodes in 3 zones, each sender reaches everyone once, and one copy enters each other zone', {
    tags: 'slow',
  }, async () => {
    const bed = await startBed(TWELVE);
    const { pods, receivers } = await startTicks(bed, 'a1', TWELVE, { tree: { maxFanout: 2 } });
    const zoneOf = (name) => name[0];
    const { tree } = await until(async () => {
      const view = await expectGroup(bed, 'feeds/ticks', { nodes: 12 });
      expect(view.tree.filter(({ node, parent }) => parent?.[0] !== zoneOf(node))).toHaveLength(3);
      return view;
    });
    expect(TWELVE.filter((name) => childrenOf(tree, name).length > 2)).toEqual([]);
    await until(async () =>
      expect((await bed.group('feeds/ticks')).tree.filter(({ standby }) => standby).length).toBeGreaterThanOrEqual(10),
    );

    for (const [round, index] of [0, 6, 11].entries()) {
      const traffic = await trafficDuring(Object.values(bed.nodes), async () => {
        await pods[index].send(200, { size: 1_200 });
        await expectExactly(200 * (round + 1), ...receivers);
      });
      const copies = (has) => traffic.filter(has).reduce((sum, { bytes }) => sum + bytes, 0) / (200 * 1_301);
      for (const zone of ['a', 'b', 'c']) {
        const entering = copies(({ from, to }) => zoneOf(from) !== zone && zoneOf(to) === zone);
        expect(entering, `from ${TWELVE[index]} into ${zone}`).toBeCloseTo(zone === zoneOf(TWELVE[index]) ? 0 : 1, 1);
      }
      expect(copies(() => true)).toBeCloseTo(11, 0);
      for (const name of TWELVE)
        expect(Math.round(copies(({ from }) => from === name))).toBeLessThanOrEqual(name === TWELVE[index] ? 3 : 2);
    }
  });

  test.each(['a relay', 'the root', 'a rendezvous node'])(
    'after kill -9 of %s, all others resume within 1 s',
    { tags: 'slow' },
    async (role) => {
      const names = ['a1', 'a2', 'a3', 'b1', 'b2', 'b3', 'c1', 'c2'];
      // Otherwise the source would be the root.
      const { bed, tree, relay, allBut } = await startTree(names, 'c2', 2, { refinement: role !== 'the root' });
      const rendezvous = (await bed.query('status')).rendezvousPoints[0].nodes.filter((name) => name !== 'c2');
      const busiest = rendezvous.sort((a, b) => childrenOf(tree, b).length - childrenOf(tree, a).length)[0];
      const victim = { 'a relay': relay, 'the root': tree[0].node, 'a rendezvous node': busiest }[role];
      await bed.fleet.stop(victim, 'SIGKILL');
      await expectMore(5 * PER_SECOND, ...allBut(victim));
      await expectGroup(bed, 'feeds/ticks', { nodes: names.length - 1 });
      const tallies = await Promise.all(allBut(victim).map((receiver) => receiver.tally()));
      const worst = Math.max(...tallies.map(({ missing }) => missing));
      process.stdout.write(`kill -9 of ${role}: the longest pause was ${worst / PER_SECOND} s\n`);
      expect(worst).toBeLessThanOrEqual(PER_SECOND);
      expect(tallies.map(({ duplicates }) => duplicates)).toEqual(tallies.map(() => 0));
    },
  );

  test('a rolling update of every agent costs pods on other nodes nothing', { tags: 'slow' }, async () => {
    const names = ['a1', 'a2', 'b1', 'b2', 'b3', 'c1'];
    const { bed, receivers, allBut } = await startTree(names, 'c1', 2);
    for (const name of names.slice(0, -1)) {
      const missing = () => Promise.all(allBut(name).map(async (receiver) => (await receiver.tally()).missing));
      const before = await missing();
      await bed.fleet.stop(name, 'SIGTERM');
      bed.fleet.startAgent(bed.nodes[name]);
      await expectMore(PER_SECOND, receivers[name]);
      await until(async () => expect(await missing(), `around ${name}`).toEqual(before), 2_000);
    }
  });

  test('frozen and deleted nodes leave the tree within 10 s, and slow nobody', { tags: 'slow' }, async () => {
    const { bed, tree, treeNow, relay, within, allBut } = await startTree(SEVEN, 'a1', 2);
    const [frozen, deleted] = SEVEN.filter((name) => childrenOf(tree, name).length === 0);
    const isGone =
      (...names) =>
      async () => {
        const named = (await treeNow()).flatMap(({ node, parent }) => [node, parent]);
        expect(named.filter((name) => names.includes(name))).toEqual([]);
      };
    bed.fleet.process(frozen).kill('SIGSTOP');
    bed.remove(nodeObject(deleted, ''));
    await within(10, isGone(frozen, deleted));
    await expectUnbroken(...allBut(frozen, deleted));
    bed.fleet.process(relay).kill('SIGSTOP');
    // The operator can miss a node's reports a moment before its parent gives it up.
    await within(10, async () => {
      await isGone(relay)();
      const traffic = await trafficDuring(Object.values(bed.nodes), () =>
        expectMore(PER_SECOND, ...allBut(frozen, deleted, relay)),
      );
      expect(traffic.filter(({ to }) => [frozen, deleted, relay].includes(to))).toEqual([]);
    });
  });

  test.each([
    [3, 1],
    [1.5, 0],
  ])(
    'a relay of two 2 Mbit/s streams capped at %f keeps %i, and loss ends, within 10 s',
    { tags: 'slow' },
    async (megabits, kept) => {
      const { bed, receivers, tree, treeNow, relay, within, allBut } = await startTree(SEVEN, 'a1', 2);
      expect(childrenOf(tree, relay)).toHaveLength(2);
      await capUplink(bed.nodes[relay], megabits);
      const took = await within(10, async () =>
        expect(childrenOf(await treeNow(), relay).length).toBeLessThanOrEqual(kept),
      );
      process.stdout.write(`a relay capped at ${megabits} Mbit/s had shed its children after ${took} s\n`);
      // Loss can outlast the move: the rate toward a child that stays may have been cut, and must grow back.
      await expectMore(Math.round((10 - took) * PER_SECOND), receivers.a1);
      const missing = () => Promise.all(allBut().map(async (receiver) => (await receiver.tally()).missing));
      const before = await missing();
      expect(Math.max(...before)).toBeGreaterThan(0);
      await expectMore(5 * PER_SECOND, ...allBut());
      expect(await missing()).toEqual(before);
    },
  );

  test('the children of a slow relay move within 10 s, and lose nothing', { tags: 'slow' }, async () => {
    const { bed, tree, treeNow, relay, within, allBut } = await startTree(SEVEN, 'a1', 2);
    await delayUplink(bed.fleet.network, bed.nodes[relay], 40);
    const took = await within(10, async () => expect(childrenOf(await treeNow(), relay)).toEqual([]));
    process.stdout.write(`the children of a relay with 40 ms of delay had moved after ${took} s\n`);
    const moved = childrenOf(tree, relay).map((node) =>
      bed.metric(node, 'grovecast_agent_parent_changes_total{cause="latency"}'),
    );
    expect(await Promise.all(moved)).not.toContain(0);
    await expectMore(2 * PER_SECOND, ...allBut());
    await until(() => expectUnbroken(...allBut()));
  });

  test('an undisturbed tree does not change, also with every core busy', {
    tags: 'slow',
    timeout: (120 + CALM_SECONDS) * 1_000,
  }, async () => {
    const { bed, treeNow, allBut } = await startTree(TWELVE, 'b2', 2, {
      stream: { ...STREAM, perSecond: 100, count: 100 * (CALM_SECONDS + 80) },
    });
    const state = async () => [(await treeNow()).map(({ node, parent }) => [node, parent]), await changesIn(bed)];
    // A relay that meets its first frames with uncompiled code can really be slow, and lose a child for it.
    const before = await until(async () => {
      const seen = await state();
      await expectMore(300, ...allBut());
      expect(await state()).toEqual(seen);
      return seen;
    }, 15_000);
    const spin = `for (const end = Date.now() + ${CALM_SECONDS + 30}e3; Date.now() < end; );`;
    const spinners = Array.from({ length: 2 * availableParallelism() }, () => spawn(process.execPath, ['-e', spin]));
    onTestFinished(() => spinners.map((spinner) => spinner.kill()));
    for (let seconds = 0; seconds < CALM_SECONDS; seconds += 10) await expectMore(1_000, ...allBut());
    expect(await state()).toEqual(before);
    await expectUnbroken(...allBut());
  });
});
