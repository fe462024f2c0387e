import { expect, test } from 'vitest';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { ADDRESS, describeFleet, expectDrops, expectExactly, expectGroup, expectKnown, startBed } from './bed/index.ts';
import { lanNetwork, startLan } from './bed/lan.ts';
import { socketsOf } from './bed/udp.ts';

const joined = (networks, direction = undefined) =>
  group('feeds/ticks', { address: ADDRESS, external: { networks, direction } });

/** The LAN `zero` is on a1, and `one` on a2. Further ones may be named in `more`. */
async function startTwo(more = []) {
  const bed = await startBed(['a1', 'a2', 'a3']);
  const lans = [await startLan(bed, ['a1']), await startLan(bed, ['a2'], 1)];
  const externalNetworks = [
    lanNetwork('zero', { rewriteSource: true }),
    lanNetwork('one', { rewriteSource: true }, 1),
    ...more,
  ];
  bed.apply(overlayFleet('default', { externalNetworks }), joined(['zero', 'one']));
  const pod = await bed.pod('feeds/pod', 'a3');
  await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', nodes: 2 });
  await expectKnown(bed, 'ticks', pod);
  return { bed, lans, pod };
}

const sentBy = (bed, node) => bed.metric(node, 'grovecast_agent_external_packets_total{direction="sent"}');

describeFleet('a group with several LANs', () => {
  test('gives what a pod or a host sends to all others once, and replies from each LAN to the pod', async () => {
    const { bed, lans, pod } = await startTwo([lanNetwork('two', {}, 2), lanNetwork('closed', { namespaces: [] }, 2)]);
    lans.push(await startLan(bed, ['a1'], 2));
    bed.apply(joined(['zero', 'one', 'two']));
    // No pod has joined, but the hosts of another LAN may have.
    await until(async () => expect(await bed.metric('a1', 'grovecast_agent_external_joins')).toBe(2));
    const members = [pod, ...lans.map(({ host }) => host)];
    const receivers = await Promise.all(members.map((member) => member.join()));
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 1, nodes: 3 });
    await expectKnown(bed, 'ticks', pod);
    // A sender's own kernel gives it a copy too.
    for (const [index, member] of members.entries())
      await member.send(25, { size: 3_000, from: { port: 4_000 + index } });
    await expectExactly(100, ...receivers);

    for (const { host } of lans.slice(0, 2)) await socketsOf(host)({ port: 1900, answerBytes: 0 });
    const asker = await socketsOf(pod)();
    await asker.send('search', ADDRESS, 1900);
    await until(async () =>
      expect((await asker.heard()).map(({ address }) => address).sort()).toEqual(['192.168.7.100', '192.168.8.100']),
    );

    bed.apply(joined(['zero', 'closed', 'one'], 'In'));
    await expectGroup(bed, 'feeds/ticks', {
      reason: 'ExternalNotAllowed',
      message: expect.stringContaining('network closed that'),
    });
    await expectKnown(bed, 'ticks', pod);
    for (const [index, { host }] of [...lans.entries()].reverse())
      await host.send(10, { from: { port: 4_100 + index } });
    await expectExactly(120, receivers[0]);
    await expectExactly(110, ...receivers.slice(1));
  });

  test('has no loop when they turn out to be one segment', { tags: 'slow' }, async () => {
    const { bed, lans, pod } = await startTwo();
    await lans[0].hub.ip(`link add trunk master switch up type veth peer name trunk netns ${lans[1].hub.pid}`);
    await lans[1].hub.ip('link set trunk master switch up');
    const hellos = await lans[0].host.counter('udp dport 7474');
    await until(async () => expect(await hellos()).toBeGreaterThan(6));
    const receiver = await pod.join();
    await expectGroup(bed, 'feeds/ticks', { receivers: 1 });
    await lans[0].host.send(50);
    // Each gateway hears the host and the other's copy, and passes on only the first.
    await until(async () => expect(await receiver.tally()).toMatchObject({ count: 150, duplicates: 50 }));
    expect([await sentBy(bed, 'a1'), await sentBy(bed, 'a2')]).toEqual([50, 50]);
  });

  test('has no loop through a multicast router between them, and passes what a sender repeats', {
    tags: 'slow',
  }, async () => {
    const { bed, lans } = await startTwo();
    const router = await lans[1].addHost(200);
    await lans[0].attach('router', router.space, 'eth1', 200);
    // As a router with a static route does, since the kernel may have no multicast routing.
    const forward = [4, 3, 2]
      .map((ttl) => `ip daddr ${ADDRESS} ip ttl ${ttl} ip ttl set ${ttl - 1} ether saddr set 2:0:0:0:0:1 fwd to eth1`)
      .join('; ');
    await router.space.run('nft', ['-f', '-'], {
      input: `table netdev router { chain c { type filter hook ingress device eth0 priority 0; ${forward}; }; }`,
    });
    const receiver = await lans[1].host.join();
    await expectExactly(await lans[0].host.send(50, { ttl: 4 }), receiver);
    await expectDrops(bed, 'a1', 'lanLoop', 50);

    const listener = await socketsOf(lans[1].host)({ port: 1900 });
    await (await socketsOf(lans[0].host)()).send('alive', ADDRESS, 1900, 20);
    await until(async () => expect(await listener.texts()).toHaveLength(20));
    await expectExactly(50, receiver);
  });
});
