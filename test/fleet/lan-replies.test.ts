import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ensurePrograms } from '../../fleet/tools.ts';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { Pod } from './bed/bed.ts';
import {
  describeFleet,
  expectDrops,
  expectExactly,
  expectGroup,
  expectKnown,
  expectMore,
  PORT,
  startBed,
} from './bed/index.ts';
import { activeFirst, lanNetwork, startLan } from './bed/lan.ts';
import { socketsOf } from './bed/udp.ts';

const [SSDP, MDNS] = ['239.255.255.250', '224.0.0.251'];
const GATEWAY = '192.168.7.1';
const MAPPINGS = 'grovecast_agent_external_mappings';
const packets = (direction) => `grovecast_agent_external_packets_total{direction="${direction}"}`;

/** The LAN's gateway is a1. No route leads from the LAN to a pod, or from one node's pods to another's. */
async function startHome(addresses, { cni = 'routed', gateways = ['a1'], network = { rewriteSource: true } } = {}) {
  const bed = await startBed([...gateways, 'b1'], { cni });
  const lan = await startLan(bed, gateways);
  bed.apply(overlayFleet('default', { externalNetworks: [lanNetwork('home', network)] }));
  for (const [index, address] of addresses.entries())
    bed.apply(group(`feeds/g${index}`, { address, external: { network: 'home' } }));
  const [near, far] = [
    await bed.addIpv6(await bed.pod('feeds/near', 'a1')),
    await bed.addIpv6(await bed.pod('feeds/far', 'b1')),
  ];
  for (const index of addresses.keys()) await expectGroup(bed, `feeds/g${index}`, { reason: 'Serving' });
  await expectKnown(bed, 'g0', near, far);
  return { bed, ...lan, near, far, pods: [near, far] };
}

const expectTexts = (socket, texts) => until(async () => expect(await socket.texts()).toEqual(texts));

