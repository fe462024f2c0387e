import { expect, test } from 'vitest';
import {
  ADDRESS,
  describeFleet,
  expectExactly,
  expectGroup,
  expectKnown,
  startBed,
  TICKS,
} from '../../fleet/bed/index.ts';
import { limitRate } from '../../fleet/bed/veths.ts';
import { group } from '../../support/manifests.ts';
import { until } from '../../support/until.ts';
import { startOpenVSwitch } from '../bed/open-vswitch.ts';

describeFleet('on an Open vSwitch bridge that floods', () => {
  test('neighbours get each packet once and other namespaces none, or else the group is degraded', {
    tags: 'guest',
  }, async () => {
    const bed = await startBed(['a1', 'b1']);
    const { space } = bed.nodes.a1;
    const tables = () => space.run('nft', ['list', 'tables']);
    const plugIn = await startOpenVSwitch(bed, bed.nodes.a1);
    const pods = [];
    for (const id of ['feeds/sender', 'feeds/near', 'other/stranger']) pods.push(await plugIn(await bed.pod(id, 'a1')));
    const [sender, near, stranger] = pods;
    await space.ip(`link add second up type veth peer name net1 netns ${near.space.pid}`);
    await plugIn({ veth: 'second' });
    const far = await bed.pod('feeds/far', 'b1');
    const [nearby, distant, overheard] = [await near.join(), await far.join(), await stranger.join()];
    const undeclared = await near.join('239.9.9.9', 5001);

    // A table that another process owns cannot be replaced.
    const owner = space.spawn('nft', ['-i']);
    owner.stdin.write('add table netdev grovecast { flags owner; }\n');
    await until(async () => expect(await tables()).toContain('netdev grovecast'));
    bed.apply(TICKS);
    const { message } = await expectGroup(bed, 'feeds/ticks', {
      ready: true,
      reason: 'BridgeNotFiltered',
      receivers: 2,
    });
    expect(message).toMatch(/the bridge on a1 may flood .*cannot change the nftables netdev table.*Open vSwitch/);
    await sender.send(5, { from: { port: 40001 } });
    await expectExactly(5, distant, overheard);
    await until(async () => expect((await nearby.tally()).duplicates).toBe(5));
    await nearby.leave();

    owner.stdin.end();
    const again = await near.join();
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 2 });
    const rules = await space.run('nft', ['list', 'table', 'netdev', 'grovecast']);
    for (const word of [ADDRESS, near.veth]) expect(rules).toContain(word);
    expect(rules).not.toContain('second');
    await sender.send(100, { from: { port: 40002 } });
    await expectExactly(100, again);
    await expectExactly(105, distant);
    await expectExactly(5, overheard);

    // Nor does a stranger get in, though it has the Ethernet address that the agent writes with. Its own kernel loops its datagrams back.
    await stranger.space.ip('link set eth0 address 02:67:72:6f:76:65');
    await stranger.send(20, { from: { port: 40003 } });
    await stranger.send(7, { group: '239.9.9.9', port: 5001 });
    await expectExactly(7, undeclared);
    await limitRate(near, '100mbit', '1mb');
    await far.send(10, { from: { port: 40004 } });
    await expectExactly(110, again);
    await expectExactly(25, overheard);

    await bed.fleet.stop('a1', 'SIGTERM');
    expect(await tables()).toBe('');
  });

  test('catch-all groups stay in their namespace, and leave neighbour discovery alone', { tags: 'guest' }, async () => {
    const bed = await startBed(['a1']);
    const plugIn = await startOpenVSwitch(bed, bed.nodes.a1);
    const pods = [];
    for (const id of ['feeds/sender', 'feeds/near', 'other/stranger'])
      pods.push(await bed.addIpv6(await plugIn(await bed.pod(id, 'a1'))));
    const [sender, near, stranger] = pods;
    bed.apply(group('feeds/all', { address: '224.0.0.0/4' }), group('feeds/all6', { address: 'ff00::/8' }));
    const joinBoth = async (pod) => [await pod.join('224.0.0.251'), await pod.join('ff05::7', 5001)];
    const [receivers, overheard] = [await joinBoth(near), await joinBoth(stranger)];
    for (const name of ['all', 'all6']) await expectGroup(bed, `feeds/${name}`, { reason: 'Serving', receivers: 1 });
    await expectKnown(bed, 'all', sender);
    await sender.send(20, { group: '224.0.0.251' });
    await sender.send(20, { group: 'ff05::7', port: 5001 });
    await expectExactly(20, ...receivers);
    await expectExactly(0, ...overheard);
    const unicast = await near.counter(`ip6 daddr ${near.ipv6} udp dport 5002`);
    await sender.send(1, { group: near.ipv6, port: 5002 });
    await until(async () => expect(await unicast()).toBe(1));
  });

  test('broadcast arrives once and stays in its namespace, and DHCP is left alone', { tags: 'guest' }, async () => {
    const bed = await startBed(['a1']);
    const plugIn = await startOpenVSwitch(bed, bed.nodes.a1);
    const pods = [];
    for (const id of ['feeds/sender', 'feeds/near', 'other/stranger']) pods.push(await plugIn(await bed.pod(id, 'a1')));
    const [sender, near, stranger] = pods;
    for (const { space, address } of pods)
      await space.ip(`address add ${address}/24 dev eth0`, `address delete ${address}/32 dev eth0`);
    bed.apply(group('feeds/shout', { address: '255.255.255.255', ports: [5000] }));
    const [receiver, overheard, dhcp] = [
      await near.join('0.0.0.0'),
      await stranger.join('0.0.0.0'),
      await stranger.join('0.0.0.0', 67),
    ];
    await expectGroup(bed, 'feeds/shout', { reason: 'Serving', receivers: 2 });
    const both = ['255.255.255.255', '10.244.0.255'];
    await stranger.send(4, { group: both });
    await sender.send(20, { group: both });
    await sender.send(6, { group: both, port: 67 });
    await expectExactly(20, receiver);
    await expectExactly(6, dhcp);
    // Its own kernel loops its datagrams back.
    await expectExactly(4, overheard);
  });
});
