import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { ensurePrograms } from '../../fleet/tools.ts';
import { group, overlayFleet, podObject } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { Pod } from './bed/bed.ts';
import {
  ADDRESS,
  describeFleet,
  expectExactly,
  expectGroup,
  expectKnown,
  expectMore,
  expectUnbroken,
  PORT,
  startBed,
  TICKS,
} from './bed/index.ts';
import { lanNetwork, startLan } from './bed/lan.ts';
import { gapNotice, listenForNotices, NOTICE_PORT } from './bed/notices.ts';
import { socketsOf } from './bed/udp.ts';
import { connectPods } from './bed/underlay.ts';

const PAIR_ADDRESS = '169.254.74.71';
const MDNS = '224.0.0.251';

function applyHostPod(bed, id: string, { name, address }) {
  const object = podObject(id, name, address);
  bed.apply({ ...object, spec: { ...object.spec, hostNetwork: true } });
}

/** A hostNetwork pod on a node that checks reverse paths strictly, and masquerades what pods send out of it, as Calico does. */
async function hostPod(bed, name: string) {
  const node = bed.nodes[name];
  const pod = new Pod(`feeds/host-${name}`, node);
  await pod.sysctl('net.ipv4.conf.all.rp_filter', 1);
  const masquerade = 'ip saddr 10.244.0.0/16 ip daddr != 10.244.0.0/16 masquerade';
  await node.space.run('nft', ['-f', '-'], {
    input: `table ip cni { chain out { type nat hook postrouting priority 100; ${masquerade}; }; }`,
  });
  await node.space.ip('route add default via 10.99.0.1');
  applyHostPod(bed, pod.id, node);
  await until(async () => expect(await node.space.run('nft', ['list', 'tables'])).toContain('ip grovecast-host'));
  return pod;
}

const joinOn = (pod, via: string, address = ADDRESS, port = PORT) =>
  pod.probe.join(address, port, undefined, undefined, via);

