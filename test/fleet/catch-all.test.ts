import { expect, test } from 'vitest';
import { bytesOf, parseAddress, Span } from '../../agent/wire/ip/address.ts';
import { formatIp } from '../../crds/ip.ts';
import { group, overlayFleet, podObject, selecting } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { Pod } from './bed/bed.ts';
import {
  describeFleet,
  expectComplete,
  expectDrops,
  expectExactly,
  expectGroup,
  expectKnown,
  PORT,
  startBed,
} from './bed/index.ts';
import { connectPods, loseEverywhere } from './bed/underlay.ts';

const FOUR = ['224.0.0.251', '224.2.2.3', '232.1.1.1', '239.255.255.255'];
const SIX = ['ff02::fb', 'ff05::fb', 'ff3e:40:fd00::1', 'ff1e:ffff::ffff:ffff'];
/** A sender must name the link of a link-local address. */
const onLink = (addresses) => addresses.map((address) => address.replace(/^ff02:.*/, '$&%eth0'));

const everything = (namespace, spec = {}) => [
  group(`${namespace}/all`, { address: '224.0.0.0/4', ...spec }),
  group(`${namespace}/all6`, { address: 'ff00::/8', ...spec }),
];

const dualStack = async (bed, ...where) => bed.addIpv6(await bed.pod(...where));

/** The address with that beginning which shares the other's channel. */
function collidingWith(address: string, prefix: string): string {
  const span = new Span('ff00::/8');
  const bytes = bytesOf(parseAddress(prefix));
  bytes.writeUInt32BE((span.channelOf(parseAddress(address)) - span.channelOf(parseAddress(prefix))) >>> 0, 12);
  expect(span.channelOf(parseAddress(formatIp(bytes)))).toBe(span.channelOf(parseAddress(address)));
  return formatIp(bytes);
}

