import { rmSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { noticePacket } from '../../agent/ports/notices/datagram.ts';
import { parseAddress } from '../../agent/wire/ip/address.ts';
import { ensurePrograms } from '../../fleet/tools.ts';
import { group, imported, layeringPolicy, overlayFleet, podObject } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { startApplication } from './bed/application.ts';
import { Pod } from './bed/bed.ts';
import { expectAgentReady } from './bed/gaps.ts';
import {
  ADDRESS,
  describeFleet,
  expectComplete,
  expectDrops,
  expectExactly,
  expectGroup,
  expectKnown,
  expectMore,
  PORT,
  startBed,
  startTicks,
} from './bed/index.ts';
import { startLan } from './bed/lan.ts';
import { gapNotice, linesOf, listenForNotices, missedIn, NOTICE_PORT } from './bed/notices.ts';
import { capDownlink, connectPods, lose } from './bed/underlay.ts';
import { dropInto } from './bed/veths.ts';
import { expectLink, introduce, startClusters } from './bed/wan.ts';

const RELIABLE = { delivery: 'Reliable', noticePort: NOTICE_PORT };
/** A source's agent drops what is above this rate, and tells of that exactly. */
const SLOW = layeringPolicy('feeds/slow', { layers: [{ name: 'all', maxRate: '200k' }] });
const LIMITED = { ...RELIABLE, layeringPolicy: 'slow' };
const INTERRUPTED = gapNotice('interrupted', null, null);

/** What has arrived and what the notices say is missing add up to what was sent. */
function expectAccounted(sent: number, receiver, notices) {
  return until(async () =>
    expect([notices.length > 0, (await receiver.tally()).count + missedIn(notices)]).toEqual([true, sent]),
  );
}

/** Sends the text of a notice from an ordinary socket. */
function imitate(pod, address: string) {
  const { from, ...notice } = gapNotice('lost', 'forged', 1);
  const program = `const socket = require('node:dgram').createSocket('udp4');
    socket.send(process.argv[1], ${NOTICE_PORT}, process.argv[2], () => socket.close());`;
  return pod.space.run(process.execPath, ['-e', program, JSON.stringify(notice), address]);
}

describeFleet('the examples in Python and Java', () => {
  beforeAll(() => ensurePrograms({ python3: 'python3', javac: 'default-jdk-headless' }, console.error), 600_000);

  test('print each gap with its size, and nothing that a pod has sent', async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(SLOW);
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a2', 'a2'], LIMITED);
    await connectPods(sender, ...pods);
    const printed = [
      linesOf(pods[0], 'python3', 'examples/notices/notices.py', ADDRESS, NOTICE_PORT),
      linesOf(pods[1], 'java', 'examples/notices/Notices.java', ADDRESS, NOTICE_PORT),
    ];
    for (const pod of pods) {
      await pod.sysctl('net.ipv4.conf.all.rp_filter', 1);
      await until(async () => expect(await pod.space.run('cat', ['/proc/net/igmp'])).toMatch(/010101EF\s+2/), 60_000);
      const arrived = await pod.counter(`udp dport ${NOTICE_PORT}`);
      await imitate(sender, pod.address);
      await until(async () => expect(await arrived()).toBe(1));
      // The pod's own kernel loops this back.
      await imitate(pod, ADDRESS);
    }
    const sent = await sender.send(300);
    for (const [index, notices] of printed.entries()) {
      await expectAccounted(sent, receivers[index], notices);
      for (const notice of notices)
        expect(notice).toEqual({ version: 1, type: 'gap', cause: 'lost', layer: 'all', missed: expect.any(Number) });
    }
  });
});