/** Returns the lines that it prints, one for each datagram. */
async function joinLikeJava(pod, name: string, address = ADDRESS, port = PORT) {
  const program = new URL('bed/strict-listener.py', import.meta.url).pathname;
  const child = pod.space.spawn('python3', [program, address, String(port), name], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const lines = [];
  createInterface({ input: child.stdout }).on('line', (line) => lines.push(line));
  await until(() => expect(lines.shift()).toBe('joined'));
  return lines;
}

/** Sends to another port until the receivers there have some, which shows that their joins are in force. */
async function expectJoined(sender, ...joins) {
  const stream = await sender.stream({ port: PORT + 9 });
  for (const lines of await Promise.all(joins.map(([pod, name]) => joinLikeJava(pod, name, ADDRESS, PORT + 9))))
    await until(() => expect(lines.length).toBeGreaterThan(0));
  await stream.stop();
}

const expectLines = (lines, count: number, line: string) => until(() => expect(lines).toEqual(Array(count).fill(line)));
const CONSENT = overlayFleet('default', { hostNetworkNamespaces: ['feeds'] });

describeFleet('hostNetwork pods', () => {
  test("take part by the administrator's leave, through restarts, and leave nothing behind", async () => {
    const bed = await startBed(['a1', 'a2']);
    const { a1 } = bed.nodes;
    const onHost = new Pod('feeds/host', a1);
    const object = podObject('feeds/host', 'a1', a1.address);
    await onHost.sysctl('net.ipv4.conf.all.rp_filter', 1);
    bed.apply(TICKS, { ...object, spec: { ...object.spec, hostNetwork: true } });
    const pods = [await bed.pod('feeds/near', 'a1'), await bed.pod('feeds/far', 'a2')];
    await connectPods(...pods);
    await until(async () =>
      expect(await bed.query('why?namespace=feeds&pod=host&group=ticks')).toMatchObject({ reason: 'HostNetwork' }),
    );
    const routes = () => a1.space.run('ip', ['route']);
    expect(await routes()).not.toContain('grovecast');
    await a1.space.ip(`route add ${ADDRESS} dev lo`);

    bed.apply(
      overlayFleet('default', { hostNetworkNamespaces: ['feeds'] }),
      group('feeds/wide', { address: '224.0.0.0/22' }),
    );
    await until(async () =>
      expect((await routes()).match(/^\S+(?= dev grovecast0)/gm)).toEqual(['224.0.1.0/24', '224.0.2.0/23', ADDRESS]),
    );
    const [receiver, ...others] = [
      await onHost.join(),
      ...(await Promise.all(pods.map((pod) => pod.join(ADDRESS, PORT + 1)))),
    ];
    await expectGroup(bed, 'feeds/ticks', { receivers: 3 });
    await expectExactly(await onHost.send(50, { port: PORT + 1, size: 3_000 }), ...others);
    for (const pod of pods) await pod.send(50);
    await expectExactly(100, receiver);

    await pods[1].stream();
    await bed.fleet.stop('a1', 'SIGKILL');
    bed.remove(group('feeds/wide'));
    bed.fleet.startAgent(a1);
    await expectMore(100, receiver);
    await until(async () => expect(await routes()).not.toContain('224.0.'));
    await bed.fleet.stop('a1', 'SIGTERM');
    expect(await a1.space.run('ip', ['link'])).not.toContain('grovecast');
    expect(await a1.space.run('nft', ['list', 'ruleset'])).toBe('');
    expect(await routes()).toContain(`${ADDRESS} dev lo`);
  });

  test('send and receive once by whichever interface they name, beside each other', { tags: 'guest' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(TICKS, CONSENT);
    const [host, pod] = [await hostPod(bed, 'a1'), await bed.pod('feeds/far', 'a2')];
    const named = await joinOn(host, host.address);
    await expectGroup(bed, 'feeds/ticks', { receivers: 1 });
    await pod.send(10, { size: 3_000 });
    await expectExactly(10, named);
    expect((await named.tally()).senders).toEqual([expect.stringContaining(`${pod.address}:`)]);

    const [unnamed, inPod] = [await host.join(), await pod.join(ADDRESS, PORT + 1)];
    const strict = [
      await joinLikeJava(host, 'eth0', ADDRESS, PORT + 1),
      await joinLikeJava(host, 'grovecast0', ADDRESS, PORT + 1),
    ];
    await expectJoined(pod, [host, 'eth0'], [host, 'grovecast0']);
    await expectGroup(bed, 'feeds/ticks', { receivers: 2 });
    await pod.send(10);
    await expectExactly(20, named);
    await expectExactly(10, unnamed);
    await pod.send(10, { port: PORT + 1, size: 3_000, ttl: 7 });
    for (const lines of strict) await expectLines(lines, 10, `${pod.address} 7`);

    const ways = [{}, { via: host.address }, { via: PAIR_ADDRESS }, { from: { address: PAIR_ADDRESS } }];
    for (const way of ways) for (const port of [PORT, PORT + 1]) await host.send(5, { ...way, port, size: 2_000 });
    await expectExactly(10 + 20, inPod, unnamed);
    await expectExactly(20 + 20, named);
    for (const lines of strict) await until(() => expect(lines.length).toBe(10 + 20));
    const sources = (await inPod.tally()).senders.map((sender) => sender.split(':')[0]);
    expect(new Set(sources)).toEqual(new Set([pod.address, host.address]));
  });

  test('have link-local groups, keep their LAN, and get nothing twice where that carries multicast too', {
    tags: 'slow',
  }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const { core } = bed.fleet.network;
    await core.ip(
      ...['node1', 'node2'].map((port) => `link set ${port} type bridge_slave mcast_flood on`),
      'route add 224.0.0.0/4 dev switch',
    );
    bed.apply(group('feeds/mdns', { address: MDNS }), CONSENT);
    const [one, two, pod] = [await hostPod(bed, 'a1'), await hostPod(bed, 'a2'), await bed.pod('feeds/pod', 'a2')];
    const device = new Pod('device', { space: core });
    const [atOne, atTwo, inPod, onLan] = [
      await one.join(MDNS),
      await joinOn(two, two.address, MDNS),
      await pod.join(MDNS),
      await device.join(MDNS),
    ];
    await expectGroup(bed, 'feeds/mdns', { receivers: 3 });
    for (const sender of [one, two, device, pod]) await sender.send(20, { group: MDNS, size: 2_000 });
    await expectExactly(80, atOne, atTwo);
    await expectExactly(60, inPod, onLan);

    // The overlay brings what the LAN does not.
    await core.ip('link set node2 type bridge_slave mcast_flood off');
    await one.send(20, { group: MDNS, size: 2_000 });
    await expectExactly(100, atTwo);
    expect(await bed.query('why?namespace=feeds&pod=host-a2&group=mdns')).toMatchObject({ reason: 'Receiving' });
  });

  test("get a LAN's packets once on its gateway, and end the gateway's join when they leave", async () => {
    const bed = await startBed(['a1', 'a2']);
    const { host: device } = await startLan(bed, ['a1']);
    const externalNetworks = [lanNetwork('floor')];
    bed.apply(
      { ...CONSENT, spec: { ...CONSENT.spec, externalNetworks } },
      group('feeds/ticks', { address: ADDRESS, external: { network: 'floor' } }),
    );
    const [host, pod] = [await hostPod(bed, 'a1'), await bed.pod('feeds/far', 'a2')];
    const receivers = [await host.join(), await joinOn(host, '192.168.7.1'), await pod.join(), await device.join()];
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 2 });
    const joins = () => bed.metric('a1', 'grovecast_agent_external_joins');
    await until(async () => expect(await joins()).toBe(1));
    await expectKnown(bed, 'ticks', pod);
    for (const [sender, way] of [[device], [pod], [host], [host, { via: '192.168.7.1' }]]) await sender.send(10, way);
    await pod.sendRuns(2, 5, 500);
    await expectExactly(50, ...receivers);
    for (const receiver of receivers) await receiver.leave();
    await until(async () => expect(await joins()).toBe(0));
  });

  test("get a LAN's replies to their searches, on its gateway and elsewhere", { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const { host: device } = await startLan(bed, ['a1']);
    bed.apply(
      overlayFleet('default', { ...CONSENT.spec, externalNetworks: [lanNetwork('home', { rewriteSource: true })] }),
      group('feeds/ticks', { address: ADDRESS, external: { network: 'home' } }),
    );
    const hosts = [await hostPod(bed, 'a1'), await hostPod(bed, 'a2')];
    await socketsOf(device)({ port: 1900, join: ADDRESS, answerBytes: 100 });
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving' });
    for (const host of hosts) {
      const open = socketsOf(host);
      for (const from of [undefined, host.address, ...(host === hosts[0] ? ['192.168.7.1'] : [])]) {
        const asker = await open({ from });
        await asker.send('search', ADDRESS, 1900);
        await until(async () => expect(await asker.texts(), `${host.id} from ${from}`).toEqual(['search']));
      }
    }
  });

  test('get the sources that they name, whatever is joined on another interface', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1']);
    bed.apply(group('feeds/ticks', { address: '239.1.1.0/24' }), CONSENT);
    const host = await hostPod(bed, 'a1');
    const [one, two, three] = [
      await bed.pod('feeds/one', 'a1'),
      await bed.pod('feeds/two', 'a1'),
      await bed.pod('feeds/three', 'a1'),
    ];
    const joinSource = ({ address }, port, via = undefined) => host.probe.join(ADDRESS, port, address, undefined, via);
    const expectServed = async (sender, port, receiver) => {
      const stream = await sender.stream({ port, perSecond: 100 });
      await expectMore(10, receiver);
      await stream.stop();
      await expectUnbroken(receiver);
    };
    await expectServed(one, PORT, await joinSource(one, PORT, host.address));
    await expectServed(two, PORT + 1, await joinSource(two, PORT + 1));
    // The kernel shows two sockets with a source each as it would one with both, beside one that takes any.
    await expectServed(two, PORT + 2, await joinSource(two, PORT + 2, host.address));
    const any = await host.join(ADDRESS, PORT + 3);
    await expectServed(three, PORT + 3, any);
    await expectServed(one, PORT + 3, any);
  });

  test("get a replay once, and notices, on the node's interface", { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const spec = { address: ADDRESS, delivery: 'Reliable', replay: { seconds: 20 }, noticePort: NOTICE_PORT };
    bed.apply(group('feeds/ticks', spec), CONSENT);
    const [host, pod] = [await hostPod(bed, 'a1'), await bed.pod('feeds/far', 'a2')];
    await expectKnown(bed, 'ticks', pod);
    await pod.send(20);
    const named = await joinOn(host, host.address);
    await expectExactly(20, named);
    const unnamed = await host.join();
    await expectJoined(pod, [host, 'grovecast0']);
    await pod.send(10);
    await expectExactly(10, unnamed);
    await expectExactly(30, named);

    const other = '239.1.1.2';
    bed.apply(group('feeds/other', { ...spec, address: other }));
    const [notices, receiver] = [
      await listenForNotices(host, other, '', host.address),
      await joinOn(host, host.address, other),
    ];
    await expectGroup(bed, 'feeds/other', { reason: 'Serving', receivers: 1 });
    await expectExactly(await pod.send(10, { group: other }), receiver);
    await bed.fleet.stop('a1', 'SIGKILL');
    bed.fleet.startAgent(bed.nodes.a1);
    await until(() => expect(notices).toContainEqual(gapNotice('interrupted', null, null)));
  });

  test('miss nothing of a Reliable group on either interface in a handover', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const startAgent = () => bed.fleet.startAgent(bed.nodes.a1, '--run-dir', `${bed.fleet.folder}/run`);
    await bed.fleet.stop('a1', 'SIGTERM');
    startAgent();
    bed.apply(group('feeds/ticks', { address: ADDRESS, delivery: 'Reliable' }), CONSENT);
    const [host, pod] = [await hostPod(bed, 'a1'), await bed.pod('feeds/far', 'a2')];
    const strict = [await joinLikeJava(host, 'eth0'), await joinLikeJava(host, 'grovecast0')];
    const inPod = await pod.join(ADDRESS, PORT + 1);
    await expectJoined(pod, [host, 'eth0'], [host, 'grovecast0']);
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 2 });
    const streams = [
      await pod.stream({ perSecond: 200 }),
      await host.stream({ port: PORT + 1, perSecond: 200, via: host.address }),
    ];
    startAgent();
    await until(() => expect(bed.fleet.log('a1').match(/"started"/g)).toHaveLength(3), 60_000);
    await expectMore(200, inPod);
    const [toHost, toPod] = await Promise.all(streams.map((stream) => stream.stop()));
    await expectExactly(toPod, inPod);
    for (const lines of strict) await until(() => expect(lines.length).toBe(toHost));
  });

  test('are all named by why and status when a group serves them, or cannot', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1']);
    bed.apply(
      overlayFleet('default', { hostNetworkNamespaces: ['feeds', 'other'] }),
      TICKS,
      group('other/ticks', { address: ADDRESS }),
      group('feeds/six', { address: 'ff3e::1' }),
      group('feeds/shout', { address: '255.255.255.255', ports: [PORT] }),
    );
    const [host, pod] = [await hostPod(bed, 'a1'), await bed.pod('feeds/pod', 'a1')];
    for (const id of ['feeds/second', 'other/third']) applyHostPod(bed, id, bed.nodes.a1);
    const receiver = await host.join();
    const why = (namespace, name, subject) => bed.query(`why?namespace=${namespace}&pod=${name}&group=${subject}`);
    for (const [namespace, name, subject, cause] of [
      ['feeds', 'second', 'six', 'only IPv4 multicast'],
      ['feeds', 'second', 'shout', 'only IPv4 multicast'],
      ['other', 'third', 'ticks', 'another namespace has 239.1.1.1'],
    ]) {
      const message = expect.stringMatching(`${name} .*${cause}`);
      await expectGroup(bed, `${namespace}/${subject}`, { ready: true, reason: 'HostNetwork', message });
      const { reason, sentence, sending } = await why(namespace, name, subject);
      expect([reason, sentence, sending]).toEqual(['HostNetwork', message, undefined]);
    }
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 1 });
    await expectExactly(await pod.send(10), receiver);
    for (const name of ['host-a1', 'second'])
      await until(async () => expect(await why('feeds', name, 'ticks')).toMatchObject({ reason: 'Receiving' }));
  });

  test('degrade the group when the rules for their interface cannot be set', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1']);
    const { space, address } = bed.nodes.a1;
    const owner = space.spawn('nft', ['-i']);
    owner.stdin.write('add table netdev grovecast-host { flags owner; }\nadd table ip grovecast-host\n');
    await until(async () => expect(await space.run('nft', ['list', 'ruleset'])).toContain('flags owner'));
    bed.apply(TICKS, CONSENT);
    const [host, pod] = [await hostPod(bed, 'a1'), await bed.pod('feeds/pod', 'a1')];
    const receiver = await joinOn(host, address);
    await expectGroup(bed, 'feeds/ticks', {
      reason: 'PodNotBound',
      message: expect.stringContaining('joined on eth0'),
    });
    owner.stdin.end();
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving', receivers: 1 });
    await expectExactly(await pod.send(10), receiver);
  });

  test('run stock Cyclone DDS with a pod of another node', { tags: 'slow' }, async () => {
    await ensurePrograms({ ddsperf: 'cyclonedds-tools' }, console.error);
    const bed = await startBed(['a1', 'a2']);
    bed.apply(group('feeds/dds', { address: '239.255.0.1' }), CONSENT);
    const [host, pod] = [await hostPod(bed, 'a1'), await bed.pod('feeds/pod', 'a2')];
    await connectPods(pod);
    await host.space.ip(`route add ${pod.address} via ${pod.node.address}`);
    await pod.node.space.ip('route add default via 10.99.0.1');
    await expectKnown(bed, 'dds', pod);
    for (const [writer, reader] of [
      [host, pod],
      [pod, host],
    ]) {
      const [, output] = await Promise.all([
        writer.space.run('ddsperf', '-D 6 pub 100Hz size 1k'.split(' ')),
        reader.space.run('ddsperf', '-D 5 -Qminmatch:1 -Qsamples:200 sub'.split(' ')),
      ]);
      expect(output).toMatch(/size 1024 total [1-9]\d{2,} lost 0 /);
    }
  });
});
