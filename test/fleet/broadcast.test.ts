import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { ensurePrograms } from '../../fleet/tools.ts';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { startApplication } from './bed/application.ts';
import {
  describeFleet,
  expectComplete,
  expectDrops,
  expectExactly,
  expectGroup,
  expectKnown,
  expectMore,
  PORT,
  startBed,
} from './bed/index.ts';
import { lanNetwork, startLan } from './bed/lan.ts';
import { gapNotice, listenForNotices, NOTICE_PORT } from './bed/notices.ts';
import { socketsOf } from './bed/udp.ts';

const ALL = '255.255.255.255';
/** An agent finds a pod in /proc by its address, so other fleets on this machine must not have the same. */
const ROUTED = `10.246.${process.pid % 256}.3`;
const broadcast = (spec = {}, name = 'shout') => group(`feeds/${name}`, { address: ALL, ports: [PORT], ...spec });
const why = (bed, pod, subject = 'shout') => bed.query(`why?namespace=feeds&pod=${pod}&group=${subject}`);

/** Each node has a /24 of its own. One pod is routed, and has a /32. */
async function startSubnets(spec = {}, options = {}) {
  const bed = await startBed(['a1', 'a2'], { cni: 'bridge', ...options });
  bed.apply(broadcast(spec));
  const pods = {
    sender: await bed.pod('feeds/sender', 'a1', { address: '10.244.1.2' }),
    near: await bed.pod('feeds/near', 'a1', { address: '10.244.1.3' }),
    stranger: await bed.pod('other/stranger', 'a1', { address: '10.244.1.4' }),
    far: await bed.pod('feeds/far', 'a2', { address: '10.244.2.2', mtu: 1280 }),
    routed: await bed.pod('feeds/routed', 'a2', { address: ROUTED, declared: false }),
  };
  await bed.nodes.a2.space.ip(`link set ${pods.routed.veth} nomaster`);
  await pods.routed.space.ip(`address add ${ROUTED}/32 dev eth0`, `address delete ${ROUTED}/24 dev eth0`);
  bed.apply(pods.routed.object);
  await expectGroup(bed, 'feeds/shout', { reason: 'Serving', receivers: 4 });
  return { bed, ...pods };
}

