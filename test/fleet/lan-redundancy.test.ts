import { expect, test } from 'vitest';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { ADDRESS, describeFleet, expectExactly, expectGroup, expectMore, PORT, startBed } from './bed/index.ts';
import { lanNetwork, startLan } from './bed/lan.ts';
import { socketsOf } from './bed/udp.ts';

const GATEWAYS = ['a1', 'a2'];
const JOINS = 'grovecast_agent_external_joins';
const PLAIN = '239.1.1.2';

/** Pods on a gateway and on two other nodes have joined a redundant group, and one of them a plain one too. */
async function startFeed() {
  const bed = await startBed([...GATEWAYS, 'a3', 'a4']);
  const lan = await startLan(bed, GATEWAYS);
  const external = { network: 'floor' };
  bed.apply(
    overlayFleet('default', { externalNetworks: [lanNetwork('floor')] }),
    group('feeds/ticks', { address: ADDRESS, redundancy: 2, external }),
    group('feeds/plain', { address: PLAIN, external }),
  );
  const pods = [
    await bed.pod('feeds/near', 'a2'),
    await bed.pod('feeds/far', 'a3'),
    await bed.pod('feeds/farther', 'a4'),
  ];
  const receivers = await Promise.all(pods.map((pod) => pod.join()));
  const plain = await pods[1].join(PLAIN);
  const expectListeners = () =>
    until(async () => {
      expect((await Promise.all(GATEWAYS.map((node) => bed.metric(node, JOINS)))).sort()).toEqual([1, 2]);
      await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', nodes: 4, receivers: 3 });
    });
  await expectListeners();
  return { bed, ...lan, pods, receivers, plain, expectListeners };
}

describeFleet('two gateways of a redundant group', () => {
  test('deliver once what both hear or only one, and as often as it is sent what is repeated', async () => {
    const { bed, host, hub, pods, receivers, plain } = await startFeed();
    await expectExactly(await host.send(200, { size: 3_000 }), ...receivers);
    await expectExactly(await host.send(50, { group: PLAIN }), plain);
    await until(async () =>
      expect(await bed.metric('a3', 'grovecast_agent_external_packets_total{direction="merged"}')).toBe(600),
    );

    const listener = await socketsOf(pods[1])({ port: PORT + 1 });
    const zeroId = 'table ip t { chain c { type filter hook output priority 0; udp dport 5001 ip id set 0; }; }';
    await host.space.run('nft', ['-f', '-'], { input: zeroId });
    await (await socketsOf(host)()).send('alive', ADDRESS, PORT + 1, 100);
    await until(async () =>
      expect(await bed.metric('a3', 'grovecast_agent_external_packets_total{direction="merged"}')).toBe(700),
    );
    expect(await listener.texts()).toHaveLength(100);

    // Each gateway loses another third.
    for (const [index, node] of GATEWAYS.entries()) {
      const drop = `oifname ${node} udp dport ${PORT} numgen inc mod 3 == ${index} drop`;
      await hub.run('nft', ['-f', '-'], {
        input: `table bridge ${node} { chain c { type filter hook forward priority 0; ${drop}; }; }`,
      });
    }
    await host.send(300);
    await expectExactly(500, ...receivers);
    await until(async () =>
      expect(await bed.metric('a3', 'grovecast_agent_external_packets_total{direction="merged"}')).toBe(800),
    );
  });

  test('lose nothing and repeat nothing when either is frozen, cut off or killed', { tags: 'slow' }, async () => {
    const { bed, host, hub, receivers, expectListeners } = await startFeed();
    const far = receivers.slice(1);
    const stream = await host.stream({ count: 60_000 });
    await expectMore(500, ...far);
    for (const node of GATEWAYS) {
      // For longer than any node remembers a copy.
      bed.fleet.process(node).kill('SIGSTOP');
      await expectMore(2_500, ...far);
      bed.fleet.process(node).kill('SIGCONT');
      await expectListeners();
      await expectMore(1_500, ...far);
      expect(await bed.drops(node, 'lanBacklog')).toBeGreaterThan(1_000);
    }
    await hub.ip('link set a1 down');
    await expectGroup(bed, 'feeds/ticks', {
      reason: 'NotRedundant',
      message: expect.stringContaining('lan0 is down'),
    });
    await hub.ip('link set a1 up');
    await expectListeners();
    await expectMore(500, ...far);
    await bed.fleet.stop('a2', 'SIGKILL');
    await expectMore(1_000, ...far);
    await expectExactly(await stream.stop(), ...far);
    const pauses = await Promise.all(far.map(async (receiver) => (await receiver.tally()).longestSilenceMs));
    console.log(`the longest pause was ${Math.max(...pauses).toFixed(0)} ms`);
  });
});
