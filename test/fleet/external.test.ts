import { expect, test } from 'vitest';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import {
  ADDRESS,
  describeFleet,
  expectExactly,
  expectGroup,
  expectKnown,
  expectMore,
  PORT,
  startBed,
} from './bed/index.ts';
import { startLan } from './bed/lan.ts';

const fleetWith = (network = {}) =>
  overlayFleet('default', {
    externalNetworks: [
      { name: 'floor', nodeSelector: { lan: 'yes' }, interface: 'lan0', namespaces: ['feeds'], ...network },
    ],
  });
const attached = (id, spec = {}, direction = undefined) =>
  group(id, { address: ADDRESS, external: { network: 'floor', direction }, ...spec });
const joinsOn = async ({ space }) =>
  (await space.run('ip', ['maddress', 'show', 'dev', 'lan0'])).match(/(?<=\s)(23[29]\.|ff3e:)\S+/g)?.sort() ?? [];

/** Each join of a named source, as the kernel's hexadecimal group and source. */
const sourceJoinsOn = async ({ space }) =>
  (await space.run('cat', ['/proc/net/mcfilter'])).match(/(?<=lan0 )0x\w+ 0x\w+/g)?.sort() ?? [];

describeFleet('an external network', () => {
  test('is joined only while a pod listens, for what it listens to, and only for the listed namespaces', async () => {
    const bed = await startBed(['a1', 'a2']);
    const { host } = await startLan(bed, ['a1']);
    bed.apply(
      fleetWith({ interface: 'lan9' }),
      attached('feeds/ticks', { address: '232.1.0.0/16' }, 'In'),
      attached('other/ticks', { address: '232.1.0.5' }),
    );
    const [reader, stranger] = [await bed.pod('feeds/reader', 'a2'), await bed.pod('other/stranger', 'a2')];
    await expectGroup(bed, 'feeds/ticks', {
      reason: 'NoExternalGateway',
      message: expect.stringContaining('there is no interface lan9'),
    });
    bed.apply(fleetWith());
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving' });
    await expectGroup(bed, 'other/ticks', { reason: 'ExternalNotAllowed' });
    const unheard = await stranger.join('232.1.0.5');
    expect(await joinsOn(bed.nodes.a1)).toEqual([]);

    const receiver = await reader.join(['232.1.0.5', '232.1.9.9'], PORT, host.address);
    await until(async () => expect(await joinsOn(bed.nodes.a1)).toEqual(['232.1.0.5', '232.1.9.9']));
    expect(await sourceJoinsOn(bed.nodes.a1)).toEqual(['0xe8010005 0xc0a80764', '0xe8010909 0xc0a80764']);
    await host.send(10, { group: '232.1.0.6' });
    await expectExactly(await host.send(100, { group: ['232.1.0.5', '232.1.9.9'], size: 4_000 }), receiver);
    expect((await receiver.tally()).senders).toEqual([expect.stringContaining(host.address)]);
    const outward = await host.counter(`ip saddr ${reader.address}`);
    await reader.send(10, { group: '232.1.0.5' });
    await receiver.leave();
    await until(async () => expect(await joinsOn(bed.nodes.a1)).toEqual([]));
    expect([await outward(), (await unheard.tally()).count]).toEqual([0, 0]);
  });

  test('is joined for exactly the sources of each channel, also beside a gateway that is cut off and stays active', async () => {
    const bed = await startBed(['a1', 'a2', 'a3']);
    const { hub } = await startLan(bed, ['a1', 'a2']);
    bed.apply(fleetWith(), attached('feeds/ticks', { address: '232.1.0.0/16' }));
    const [reader, careless] = [await bed.pod('feeds/reader', 'a3'), await bed.pod('feeds/careless', 'a3')];
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving' });
    await hub.ip('link set a1 nomaster');
    const numbers = Array.from({ length: 100 }, (_, index) => 100 + index);
    const receivers = [await careless.join(['232.1.200.100', '232.1.0.1'])];
    const gateways = [bed.nodes.a1, bed.nodes.a2];
    // The kernel's listing skips a device whose newest group has no sources, so this join must come first.
    for (const gateway of gateways) await until(async () => expect(await joinsOn(gateway)).toContain('232.1.0.1'));
    for (const number of numbers) receivers.push(await reader.join(`232.1.200.${number}`, PORT, `10.0.0.${number}`));
    const pairs = numbers.map((number) => `0xe801c8${number.toString(16)} 0x0a0000${number.toString(16)}`);
    for (const gateway of gateways) {
      await until(async () => expect(await sourceJoinsOn(gateway)).toEqual(pairs));
      await until(async () => expect(await bed.metric(gateway.name, 'grovecast_agent_external_joins')).toBe(101));
      expect(await joinsOn(gateway)).toContain('232.1.0.1');
    }
    for (const receiver of receivers) await receiver.leave();
    for (const gateway of gateways) await until(async () => expect(await joinsOn(gateway)).toEqual([]));
  });

  test.each([
    [ADDRESS, '192.168.7.1:'],
    ['ff3e::77', 'fd00:7::1:'],
  ])("gets what pods send to %s, from the gateway's address if that is asked for", async (address, source) => {
    const bed = await startBed(['a1', 'a2']);
    const { host } = await startLan(bed, ['a1']);
    bed.apply(fleetWith({ rewriteSource: true }), attached('feeds/ticks', { address }));
    const [near, far] = [
      await bed.addIpv6(await bed.pod('feeds/near', 'a1')),
      await bed.addIpv6(await bed.pod('feeds/far', 'a2')),
    ];
    const [outside, inside] = [await host.join(address), await far.join(address, PORT + 1)];
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 1 });
    await expectKnown(bed, 'ticks', near, far);
    for (const pod of [near, far]) for (const size of [100, 4_000]) await pod.send(25, { group: address, size });
    await expectExactly(100, outside);
    expect((await outside.tally()).senders).toEqual(Array(4).fill(expect.stringContaining(source)));
    await expectExactly(await host.send(50, { group: address, port: PORT + 1 }), inside);
  });

  test('with two gateways has no loop or duplicate, and fails over within 2 s without the operator', {
    tags: 'slow',
  }, async () => {
    const bed = await startBed(['a1', 'a2', 'a3']);
    const { host, hub } = await startLan(bed, ['a1', 'a2']);
    bed.apply(fleetWith(), attached('feeds/ticks'));
    const pod = await bed.pod('feeds/pod', 'a3');
    const receivers = [await pod.join(ADDRESS, PORT), await host.join(ADDRESS, PORT + 1)];
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', nodes: 3 });
    await host.stream();
    await pod.stream({ port: PORT + 1 });
    await expectMore(500, ...receivers);
    await bed.fleet.stop('operator', 'SIGKILL');
    const joins = await Promise.all(['a1', 'a2'].map((node) => bed.metric(node, 'grovecast_agent_external_joins')));
    expect(joins.toSorted()).toEqual([0, 1]);
    const [first, second] = joins[0] ? ['a1', 'a2'] : ['a2', 'a1'];

    await bed.fleet.stop(first, 'SIGKILL');
    await expectMore(500, ...receivers);
    bed.fleet.startAgent(bed.nodes[first]);
    await until(async () => expect(await bed.metric(first, 'grovecast_agent_trees{state="attached"}')).toBe(1));
    await expectMore(1_000, ...receivers);
    expect(await bed.metric(first, 'grovecast_agent_external_packets_total{direction="sent"}')).toBe(0);
    // Its interface stays up, so it does not know that it is alone.
    await hub.ip(`link set ${second} nomaster`);
    await expectMore(500, ...receivers);
    const tallies = await Promise.all(receivers.map((receiver) => receiver.tally()));
    console.log(`the longest pause was ${Math.max(...tallies.map((tally) => tally.longestSilenceMs)).toFixed(0)} ms`);
    for (const { duplicates, longestSilenceMs } of tallies)
      expect([duplicates, longestSilenceMs < 2_000]).toEqual([0, true]);

    await hub.ip(`link set ${second} master switch`);
    await until(async () => {
      const now = await Promise.all([first, second].map((node) => bed.metric(node, 'grovecast_agent_external_joins')));
      expect(now.toSorted()).toEqual([0, 1]);
    });
    await expectMore(500, ...receivers);
    for (const receiver of receivers) expect((await receiver.tally()).duplicates).toBeLessThan(250);
  });
});
