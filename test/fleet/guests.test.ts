import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, test } from 'vitest';
import { Space } from '../../fleet/spaces.ts';
import { group, selecting } from '../support/manifests.ts';
import { Pod } from './bed/bed.ts';
import {
  ADDRESS,
  describeFleet,
  expectDrops,
  expectExactly,
  expectGroup,
  expectKnown,
  expectMore,
  PORT,
  startBed,
  startTicks,
  TICKS,
} from './bed/index.ts';

/**
 * Imitates KubeVirt's bridge binding, with a network namespace for the guest. The pod's address leaves its veth, which becomes a port
 * of a snooping bridge. With `keepsAddress` the pod has it on a spare interface that is down, as under KubeVirt.
 */
async function startGuest(bed, pod, { keepsAddress = false } = {}) {
  const space = await Space.create(bed.fleet.network.core);
  onTestFinished(() => space.destroy());
  await pod.space.ip(
    'address flush dev eth0 scope global',
    'link add inner up type bridge',
    'link set eth0 master inner',
    `link add tap0 master inner up type veth peer name eth0 netns ${space.pid}`,
    ...(keepsAddress ? ['link add spare type bridge', `address add ${pod.address}/32 dev spare`] : []),
  );
  await space.ip(`address add ${pod.address}/32 dev eth0`, 'link set eth0 up', 'route add default dev eth0');
  return new Pod(pod.id, { space, address: pod.address });
}

describeFleet('a virtual machine in a pod', () => {
  test('sends and receives through restarts of the agent, with the rights of its veth', async () => {
    const bed = await startBed(['a1', 'b1'], { cni: 'bridge' });
    const { sender, receivers } = await startTicks(bed, 'a1', ['a1']);
    bed.apply(group('feeds/secret', { address: '239.2.2.2', receivers: selecting({ trusted: 'yes' }) }));
    const launcher = await bed.pod('feeds/launcher', 'b1');
    const trusted = await bed.pod('feeds/trusted', 'b1', { labels: { trusted: 'yes' } });
    await expectKnown(bed, 'ticks', launcher, trusted);
    const guest = await startGuest(bed, launcher);
    // Its reports pass the bridge only toward a router.
    await guest.sysctl('net.ipv4.conf.eth0.force_igmp_version', 2);
    await guest.space.ip(`address add ${trusted.address}/32 dev eth0`);
    const [inGuest, overheard, secret] = [
      await guest.join(ADDRESS, PORT + 1),
      await guest.join('239.2.2.2'),
      await trusted.join('239.2.2.2'),
    ];

    // The second restart is that of a new pod, which has only the node's run folder.
    for (const [round, isNewPod] of [false, true].entries()) {
      await bed.fleet.stop('b1', 'SIGKILL');
      if (isNewPod) rmSync(join(bed.fleet.stateDir('b1'), 'config.json'));
      bed.fleet.startAgent(bed.nodes.b1);
      const stream = await sender.stream({ port: PORT + 1 });
      await expectMore(50, inGuest);
      await stream.stop();
      await guest.send(20, { from: { address: guest.address } });
      await expectExactly(20 * (round + 1), ...receivers);
    }
    await expectGroup(bed, 'feeds/secret', { reason: 'Serving', receivers: 1 });
    await guest.send(3, { from: { address: trusted.address } });
    await expectDrops(bed, 'b1', 'forgedSource', 3);
    await expectExactly(await sender.send(20, { group: '239.2.2.2' }), secret);
    await expectExactly(0, overheard);
  });

  test.each([
    ['routed', "the node's route", false],
    ['bridge', "the pod's spare interface", true],
  ])(
    'on a %s network is found by %s, if no agent has seen the address move',
    { tags: 'slow' },
    async (cni, _, keepsAddress) => {
      const bed = await startBed(['a1'], { cni });
      const launcher = await bed.pod('feeds/launcher', 'a1', { declared: false });
      // A second network of the same machine.
      await bed.nodes.a1.space.ip(`link add second up type veth peer name net1 netns ${launcher.space.pid}`);
      const guest = await startGuest(bed, launcher, { keepsAddress });
      const sender = await bed.pod('feeds/sender', 'a1');
      bed.apply(TICKS, launcher.object);
      const receiver = await guest.join();
      await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 1 });
      await expectExactly(await sender.send(20), receiver);
    },
  );

  test('may send from its own link-local IPv6 address', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1']);
    bed.apply(group('feeds/mdns', { address: 'ff02::fb' }));
    const [launcher, other] = [
      await bed.pod('feeds/launcher', 'a1'),
      await bed.addIpv6(await bed.pod('feeds/other', 'a1')),
    ];
    const guest = await startGuest(bed, launcher);
    await guest.space.ip('address add fe80::77/64 dev eth0 nodad');
    const receiver = await other.join('ff02::fb');
    await expectKnown(bed, 'mdns', launcher, other);
    await expectExactly(await guest.send(20, { group: 'ff02::fb' }), receiver);
  });
});
