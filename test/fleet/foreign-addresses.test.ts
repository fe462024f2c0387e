import { expect, test } from 'vitest';
import { group, overlayFleet, selecting } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { describeFleet, expectDrops, expectExactly, expectGroup, expectKnown, PORT, startBed } from './bed/index.ts';
import { lanNetwork, startLan } from './bed/lan.ts';

const FEEDS = [
  { name: 'four', address: '232.1.1.1', cidr: '198.51.100.0/24', inside: '198.51.100.7', outside: '198.51.101.7' },
  { name: 'six', address: 'ff3e::77', cidr: '2001:db8::/61', inside: '2001:db8:0:7::7', outside: '2001:db8:0:8::7' },
];

describeFleet('foreignAddresses', () => {
  test('let the selected pods, and no others, replay a feed to receivers that have joined its source', async () => {
    const bed = await startBed(['a1', 'a2']);
    for (const { name, address, cidr } of FEEDS)
      bed.apply(
        group(`feeds/${name}`, { address, sources: { ...selecting({ role: 'replay' }), foreignAddresses: [cidr] } }),
      );
    const replayer = await bed.addIpv6(await bed.pod('feeds/replayer', 'a1', { labels: { role: 'replay' } }));
    const bystander = await bed.addIpv6(await bed.pod('feeds/bystander', 'a1'));
    const reader = await bed.addIpv6(await bed.pod('feeds/reader', 'a2'));
    await expectKnown(bed, 'six', replayer, bystander, reader);

    for (const [index, { name, address, inside, outside }] of FEEDS.entries()) {
      const receiver = await reader.join(address, PORT + index, inside);
      await expectGroup(bed, `feeds/${name}`, { reason: 'Serving', receivers: 1 });
      const sendFrom = async (pod, source, count) => {
        await pod.space.ip(`address add ${source} dev eth0 ${source.includes(':') ? 'nodad' : ''}`);
        await pod.send(count, { group: address, port: PORT + index, from: { address: source } });
      };
      await sendFrom(bystander, inside, 3);
      await sendFrom(replayer, inside, 50);
      await sendFrom(replayer, outside, 4);
      await expectDrops(bed, 'a1', 'notASource', 3 * (index + 1));
      await expectDrops(bed, 'a1', 'forgedSource', 4 * (index + 1));
      await expectExactly(50, receiver);
      expect((await receiver.tally()).senders).toEqual([expect.stringContaining(inside)]);
    }
    await until(async () =>
      expect((await bed.query('why?namespace=feeds&pod=replayer&group=four')).sending.sentence).toContain(
        'neither its own nor in the spec.sources.foreignAddresses of four',
      ),
    );
  });

  test("reach a LAN only with its administrator's consent", { tags: 'slow' }, async () => {
    const [{ address, cidr, inside }] = FEEDS;
    const bed = await startBed(['a1']);
    const { host } = await startLan(bed, ['a1']);
    const allow = (foreignAddresses) =>
      bed.apply(overlayFleet('default', { externalNetworks: [lanNetwork('floor', { foreignAddresses })] }));
    allow(undefined);
    bed.apply(group('feeds/four', { address, external: { network: 'floor' }, sources: { foreignAddresses: [cidr] } }));
    const replayer = await bed.pod('feeds/replayer', 'a1');
    await replayer.space.ip(`address add ${inside} dev eth0`);
    const receiver = await host.join(address, PORT, inside);
    const replay = async (reason) => {
      await expectGroup(bed, 'feeds/four', { reason });
      await expectKnown(bed, 'four', replayer);
      return replayer.send(10, { group: address, from: { address: inside } });
    };
    await expectDrops(bed, 'a1', 'forgedSource', await replay('ExternalNotAllowed'));
    const { sending } = await bed.query('why?namespace=feeds&pod=replayer&group=four');
    expect(sending.sentence).toContain('an external network does not allow');
    allow(['198.51.0.0/16']);
    await expectExactly(await replay('Serving'), receiver);
  });
});
