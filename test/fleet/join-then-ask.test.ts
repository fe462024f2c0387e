import { expect, test } from 'vitest';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { describeFleet, expectExactly, expectGroup, expectKnown, PORT, startBed } from './bed/index.ts';
import { answerAt, lookupsFrom } from './bed/join-then-ask.ts';
import { lanNetwork, startLan } from './bed/lan.ts';

const LOOKUPS = 5;

/** The server shares a node with `near`. The tree is a chain, so one of the others is two edges away. */
async function startPods() {
  const bed = await startBed(['a1', 'a2', 'a3']);
  const pods = [];
  for (const [name, node] of Object.entries({ server: 'a1', near: 'a1', far: 'a2', farther: 'a3' }))
    pods.push(await bed.addIpv6(await bed.pod(`feeds/${name}`, node)));
  return { bed, pods };
}

describeFleet('an answer that follows a join at once', () => {
  test.each([
    [
      'link-local groups and others',
      { '224.0.0.251': '224.0.0.251', 'ff02::fb': 'ff02::fb%eth0', '239.255.255.250': '239.255.255.250' },
    ],
    ['catch-all groups', { '224.0.0.0/4': '224.0.0.251', 'ff00::/8': 'ff02::fb%eth0' }],
  ])('arrives in %s', async (_, addresses) => {
    const { bed, pods } = await startPods();
    const [server, ...clients] = pods;
    await Promise.all(
      Object.entries(addresses).map(async ([address, to], index) => {
        const id = `feeds/g${index}`;
        bed.apply(group(id, { address, tree: { maxFanout: 1 } }));
        await answerAt(server, to, PORT + index);
        await expectKnown(bed, `g${index}`, ...pods);
        for (const client of clients) {
          const lookUp = lookupsFrom(client, to, PORT + index);
          for (let round = 0; round < LOOKUPS; round++) {
            // The last lookup's leave is in force.
            await expectGroup(bed, id, { receivers: 1 });
            expect(await lookUp(), `lookup ${round} of ${client.id} at ${to}`).toBe(true);
          }
        }
      }),
    );
  });

  test('arrives from a LAN whose switch passes only what the gateway has joined', { tags: 'slow' }, async () => {
    const address = '239.255.255.250';
    const bed = await startBed(['a1', 'a2']);
    const { hub, host } = await startLan(bed, ['a1']);
    await hub.ip(
      'link set switch type bridge mcast_query_response_interval 10',
      'link set switch type bridge mcast_snooping 1 mcast_querier 1 mcast_igmp_version 3',
      'link set a1 type bridge_slave mcast_flood off fastleave on',
    );
    bed.apply(
      overlayFleet('default', { externalNetworks: [lanNetwork('home')] }),
      group('feeds/ssdp', { address, external: { network: 'home' } }),
    );
    const lookUp = lookupsFrom(await bed.pod('feeds/client', 'a2'), address, PORT);
    await answerAt(host, address, PORT);
    await expectGroup(bed, 'feeds/ssdp', { reason: 'Serving' });
    for (let round = 0; round < LOOKUPS; round++) {
      await until(async () => expect(await hub.run('bridge', ['mdb', 'show'])).not.toContain(`port a1 grp ${address}`));
      expect(await lookUp(), `lookup ${round}`).toBe(true);
    }
  });
});

describeFleet('a link-local group', () => {
  test('is written into selected pods that have not joined, which status, why and discover tell apart', async () => {
    const bed = await startBed(['a1', 'a2'], { cni: 'bridge' });
    const [address, labels] = ['224.0.0.251', { listens: 'yes' }];
    bed.apply(group('feeds/mdns', { address, receivers: { podSelector: { matchLabels: labels } } }));
    const [sender, unselected] = [await bed.pod('feeds/sender', 'a1'), await bed.pod('feeds/unselected', 'a1')];
    const [joined, idle] = [
      await bed.pod('feeds/joined', 'a1', { labels }),
      await bed.pod('feeds/idle', 'a2', { labels }),
    ];
    const stranger = await bed.pod('other/stranger', 'a1', { labels });
    const [written, ...withheld] = await Promise.all(
      [idle, unselected, stranger].map((pod) => pod.counter(`ip daddr ${address} ip protocol udp`)),
    );
    const receiver = await joined.join(address);
    await expectKnown(bed, 'mdns', sender, unselected);
    await expectGroup(bed, 'feeds/mdns', { nodes: 2, receivers: 1, assumedReceivers: 1 });
    await expectExactly(await sender.send(1, { group: address }), receiver);
    await until(async () => expect(await written()).toBe(1));
    expect(await Promise.all(withheld.map((count) => count()))).toEqual([0, 0]);

    expect(await bed.fleet.ask('status', '-n', 'feeds')).toMatch(/mdns .* 1 \(\+1 assumed\) /);
    expect(await bed.query('why?namespace=feeds&pod=idle&group=mdns')).toMatchObject({
      receives: false,
      reason: 'NotJoined',
      notes: expect.arrayContaining([expect.stringContaining('written into the pod all the same')]),
    });
    expect((await bed.query('discover?namespace=feeds')).addresses).toMatchObject([{ address, receivers: ['joined'] }]);
    const joinedPods = async () =>
      (await bed.query('events?namespace=feeds')).events.filter(({ type }) => type === 'joined').map(({ pod }) => pod);
    expect(await joinedPods()).toEqual(['joined']);

    const late = await idle.join(address);
    expect(await expectGroup(bed, 'feeds/mdns', { receivers: 2 })).not.toHaveProperty('assumedReceivers');
    await late.leave();
    await expectGroup(bed, 'feeds/mdns', { receivers: 1, assumedReceivers: 1 });
    bed.apply({ ...idle.object, metadata: { ...idle.object.metadata, labels: {} } });
    await until(async () => expect(await bed.group('feeds/mdns')).not.toHaveProperty('assumedReceivers'));
    await expectGroup(bed, 'feeds/mdns', { nodes: 1 });
  });
});