describeFleet('nothing but notices reaches the notice port', () => {
  test('from pods on the same bridge or another node, the library, a hostNetwork pod or a LAN', async () => {
    const bed = await startBed(['a1', 'a2'], { cni: 'bridge' });
    const { host } = await startLan(bed, ['a1']);
    const network = { name: 'floor', nodeSelector: { lan: 'yes' }, interface: 'lan0', namespaces: ['feeds'] };
    const onHost = podObject('feeds/host', 'a1', bed.nodes.a1.address);
    bed.apply(overlayFleet('default', { externalNetworks: [network], hostNetworkNamespaces: ['feeds'] }), {
      ...onHost,
      spec: { ...onHost.spec, hostNetwork: true },
    });
    bed.apply(group('feeds/ticks', { address: ADDRESS, noticePort: NOTICE_PORT, external: { network: 'floor' } }));
    const [reader, near] = [await bed.pod('feeds/reader', 'a2'), await bed.pod('feeds/near', 'a2')];
    const [far, stranger] = [await bed.pod('feeds/far', 'a1'), await bed.pod('other/stranger', 'a2')];
    const [receiver, notices] = [await reader.join(), await listenForNotices(reader)];
    await expectKnown(bed, 'ticks', reader, near, far);
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', nodes: 2 });
    await until(async () => expect(await bed.metric('a1', 'grovecast_agent_external_joins')).toBe(1));

    const senders = [near, far, new Pod('feeds/host', bed.nodes.a1), host];
    for (const sender of [stranger, ...senders])
      for (const size of [100, 3_000]) await sender.send(1, { port: NOTICE_PORT, size });
    const publishing = startApplication(far).run(
      async ({ client }, port) => (await client.group('ticks').publisher()).send('{}', { port }),
      NOTICE_PORT,
    );
    await expect(publishing).rejects.toThrow(`Invalid: ${NOTICE_PORT} is the group's noticePort`);
    await expectDrops(bed, 'a1', 'noticePort', 6);
    await expectDrops(bed, 'a2', 'noticePort', 2);
    await until(async () =>
      expect(await bed.fleet.ask('why', 'reader', 'feeds/ticks')).toContain(
        'the packets of near are refused because they go to the spec.noticePort of ticks',
      ),
    );
    for (const sender of senders) await sender.send(1, { size: 3_000 });
    await expectExactly(senders.length, receiver);
    expect(notices).toEqual([]);
  });

  test('from a pod on the same bridge whose frames have priority tags, which a kernel takes off', {
    tags: 'slow',
  }, async () => {
    const bed = await startBed(['a1'], { cni: 'bridge' });
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a1'], { noticePort: NOTICE_PORT });
    const stranger = await bed.pod('other/stranger', 'a1');
    const [notices, unfenced] = [
      await listenForNotices(pods[0]),
      await listenForNotices(await bed.pod('other/reader', 'a1')),
    ];
    const packet = noticePacket(parseAddress(ADDRESS), NOTICE_PORT, Buffer.from('{}')).fill(0, 26, 28);
    const tagStacks = ['', '81000000', '8100000081000000', '88a800008100e000', '8100000088a8000081000000'];
    const frames = tagStacks.map((tags) => `ffffffffffff020000000001${tags}0800${packet.toString('hex')}`);
    const program = `import socket, sys
for frame in sys.argv[1:]: socket.socket(socket.AF_PACKET, socket.SOCK_RAW).sendto(bytes.fromhex(frame), ("eth0", 0))`;
    await stranger.space.run('python3', ['-c', program, ...frames]);
    await until(() => expect(unfenced).toHaveLength(frames.length));
    await expectComplete(await sender.send(1), ...receivers);
    expect(notices).toEqual([]);
  });
});