describeFleet("a LAN's unicast replies", () => {
  test('reach the pod that asked, on any node, from one source port, at any size, over both versions of IP', async () => {
    const { bed, host, pods } = await startHome([SSDP, 'ff05::c', 'ff02::c'], { cni: 'bridge' });
    const [onHost, ...onPods] = [host, ...pods].map(socketsOf);
    await host.sysctl('net.ipv4.ip_default_ttl', 99);
    const frames = await pods[1].counter('meta pkttype host ip ttl 99 udp dport 40000');
    for (const [type, address, source, sourcePort] of [
      ['udp4', SSDP, host.address, 40_000],
      ['udp6', 'ff05::c', host.ipv6, 40_000],
      ['udp6', 'ff02::c', host.ipv6, 40_001],
    ]) {
      const device = await onHost({ type, port: 1900, join: address, answerBytes: 65_000 });
      const askers = await Promise.all(onPods.map((open) => open({ type, port: sourcePort })));
      // The second search is cut into fragments, and so leaves its pod with a finished checksum.
      for (const bytes of [10, 3_000])
        for (const [index, asker] of askers.entries()) await asker.send(`pod ${index}`.padEnd(bytes), address, 1900);
      for (const [index, asker] of askers.entries()) {
        const reply = { text: `pod ${index}`, bytes: 65_000, address: source, port: 1900 };
        await until(async () => expect(await asker.heard()).toEqual([reply, reply]));
      }
      const ports = new Set((await device.heard()).map(({ port }) => port));
      expect([ports.size, ports.has(sourcePort)]).toEqual([2, true]);
      for (const socket of [device, ...askers]) await socket.close();
    }
    expect(await frames()).toBeGreaterThanOrEqual(2);
    expect([await bed.metric('a1', MAPPINGS), await bed.metric('a1', packets('replies'))]).toEqual([6, 12]);
  });

  test("reach no other port, come only from that LAN, are limited, and take nothing from the node's programs", {
    tags: 'slow',
  }, async () => {
    const { bed, host, near, far } = await startHome([SSDP, MDNS]);
    const [onHost, onNode, onNear, onFar] = [host, new Pod('a1', bed.nodes.a1), near, far].map(socketsOf);
    const [device, responder] = [await onHost({ port: 1900, join: SSDP }), await onHost({ port: 5353, join: MDNS })];
    const [asker, silent] = [await onFar({ port: 4_000 }), await onFar({ port: 4_001 })];
    await asker.send('search', SSDP, 1900);
    await expectTexts(device, ['search']);
    await device.send('unasked', GATEWAY, silent.port);
    await (await onNear()).send('from a pod', GATEWAY, asker.port);
    await (await onHost()).send('from another port', GATEWAY, asker.port);
    await expectTexts(asker, ['from another port']);
    expect(await silent.texts()).toEqual([]);

    // A program of the node gets its port back, and keeps one that it has.
    const daemon = await onNode({ port: asker.port, reuseAddr: true });
    await device.send('contested', GATEWAY, asker.port);
    await expectDrops(bed, 'a1', 'replyNotAsked', 1);
    await asker.send('again', SSDP, 1900);
    await expectTexts(device, ['search', 'again']);
    const { port } = (await device.heard())[1];
    await device.send('for the node', GATEWAY, asker.port);
    await device.send('for the pod', GATEWAY, port);
    await expectTexts(daemon, ['for the node']);
    await expectTexts(asker, ['from another port', 'for the pod']);

    // All who ask from the port of mDNS keep it, and share its replies.
    const resolvers = [await onNear({ port: 5353 }), await onFar({ port: 5353 })];
    for (const resolver of resolvers) await resolver.send('query', MDNS, 5353);
    await until(async () => expect(await responder.heard()).toMatchObject([{ port: 5353 }, { port: 5353 }]));
    await responder.send('answer', GATEWAY, 5353);
    for (const resolver of resolvers) await until(async () => expect(await resolver.texts()).toContain('answer'));

    const startedAtMs = performance.now();
    await device.send('flood', GATEWAY, port, 10_000);
    await until(async () => {
      const [passed, dropped] = [(await asker.texts()).length - 2, await bed.drops('a1', 'replyOverRate')];
      expect(passed + dropped).toBe(10_000);
      expect(passed).toBeLessThanOrEqual(2_000 + performance.now() - startedAtMs);
      expect(dropped).toBeGreaterThan(0);
    });
  });

  test('end 30 s after the last search, however many come', { tags: 'slow' }, async () => {
    const { bed, host, far } = await startHome([SSDP]);
    const [device, asker] = [await socketsOf(host)({ port: 1900, join: SSDP, answerBytes: 0 }), await socketsOf(far)()];
    await asker.send('search', SSDP, 1900);
    await expectTexts(asker, ['search']);
    await until(async () => {
      await device.send('late', GATEWAY, asker.port);
      expect(await bed.metric('a1', MAPPINGS)).toBe(0);
    }, 45_000);
    expect(await bed.nodes.a1.space.run('ss', ['-Huan', `sport = ${asker.port}`])).toBe('');
  });
});

describeFleet('a sourceAddress', () => {
  test.each([
    { address: '232.1.1.1', sourceAddress: '192.168.7.250', type: 'udp4' },
    { address: 'ff3e::77', sourceAddress: 'fd00:7::fa', type: 'udp6' },
  ])(
    'stays the source of $address, and gets the replies, through a failover',
    { tags: 'slow' },
    async ({ address, sourceAddress, type }) => {
      const gateways = ['a1', 'a2'];
      const { bed, host, far } = await startHome([address], { gateways, network: { sourceAddress } });
      const holders = async () => {
        const lists = await Promise.all(gateways.map((name) => bed.nodes[name].space.run('ip', ['address'])));
        return gateways.filter((_, index) => lists[index].includes(`${sourceAddress}/`));
      };
      const receiver = await host.join(address, PORT, sourceAddress);
      await socketsOf(host)({ type, port: 1900, answerBytes: 0 });
      const asker = await socketsOf(far)({ type });
      const expectReply = (text) =>
        until(async () => {
          await asker.send(text, address, 1900);
          expect(await asker.texts()).toContain(text);
        });
      await expectExactly(await far.send(50, { group: address, from: { port: 4_000 } }), receiver);
      await far.stream({ group: address, from: { port: 4_001 } });
      await expectReply('before');
      const [first, second] = await activeFirst(bed, gateways, MAPPINGS);
      expect(await holders()).toEqual([first]);

      await bed.fleet.stop(first, 'SIGKILL');
      await until(async () => expect(await bed.metric(second, packets('sent'))).toBeGreaterThan(0));
      await expectMore(200, receiver);
      const mac = (await bed.nodes[second].space.run('ip', ['link', 'show', 'lan0'])).match(/ether (\S+)/)[1];
      expect(await host.space.run('ip', ['neighbor', 'show', sourceAddress])).toContain(mac);
      await expectReply('after');
      expect(await receiver.tally()).toMatchObject({
        duplicates: 0,
        senders: [4_000, 4_001].map((port) => `${sourceAddress}:${port}`),
      });
      await until(async () => expect(await holders()).toEqual([second]));
      await bed.fleet.stop(second, 'SIGTERM');
      expect(await holders()).toEqual([]);
    },
  );
});