describeFleet('catch-all groups', () => {
  for (const [cni, tags] of Object.entries({ bridge: ['guest'], routed: ['slow'] })) {
    test(`on ${cni} pods carry all but reserved addresses, within the namespace, and narrower groups win`, {
      tags,
    }, async () => {
      const bed = await startBed(['a1', 'a2'], { cni });
      bed.apply(
        ...everything('feeds'),
        group('feeds/closed', { address: '239.1.0.0/16', receivers: selecting({ no: 'pod' }) }),
      );
      const sender = await dualStack(bed, 'feeds/sender', 'a1');
      const pods = [await dualStack(bed, 'feeds/near', 'a1'), await dualStack(bed, 'feeds/far', 'a2')];
      const stranger = await dualStack(bed, 'other/stranger', 'a1');
      // A router joins more by itself.
      await sender.sysctl('net.ipv6.conf.all.forwarding', 1);
      await expectKnown(bed, 'all6', sender, ...pods);

      const [receivers, unheard] = [[], []];
      for (const pod of [...pods, stranger]) {
        (pod === stranger ? unheard : receivers).push(await pod.join(FOUR), await pod.join(SIX, PORT + 1));
        if (pod !== stranger) unheard.push(await pod.join('239.1.1.1', PORT + 2));
      }
      const reserved = await pods[1].counter(`udp dport ${PORT + 3}`);
      for (const name of ['all', 'all6'])
        await expectGroup(bed, `feeds/${name}`, { ready: true, receivers: 2, senders: 0 });

      await sender.send(4, { group: ['224.0.0.1', '224.0.0.2', '224.0.0.22', '224.0.0.106'], port: PORT + 3 });
      await sender.send(4, { group: onLink(['ff02::1', 'ff02::2', 'ff02::1:ff00:4', 'ff05::2']), port: PORT + 3 });
      await expectDrops(bed, 'a1', 'undeclaredGroup', 8);
      await sender.send(10, { group: '239.1.1.1', port: PORT + 2 });
      await sender.send(40, { group: FOUR });
      await sender.send(40, { group: onLink(SIX), from: { address: sender.ipv6 }, port: PORT + 1 });
      await expectExactly(40, ...receivers);
      await expectExactly(0, ...unheard);
      expect(await reserved()).toBe(0);
    });
  }

  test('leave a bridge its neighbour discovery, IGMP and MLD, also for a pod that is not known yet', {
    tags: 'guest',
  }, async () => {
    const bed = await startBed(['a1'], { cni: 'bridge' });
    bed.apply(...everything('feeds'));
    const [sender, reader] = [await dualStack(bed, 'feeds/sender', 'a1'), await dualStack(bed, 'feeds/reader', 'a1')];
    const unknown = await bed.pod('feeds/unknown', 'a1', { declared: false });
    await unknown.space.ip('address add fd00:244::99/64 dev eth0 nodad');
    await expectKnown(bed, 'all6', sender, reader);
    await until(async () =>
      expect(await bed.nodes.a1.space.run('nft', ['list', 'set', 'bridge', 'grovecast', 'pods__unbound'])).toContain(
        unknown.veth,
      ),
    );
    for (const [pod, address] of [
      [reader, reader.ipv6],
      [unknown, 'fd00:244::99'],
    ]) {
      const unicast = await pod.counter(`ip6 daddr ${address} udp dport ${PORT}`);
      await sender.send(1, { group: address });
      await until(async () => expect(await unicast()).toBe(1));
    }
    const reports = [
      await reader.counter('ip daddr 224.0.0.22'),
      await reader.counter('ip6 saddr fe80::2 ip6 daddr ff02::16'),
    ];
    // Without snooping, a bridge floods reports to all its ports.
    await bed.nodes.a1.space.ip('link set cni0 type bridge mcast_snooping 0');
    await Promise.all([sender.join(FOUR), sender.join(SIX, PORT + 1)]);
    for (const count of reports) await until(async () => expect(await count()).toBeGreaterThan(0));
  });

  for (const [delivery, tags] of Object.entries({ BestEffort: [], Reliable: ['slow'] })) {
    test(`that are ${delivery} keep apart IPv6 addresses that share a channel`, { tags }, async () => {
      const bed = await startBed(['a1', 'a2']);
      bed.apply(...everything('feeds', { delivery }));
      const addresses = ['ff05::7', collidingWith('ff05::7', 'ff3e::'), collidingWith('ff05::7', 'ff18:1::')];
      const sender = await dualStack(bed, 'feeds/sender', 'a1');
      const pods = [await dualStack(bed, 'feeds/first', 'a2'), await dualStack(bed, 'feeds/second', 'a2')];
      const strays = [
        await pods[0].counter(`ip6 daddr != ${addresses[0]} udp dport ${PORT}`),
        await pods[1].counter(`ip6 daddr != ${addresses[1]} udp dport ${PORT}`),
      ];
      const receivers = [await pods[0].join(addresses[0]), await pods[1].join(addresses[1])];
      await expectKnown(bed, 'all6', sender);
      await expectGroup(bed, 'feeds/all6', { receivers: 2 });
      const expectCount = (receiver, count) =>
        until(async () => expect(await receiver.tally()).toMatchObject({ count, duplicates: 0 }));
      await sender.send(60, { group: addresses });
      for (const receiver of receivers) await expectCount(receiver, 20);

      await receivers[0].leave();
      await expectGroup(bed, 'feeds/all6', { receivers: 1 });
      await sender.send(60, { group: addresses });
      await expectCount(receivers[1], 40);
      expect(await Promise.all(strays.map((count) => count()))).toEqual([0, 0]);
    });
  }

  test('repair losses, keep to their ports, and can be imported', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(
      ...everything('feeds', { delivery: 'Reliable', ports: [PORT, PORT + 1], receivers: { namespaceSelector: {} } }),
    );
    for (const name of ['all', 'all6']) bed.apply(group(`desk/${name}`, { import: { namespace: 'feeds', name } }));
    const [sender, reader] = [await dualStack(bed, 'feeds/sender', 'a1'), await dualStack(bed, 'desk/reader', 'a2')];
    const receivers = [await reader.join(FOUR), await reader.join(SIX, PORT + 1)];
    await expectKnown(bed, 'all6', sender, reader);
    for (const name of ['all', 'all6']) await expectGroup(bed, `desk/${name}`, { ready: true, receivers: 1 });
    await sender.send(8, { group: FOUR, port: PORT + 2 });
    await expectDrops(bed, 'a1', 'portNotListed', 8);
    const lost = await loseEverywhere(Object.values(bed.nodes), 3);
    await Promise.all([
      sender.send(1_000, { group: FOUR, size: 1_000 }),
      sender.send(1_000, { group: onLink(SIX), from: { address: sender.ipv6 }, port: PORT + 1, size: 1_000 }),
    ]);
    await expectComplete(1_000, ...receivers);
    expect(await lost()).toBeGreaterThan(0);
  });

  test('serve hostNetwork pods, but leave link-local addresses to the node', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const { a1 } = bed.nodes;
    const [onHost, object] = [new Pod('feeds/host', a1), podObject('feeds/host', 'a1', a1.address)];
    bed.apply(...everything('feeds'), overlayFleet('default', { hostNetworkNamespaces: ['feeds'] }));
    bed.apply({ ...object, spec: { ...object.spec, hostNetwork: true } });
    const far = await bed.pod('feeds/far', 'a2');
    await connectPods(far, await bed.pod('feeds/near', 'a1'));
    const route = (address) => a1.space.run('ip', ['route', 'get', address]).catch(String);
    for (const address of ['224.0.1.0', ...FOUR.slice(1)])
      await until(async () => expect(await route(address)).toContain('grovecast0'));
    expect(await route('224.0.0.251')).not.toContain('grovecast0');

    // As a daemon does that uses every interface.
    await a1.space.ip('route add 224.0.0.251 dev grovecast0 src 10.99.1.1 table 7', 'rule add to 224.0.0.251 table 7');
    const [unheard, receivers] = [[], []];
    for (const [pod, port] of [
      [onHost, PORT],
      [far, PORT + 1],
    ]) {
      unheard.push(await pod.join('224.0.0.251', port));
      receivers.push(await pod.join('224.2.2.3', port));
    }
    await expectGroup(bed, 'feeds/all', { receivers: 2 });
    for (const [pod, port] of [
      [far, PORT],
      [onHost, PORT + 1],
    ])
      for (const address of ['224.0.0.251', '224.2.2.3']) await pod.send(20, { group: address, port });
    await expectExactly(20, ...receivers);
    await expectExactly(0, ...unheard);
    await expectDrops(bed, 'a1', 'undeclaredGroup', 20);
    expect(await bed.query('why?namespace=feeds&pod=host&group=224.0.0.251')).toMatchObject({ reason: 'HostNetwork' });
  });
});