describeFleet('a pod hears', () => {
  test('of the gaps that the library hears of on a lossy link', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const { sender, pods } = await startTicks(bed, 'a1', ['a2'], { ...RELIABLE, delivery: 'Ordered' });
    const [notices, events] = [await listenForNotices(pods[0]), await startApplication(pods[0]).subscribe('ticks')];
    await lose(bed.nodes.a1, bed.nodes.a2, 50);
    const stream = await sender.stream();
    await until(() => expect(notices.length).toBeGreaterThan(3), 50_000);
    await stream.stop();
    await until(async () => {
      const gaps = (await events()).filter(({ type }) => type === 'gap');
      expect(notices).toEqual(gaps.map(({ cause, layer, missed }) => gapNotice(cause, layer, missed ?? null)));
    });
  });

  test('of gaps in IPv6, in a range, for a source-specific join, by an import and on the host', {
    tags: 'slow',
  }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const object = podObject('feeds/host', 'a2', bed.nodes.a2.address);
    bed.apply(
      SLOW,
      overlayFleet('default', { hostNetworkNamespaces: ['feeds'] }),
      { ...object, spec: { ...object.spec, hostNetwork: true } },
      group('feeds/six', { ...LIMITED, address: 'ff3e::5' }),
      group('feeds/range', { ...LIMITED, address: '232.1.0.0/16' }),
      group('feeds/ticks', { ...LIMITED, address: ADDRESS, receivers: { namespaceSelector: {} } }),
      group('desk/prices', { import: { namespace: 'feeds', name: 'ticks' } }),
    );
    const [sender, reader] = [await bed.pod('feeds/sender', 'a1'), await bed.pod('feeds/reader', 'a2')];
    const [importer, onHost] = [await bed.pod('desk/reader', 'a2'), new Pod('feeds/host', bed.nodes.a2)];
    for (const pod of [sender, reader]) await bed.addIpv6(pod);
    await onHost.sysctl('net.ipv4.conf.all.rp_filter', 1);
    await bed.nodes.a2.space.ip('route add default dev eth0');
    await until(async () => expect(await onHost.space.run('ip', ['route'])).toContain(`${ADDRESS} dev grovecast0`));
    const six = [await reader.join('ff3e::5'), await listenForNotices(reader, 'ff3e::5')];
    const channel = [
      await reader.join('232.1.0.1', PORT, sender.address),
      await listenForNotices(reader, '232.1.0.1', '192.0.0.8'),
    ];
    const otherChannel = await listenForNotices(reader, '232.1.0.2', '192.0.0.8');
    const ticks = [];
    for (const pod of [importer, onHost]) ticks.push([await pod.join(), await listenForNotices(pod)]);
    await expectKnown(bed, 'six', sender);
    for (const [name, receivers] of Object.entries({ six: 1, range: 1, ticks: 2 }))
      await expectGroup(bed, `feeds/${name}`, { receivers });

    await expectAccounted(await sender.send(300, { group: 'ff3e::5' }), ...six);
    expect(six[1][0].from).toBe('100:0:0:1::1 0');
    await expectAccounted(await sender.send(300, { group: '232.1.0.1' }), ...channel);
    await until(() => expect(otherChannel).toEqual(channel[1]));
    const sent = await sender.send(300);
    for (const each of ticks) await expectAccounted(sent, ...each);
  });

  test('of gaps in a group of another cluster, which cannot write to its notice port', { tags: 'slow' }, async () => {
    const { east, west } = await startClusters({ east: {}, west: {} });
    introduce(east, west);
    await expectLink(east, west, { state: 'Up' });
    east.apply(SLOW, group('feeds/ticks', { ...LIMITED, address: ADDRESS, export: [{ cluster: 'west' }] }));
    west.apply(imported('feeds/ticks', 'east'));
    const [sender, reader] = await Promise.all([
      east.pod('feeds/sender', Object.keys(east.nodes).at(-1)),
      west.pod('feeds/reader', Object.keys(west.nodes).at(-1), { address: '10.244.0.9' }),
    ]);
    await expectKnown(west, 'ticks', reader);
    const [receiver, notices] = [await reader.join(), await listenForNotices(reader)];
    await expectKnown(east, 'ticks', sender);
    const greetings = await sender.stream({ port: PORT + 1, perSecond: 10, size: 100 });
    await expectMore(1, await reader.join(ADDRESS, PORT + 1));
    await greetings.stop();
    await imitate(sender, ADDRESS);
    await expectAccounted(await sender.send(300), receiver, notices);
    expect(new Set(notices.map(({ layer }) => layer))).toEqual(new Set(['all']));
  });

  test('of what its own veth has refused, once that takes writes again, and its neighbour does not', {
    tags: 'slow',
  }, async () => {
    const bed = await startBed(['a1']);
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a1', 'a1'], { noticePort: NOTICE_PORT });
    const [notices, ofNeighbor] = [await listenForNotices(pods[0]), await listenForNotices(pods[1])];
    const mend = await dropInto(pods[0]);
    await expectComplete(await sender.send(3), receivers[1]);
    await until(async () => expect(await bed.drops('a1', 'injectFailed')).toBeGreaterThan(3));
    await mend();
    await until(() => expect(notices).toEqual([gapNotice('refused', 'default', 3)]));
    expect(ofNeighbor).toEqual([]);
  });

  test("of its agent's restart, unless that was orderly and the group is Reliable", { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(group('feeds/plain', { address: '239.2.2.2', noticePort: NOTICE_PORT }));
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a2'], RELIABLE);
    const [reliable, plain] = [await listenForNotices(pods[0]), await listenForNotices(pods[0], '239.2.2.2')];
    await expectGroup(bed, 'feeds/plain', { receivers: 1 });
    await sender.stream();
    const restart = async (signal, meanwhile = () => {}) => {
      await expectMore(1_000, ...receivers);
      await bed.fleet.stop('a2', signal);
      meanwhile();
      bed.fleet.startAgent(bed.nodes.a2);
      await expectAgentReady(bed, 'a2');
      await expectMore(500, ...receivers);
    };
    await restart('SIGTERM');
    expect([reliable, plain, (await receivers[0].tally()).missing]).toEqual([[], [INTERRUPTED], 0]);
    await restart('SIGKILL');
    expect([reliable, plain]).toEqual([[INTERRUPTED], Array(2).fill(INTERRUPTED)]);
    await restart('SIGTERM', () => rmSync(bed.fleet.stateDir('a2'), { recursive: true }));
    expect([reliable, plain]).toEqual([Array(2).fill(INTERRUPTED), Array(3).fill(INTERRUPTED)]);
  });

  test('of a gap that its agent finds only as it hands over', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1']);
    const start = () => bed.fleet.startAgent(bed.nodes.a1, '--run-dir', `${bed.fleet.folder}/run`);
    await bed.fleet.stop('a1', 'SIGTERM');
    start();
    const { sender, pods } = await startTicks(bed, 'a1', ['a1'], RELIABLE);
    const notices = await listenForNotices(pods[0]);
    // Its messages may be on their way to the agent that stops.
    await startApplication(sender).run(async ({ client }) => void (await client.group('ticks').publisher()));
    start();
    await until(() => expect(bed.fleet.log('a1')).toContain('handed over'), 30_000);
    await until(() => expect(notices).toEqual([INTERRUPTED]));
  });

  test('which layers are shed, and when they are back', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const layers = ['base', 'top'].map((name, index) => ({ name, ports: [PORT + index] }));
    bed.apply(layeringPolicy('feeds/video', { layers }));
    bed.apply(group('feeds/ticks', { address: ADDRESS, noticePort: NOTICE_PORT, layeringPolicy: 'video' }));
    const [sender, reader] = [await bed.pod('feeds/sender', 'a1'), await bed.pod('feeds/reader', 'a2')];
    await expectKnown(bed, 'ticks', sender, reader);
    const notices = await listenForNotices(reader);
    const expectLast = (receiving, shed) =>
      until(
        () => expect(notices.at(-1)).toEqual({ version: 1, type: 'layers', receiving, shed, from: '192.0.0.8 0' }),
        30_000,
      );
    await expectLast(['base', 'top'], []);
    for (const { ports } of layers) await sender.stream({ perSecond: 200, size: 1_250, port: ports[0] });
    await capDownlink(bed.fleet.network, bed.nodes.a2, 3);
    await expectLast(['base'], ['top']);
    await capDownlink(bed.fleet.network, bed.nodes.a2);
    await expectLast(['base', 'top'], []);
  });
});