describeFleet('broadcast groups', () => {
  test("reach each pod once, at 255.255.255.255 or at its own subnet's address, and stay in their namespace", async () => {
    const { bed, sender, near, far, routed, stranger } = await startSubnets(
      {},
      { agentFlags: ['--proc-dir', '/proc'] },
    );
    const listen = (...pairs) => Promise.all(pairs.map(([pod, address]) => pod.join(address)));
    const anywhere = await listen(...[sender, near, far, routed].map((pod) => [pod, '0.0.0.0']));
    const atLimited = await listen([near, ALL], [far, ALL]);
    const atSubnet = await listen([near, '10.244.1.255'], [far, '10.244.2.255']);
    const overheard = await stranger.counter(`ip saddr ${sender.address} ip protocol udp`);

    // The sizes are those of a whole datagram, of one that only the far pod gets in fragments, and of one that is sent in fragments.
    for (const size of [200, 1_350, 5_000]) {
      await sender.send(10, { group: ALL, size, from: { port: 40_000 + size } });
      await sender.send(20, { group: '10.244.1.255', size, from: { port: 50_000 + size } });
    }
    await expectComplete(90, ...anywhere);
    await expectComplete(30, ...atLimited);
    await expectComplete(60, ...atSubnet);
    expect(await overheard()).toBe(0);

    // Only its own kernel hears a stranger.
    const own = await stranger.join('0.0.0.0');
    await stranger.send(5, { group: [ALL, '10.244.1.255'] });
    await expectExactly(5, own);
    await routed.send(10, { group: ALL });
    await expectComplete(100, ...anywhere);

    for (const subject of ['shout', `${ALL}:${PORT}`]) {
      const answer = await why(bed, 'far', subject);
      expect(answer).toMatchObject({
        receives: true,
        reason: 'Receiving',
        sentence: expect.stringMatching(/^100 packets/),
      });
      expect(answer.written).toContainEqual(
        expect.objectContaining({ pod: 'sender', address: '10.244.2.255', packets: 60 }),
      );
    }
    await anywhere[3].leave();
    await routed.join(ROUTED);
    expect(await why(bed, 'routed')).toMatchObject({
      reason: 'PortNotBound',
      sentence: expect.stringContaining(`bound to ${ROUTED}`),
    });
  });

  test('leave DHCP and other ports to the bridge, and follow a change of ports', async () => {
    const { bed, sender, near, far, stranger } = await startSubnets();
    const listen = (port) => Promise.all([near, stranger, far].map((pod) => pod.join('0.0.0.0', port)));
    const [dhcp, other] = [await listen(67), await listen(PORT + 1)];
    await sender.send(10, { group: [ALL, '10.244.1.255'], port: 67, from: { port: 68 } });
    await sender.send(10, { group: [ALL, '10.244.1.255'], port: PORT + 1, from: { port: 40_000 } });
    await expectDrops(bed, 'a1', 'portNotListed', 10);
    await expectExactly(10, dhcp[0], dhcp[1], other[0], other[1]);
    await expectExactly(0, dhcp[2], other[2]);

    bed.apply(broadcast({ ports: [PORT, PORT + 1] }));
    await until(async () =>
      expect(await bed.nodes.a1.space.run('nft', ['list', 'ruleset'])).toContain('{ 5000, 5001 }'),
    );
    await sender.send(10, { group: [ALL, '10.244.1.255'], port: PORT + 1, from: { port: 40_001 } });
    await expectExactly(20, other[0]);
    await expectExactly(10, other[1], other[2]);
  });

  test.each(['routed', 'bridge'])(
    'at 224.0.0.1 and ff02::1 need no join on %s pods, and obey selectors',
    { tags: 'slow' },
    async (cni) => {
      const bed = await startBed(['a1', 'a2'], { cni });
      const receivers = { podSelector: { matchLabels: { listens: 'yes' } } };
      bed.apply(
        broadcast({ address: '224.0.0.1', receivers }),
        broadcast({ address: 'FF02:0::1', ports: [PORT + 1], receivers }, 'shout6'),
      );
      const labels = { listens: 'yes' };
      const pods = [
        await bed.pod('feeds/sender', 'a1'),
        await bed.pod('feeds/near', 'a1', { labels }),
        await bed.pod('feeds/far', 'a2', { labels }),
        await bed.pod('feeds/unselected', 'a1'),
      ];
      for (const pod of pods) await bed.addIpv6(pod);
      const [sender, ...others] = pods;
      const [near, far, unselected] = await Promise.all(
        others.map(async (pod) => [await pod.join('224.0.0.1'), await pod.join('ff02::1', PORT + 1)]),
      );
      await expectKnown(bed, 'shout6', ...pods);
      for (const name of ['shout', 'shout6'])
        await expectGroup(bed, `feeds/${name}`, { reason: 'Serving', receivers: 2 });
      for (const size of [200, 5_000]) {
        await sender.send(10, { group: '224.0.0.1', size, from: { port: 40_000 + size } });
        await sender.send(10, { group: 'ff02::1%eth0', port: PORT + 1, size, from: { port: 40_000 + size } });
      }
      await expectComplete(20, ...near, ...far);
      await expectExactly(0, ...unselected);
      expect(await why(bed, 'far', 'ff02::1')).toMatchObject({ receives: true });

      // The library finds its agent by an answer to 224.0.0.1.
      expect(await startApplication(sender).run(({ client }) => client.pod)).toBe('sender');
    },
  );

  test('can be Reliable, and carry runs of datagrams and messages of the library', { tags: 'slow' }, async () => {
    const { sender, near, far } = await startSubnets({ delivery: 'Reliable' });
    const receivers = [await near.join('10.244.1.255'), await far.join('10.244.2.255')];
    const messages = await startApplication(far).subscribe('shout');
    await sender.sendRuns(5, 10, 1_000, '10.244.1.255');
    await expectComplete(50, ...receivers);
    await until(async () => expect((await messages()).filter((each) => typeof each === 'string')).toHaveLength(50));
  });

  test('tell their pods of an outage, and serve them again, after an agent is killed', { tags: 'slow' }, async () => {
    const { bed, sender, far } = await startSubnets({ noticePort: NOTICE_PORT });
    const [notices, receiver] = [await listenForNotices(far, ALL), await far.join('10.244.2.255')];
    await bed.fleet.stop('a2', 'SIGKILL');
    bed.fleet.startAgent(bed.nodes.a2);
    await until(() => expect(notices).toEqual([gapNotice('interrupted', null, null)]));
    await sender.stream({ group: '10.244.1.255', perSecond: 100 });
    await expectMore(10, receiver);
  });

  test('are suggested by discover, which also names the ports that one lacks, and never DHCP', async () => {
    const bed = await startBed(['a1', 'a2'], { cni: 'bridge' });
    const [client, server] = [
      await bed.addIpv6(await bed.pod('feeds/client', 'a1')),
      await bed.pod('feeds/server', 'a2'),
    ];
    const rows = async () =>
      (await bed.fleet.ask('discover', '-n', 'feeds'))
        .split('\n')
        .slice(1)
        .map((line) => line.split(/ {2,}/));
    await client.send(1, { group: ALL, port: 67 });
    await client.send(1, { group: 'ff02::1%eth0', port: 547 });
    await client.send(1, { group: '10.244.0.255', port: 5064 });
    await client.send(1, { group: 'ff02::1%eth0', port: 7000 });
    const undeclared = [
      [ALL, '5064', '<undeclared>', 'EPICS', 'client', '-'],
      ['ff02::1', '7000', '<undeclared>', '-', 'client', '-'],
      [''],
    ];
    await until(async () => expect((await rows()).slice(0, 3)).toEqual(undeclared));
    expect(await why(bed, 'server', ALL)).toMatchObject({
      reason: 'UndeclaredAddress',
      sentence: expect.stringContaining('discover'),
    });

    const manifests = (await bed.fleet.ask('discover', '-n', 'feeds', '-o', 'yaml'))
      .split('---')
      .map((text) => parse(text));
    bed.apply(...manifests);
    const receiver = await server.join('0.0.0.0', 5064);
    await expectGroup(bed, 'feeds/epics', { reason: 'Serving', receivers: 2 });
    await expectExactly(await client.send(10, { group: '10.244.0.255', port: 5064 }), receiver);

    await server.send(1, { group: ALL, port: 47808 });
    await until(async () => {
      expect(await bed.query('discover?namespace=feeds')).toMatchObject({
        addresses: [
          { address: ALL, group: 'epics', ports: [5064], senders: ['client'], receivers: ['client', 'server'] },
          { address: ALL, group: null, ports: [47808], program: 'BACnet', senders: ['server'], receivers: [] },
          { address: 'ff02::1', group: 'group-ff02-1' },
        ],
        problems: ['broadcast to port 47808 is not carried; add to the spec.ports of epics'],
      });
    });
  });
});