describeFleet("Debian's programs on a LAN", () => {
  const CAMERA = '11111111-2222-3333-4444-555555555555';
  /** For the A record of printer.local. */
  const QUERY = '\0\x07\0\0\0\x01\0\0\0\0\0\0\x07printer\x05local\0\0\x01\0\x01';
  const SCHEMAS = 'http://schemas.xmlsoap.org/ws';
  const probe = () =>
    `<soap:Envelope xmlns:soap="http://www.w3.org/2003/05/soap-envelope" xmlns:wsa="${SCHEMAS}/2004/08/addressing"
      xmlns:wsd="${SCHEMAS}/2005/04/discovery" xmlns:wsdp="${SCHEMAS}/2006/02/devprof">
      <soap:Header><wsa:To>urn:schemas-xmlsoap-org:ws:2005:04:discovery</wsa:To>
      <wsa:Action>${SCHEMAS}/2005/04/discovery/Probe</wsa:Action>
      <wsa:MessageID>urn:uuid:${randomUUID()}</wsa:MessageID></soap:Header>
      <soap:Body><wsd:Probe><wsd:Types>wsdp:Device</wsd:Types></wsd:Probe></soap:Body></soap:Envelope>`;
  const PACKAGES = {
    'avahi-daemon': 'avahi-daemon',
    'dbus-daemon': 'dbus-daemon',
    wsdd: 'wsdd',
    minidlnad: 'minidlna',
    'gssdp-discover': 'gupnp-tools',
  };
  beforeAll(() => ensurePrograms(PACKAGES, (line) => process.stderr.write(`${line}\n`)), 600_000);

  test('answer one-shot mDNS, WS-Discovery and SSDP from pods', { tags: 'slow' }, async () => {
    const { bed, host, pods } = await startHome([SSDP, MDNS]);
    const avahi = [
      '--mount',
      '--uts',
      '--pid',
      '--kill-child',
      'sh',
      'test/fleet/bed/avahi.sh',
      'printer',
      'sleep',
      '120',
    ];
    const { folder } = bed.fleet;
    const config = join(folder, 'minidlna.conf');
    writeFileSync(
      config,
      `port=8200\n${['media_dir', 'db_dir', 'log_dir'].map((key) => `${key}=${folder}\n`).join('')}`,
    );
    host.space.spawn('unshare', avahi, { stdio: 'ignore' });
    host.space.spawn('wsdd', ['--ipv4only', '--no-http', '--uuid', CAMERA], { stdio: 'ignore' });
    host.space.spawn('minidlnad', ['-S', '-f', config, '-P', `${config}.pid`], { stdio: 'ignore' });

    for (const pod of pods) {
      const open = socketsOf(pod);
      const [resolver, prober] = [await open(), await open()];
      await until(async () => {
        await resolver.send(QUERY, MDNS, 5353);
        expect(await resolver.heard()).toContainEqual(
          expect.objectContaining({ address: host.address, port: 5353, text: expect.stringContaining('printer') }),
        );
      });
      await until(async () => {
        await prober.send(probe(), SSDP, 3702);
        expect((await prober.texts()).join()).toMatch(new RegExp(`ProbeMatches.*${CAMERA}`));
      });
      const replies = await pod.counter(`ip daddr ${pod.address} udp sport 1900`);
      const found = await pod.space.run('gssdp-discover', ['-i', 'eth0', '-n', '3', '-t', 'upnp:rootdevice']);
      expect(found).toContain(`http://${host.address}:8200/`);
      expect(await replies()).toBeGreaterThan(0);
    }
  });
});
