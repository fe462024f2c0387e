import { describe, expect, onTestFinished, test } from 'vitest';
import { Space } from '../../fleet/spaces.ts';
import { group, podObject } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { Pod } from './bed/bed.ts';
import {
  ADDRESS,
  describeFleet,
  expectExactly,
  expectGroup,
  expectMore,
  expectUnbroken,
  startBed,
  startTicks,
  TICKS,
} from './bed/index.ts';

/** Puts a network namespace on a bridge of its node, and sends its multicast there. */
async function attach(node, bridge: string, space, number: number) {
  await node.space.ip(`link add ${bridge}${number} master ${bridge} up type veth peer name net1 netns ${space.pid}`);
  await space.ip(`address add 172.30.0.${number}/24 dev net1`, 'link set net1 up', 'route add 224.0.0.0/4 dev net1');
  return new Pod(`${bridge}/${number}`, { space });
}

/** Two hosts on a new bridge: containers as Docker makes them, or the given pods as Multus attaches them. */
async function addBridge(bed, bridge: string, pods = undefined) {
  const { a1 } = bed.nodes;
  const spaces =
    pods?.map(({ space }) => space) ?? (await Promise.all([1, 2].map(() => Space.create(bed.fleet.network.core))));
  onTestFinished(() => Promise.all(spaces.map((space) => space.destroy())));
  await a1.space.ip(`link add ${bridge} up type bridge mcast_snooping 0`);
  const [talker, listener] = [await attach(a1, bridge, spaces[0], 1), await attach(a1, bridge, spaces[1], 2)];
  const receiver = await listener.join();
  return { receiver, stream: await talker.stream({ perSecond: 200 }) };
}

const pending = (id: string) => ({ ...podObject(id, 'a1', undefined), status: { phase: 'Pending' } });
const expectGroups = (bed, count: number) =>
  until(async () => expect(await bed.metric('a1', 'grovecast_agent_groups')).toBe(count));

describeFleet("a node's other networks", () => {
  describe.each(['routed', 'bridge'])('beside %s pods', (cni) => {
    test('lose nothing to a pending pod or a starting agent, and are not read', {
      tags: cni === 'routed' ? 'slow' : [],
    }, async () => {
      const bed = await startBed(['a1'], { cni });
      const { sender, receivers } = await startTicks(bed, 'a1', ['a1']);
      const pods = [await bed.pod('other/one', 'a1'), await bed.pod('other/two', 'a1')];
      bed.apply(pending('feeds/stuck'), pending('feeds/stuck-too'), group('feeds/all', { address: '224.0.0.0/4' }));
      await expectGroups(bed, 2);
      const networks = [await addBridge(bed, 'docker'), await addBridge(bed, 'multus', pods)];
      const others = networks.map(({ receiver }) => receiver);
      await expectMore(50, ...others);
      await bed.fleet.stop('a1', 'SIGKILL');
      bed.fleet.startAgent(bed.nodes.a1);
      await expectGroups(bed, 2);
      await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 1 });

      const captured = () => bed.metric('a1', 'grovecast_agent_packets_total{direction="captured"}');
      const before = await captured();
      await expectMore(50, ...others);
      await expectExactly(await sender.send(10), ...receivers);
      expect((await captured()) - before).toBe(10);
      for (const { stream, receiver } of networks) await expectExactly(await stream.stop(), receiver);
    });
  });

  test("lose nothing while the node's only pod is pending", async () => {
    const bed = await startBed(['a1'], { cni: 'bridge' });
    bed.apply(TICKS, pending('feeds/stuck'));
    await expectGroups(bed, 1);
    const { stream, receiver } = await addBridge(bed, 'docker');
    await expectMore(50, receiver);
    await expectExactly(await stream.stop(), receiver);
  });

  test("a node's first pods are still kept apart, and a deleted table is made anew", async () => {
    const bed = await startBed(['a1'], { cni: 'bridge' });
    const ruleset = () => bed.nodes.a1.space.run('nft', ['list', 'ruleset']);
    bed.apply(TICKS, pending('feeds/sender'), pending('feeds/receiver'), pending('other/stranger'));
    await expectGroups(bed, 1);
    const pods = [];
    for (const id of ['feeds/sender', 'feeds/receiver', 'other/stranger'])
      pods.push(await bed.pod(id, 'a1', { declared: false }));
    await until(async () => expect(await ruleset()).toContain(pods[2].veth));
    const [receiver, overheard] = [await pods[1].join(), await pods[2].join()];
    await pods[0].stream();
    bed.apply(...pods.map(({ object }) => object));
    await expectMore(200, receiver);
    await expectUnbroken(receiver);
    await expectExactly(0, overheard);

    await bed.nodes.a1.space.run('nft', ['flush', 'ruleset']);
    await until(async () => expect(await ruleset()).toContain(ADDRESS));
  });
});