/** The LAN's gateway is a1, where `near` runs. */
async function startFloor(object) {
  const bed = await startBed(['a1', 'a2'], { cni: 'bridge' });
  const { host } = await startLan(bed, ['a1']);
  bed.apply(overlayFleet('default', { externalNetworks: [lanNetwork('floor', { rewriteSource: true })] }), object);
  const near = await bed.pod('feeds/near', 'a1', { address: '10.244.1.2' });
  const far = await bed.pod('feeds/far', 'a2', { address: '10.244.2.2' });
  await expectGroup(bed, `feeds/${object.metadata.name}`, { reason: 'Serving', receivers: 2 });
  return { bed, host, near, far };
}

describeFleet('broadcast and a LAN', () => {
  test("crosses both ways with each side's subnet address, gets its unicast answer, and leaves other ports where they are", async () => {
    const { bed, host, near, far } = await startFloor(
      broadcast({ ports: [PORT, PORT + 1], external: { network: 'floor' } }),
    );
    const LAN = '192.168.7.255';
    const atSubnet = [await host.join(LAN), await near.join('10.244.1.255'), await far.join('10.244.2.255')];
    const atLimited = [await host.join(ALL), await near.join(ALL), await far.join(ALL)];
    const strays = await Promise.all(
      [near, far].map((pod) => pod.counter(`ip saddr ${host.address} udp dport { 68, ${PORT + 2} }`)),
    );
    const dhcp = await host.counter('udp dport 67');
    for (const port of [68, PORT + 2]) await host.send(5, { group: [ALL, LAN], port });
    await far.send(5, { group: ALL, port: 67 });
    for (const [index, [sender, subnet]] of [
      [host, LAN],
      [far, '10.244.2.255'],
    ].entries()) {
      await sender.send(10, { group: ALL, from: { port: 40_000 + index } });
      await sender.send(20, { group: subnet, size: 3_000, from: { port: 41_000 + index } });
    }
    await expectComplete(40, ...atSubnet);
    await expectComplete(20, ...atLimited);
    expect(await Promise.all([...strays, dhcp].map((count) => count()))).toEqual([0, 0, 0]);
    expect((await bed.query('status')).nodes.map(({ drops }) => drops.portNotListed)).toEqual([undefined, undefined]);

    await socketsOf(host)({ port: PORT + 1, answerBytes: 0 });
    const client = await socketsOf(far)();
    await client.send('who is there', '10.244.2.255', PORT + 1);
    await until(async () =>
      expect(await client.heard()).toMatchObject([{ address: host.address, text: 'who is there' }]),
    );
    await expectGroup(bed, 'feeds/shout', { reason: 'Serving' });
  });

  test("lets Debian's wakeonlan reach a machine there, in a frame that every network card takes", {
    tags: 'slow',
  }, async () => {
    await ensurePrograms({ wakeonlan: 'wakeonlan' }, (line) => process.stderr.write(`${line}\n`));
    const { host, near, far } = await startFloor(parse(readFileSync('examples/programs/wake-on-lan.yaml', 'utf8')));
    // A magic packet is six bytes of ones, and then the card's address sixteen times.
    const magic = await host.counter(
      'ether daddr ff:ff:ff:ff:ff:ff udp dport 9 udp length 110 @th,64,96 0xffffffffffff020000000001',
    );
    await near.space.run('wakeonlan', ['02:00:00:00:00:01']);
    await far.space.run('wakeonlan', ['-i', '10.244.2.255', '02:00:00:00:00:01']);
    await until(async () => expect(await magic()).toBe(2));
  });
});
