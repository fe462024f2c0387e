import { once } from 'node:events';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseCidr, parseIpv4 } from '../../crds/ip.ts';
import { GROVECAST } from '../../fleet/fleet.ts';
import { execute } from '../../fleet/tools/execute.ts';
import { group, imported, layeringPolicy, peerSecret } from '../support/manifests.ts';
import { KEY } from '../support/operators.ts';
import { until } from '../support/until.ts';
import { startApplication } from './bed/application.ts';
import {
  ADDRESS,
  counts,
  delaysOf,
  describeFleet,
  expectComplete,
  expectExactly,
  expectGroup,
  expectMore,
  expectUnbroken,
  gains,
  PORT,
} from './bed/index.ts';
import {
  applyFleet,
  BLOCK_UDP,
  capInto,
  delayFrom,
  dropBetween,
  expectLink,
  introduce,
  meter,
  setPeer,
  startClusters,
} from './bed/wan.ts';

/** Limits on time are stated in datagrams of the stream. */
const PER_SECOND = 200;
const STREAM = { perSecond: PER_SECOND, size: 1_200, count: 170 * PER_SECOND };
const ID = 'feeds/ticks';
const lastNode = (bed) => Object.keys(bed.nodes).at(-1);

function exportTicks(bed, importers, spec = {}, access = undefined) {
  bed.apply(group(ID, { address: ADDRESS, export: importers.map(({ name }) => ({ cluster: name, access })), ...spec }));
  for (const importer of importers) importer.apply(imported(ID, bed.name));
}

/** A pod on the cluster's last node that has joined. */
async function member(bed, name = 'member', node = lastNode(bed)) {
  const pod = await bed.pod(`feeds/${name}`, node);
  pod.receiver = await pod.join();
  await until(async () =>
    expect(['NoSender', 'Receiving']).toContain(
      (await bed.query(`why?namespace=feeds&pod=${name}&group=ticks`)).reason,
    ),
  );
  return pod;
}

/** Waits until what the pod sends gets to the others, on a port that no test counts. */
async function expectReach(sender, ...pods) {
  const [stream, ...listeners] = await Promise.all([
    sender.stream({ port: 4999, perSecond: 100 }),
    ...pods.map((pod) => pod.join(ADDRESS, 4999)),
  ]);
  await expectMore(1, ...listeners);
  await Promise.all([stream.stop(), ...listeners.map((listener) => listener.leave())]);
}

/** Replaces the OverlayFleet by what a `peer` command prints. */
async function runPeer(bed, ...args) {
  const printed = await execute(GROVECAST, [
    'peer',
    ...args,
    '--fleet',
    bed.fleet.manifests,
    '--node-selector',
    'role=gateway',
  ]);
  const [secret, fleet] = printed.split('---\n');
  for (const [name, text] of Object.entries({ [/name: (.+)/.exec(secret)[1]]: secret, fleet })) {
    writeFileSync(join(bed.fleet.folder, 'next'), text);
    renameSync(join(bed.fleet.folder, 'next'), join(bed.fleet.manifests, `${name}.yaml`));
  }
}

describeFleet('clusters with the same pod range', () => {
  test('are peered by invite and accept, and one copy crosses to each only while it has a receiver', async () => {
    const { east, west, north } = await startClusters({ east: {}, west: { nodes: 3, gateways: 2 }, north: {} });
    for (const other of [west, north]) {
      const out = join(east.fleet.folder, `${other.name}.yaml`);
      const endpoints = other.endpoints.flatMap((endpoint) => ['--peer-endpoint', endpoint]);
      await runPeer(
        east,
        'invite',
        other.name,
        '--name',
        'east',
        '--endpoint',
        east.endpoints[0],
        ...endpoints,
        '--out',
        out,
      );
      await runPeer(other, 'accept', out);
      await expectLink(east, other, { state: 'Up', way: 'UDP', roundTripMs: expect.any(Number) });
    }
    exportTicks(east, [west, north]);
    const sender = await member(east);
    await expectGroup(north, ID, { ready: true, address: ADDRESS });
    const meters = await Promise.all([meter(east, west), meter(east, north)]);
    const read = () => Promise.all(meters.map((each) => each()));
    const copiesOf = async (...receivers) => {
      const [before, earlier] = [await read(), await counts(receivers)];
      await sender.send(500, { size: 1_200 });
      for (const [index, receiver] of receivers.entries()) await expectExactly(earlier[index] + 500, receiver);
      return (await read()).map((bytes, index) => Math.round((10 * (bytes - before[index])) / (500 * 1_315)) / 10);
    };
    expect(await copiesOf(sender.receiver)).toEqual([0, 0]);

    const inWest = [
      await member(west, 'namesake', 'a3'),
      await member(west, 'second', 'a3'),
      await member(west, 'third', 'a2'),
    ];
    await expectReach(sender, ...inWest);
    expect(await copiesOf(...inWest.map(({ receiver }) => receiver))).toEqual([1, 0]);
    const sources = await Promise.all(
      inWest.map(async ({ receiver }) => (await receiver.tally()).senders[0].split(':')[0]),
    );
    expect([inWest[0].address, ...sources]).toEqual([sender.address, '192.0.0.8', sender.address, sender.address]);
    await until(async () => expect(await west.fleet.ask('why', 'second', ID)).toContain('written into second'));

    const inNorth = await member(north);
    await expectReach(sender, inNorth);
    expect(await copiesOf(inWest[0].receiver, inNorth.receiver)).toEqual([1, 1]);
    const events = await startApplication(inWest[1]).subscribe('ticks');
    await startApplication(sender).run(async ({ client }) => {
      const publisher = await client.group('ticks').publisher();
      await publisher.send('across', { port: 4998 });
    });
    await until(async () => expect(await events()).toContain('default across'));

    await inNorth.receiver.leave();
    await expectGroup(north, ID, { receivers: 0 });
    expect(await copiesOf(inWest[0].receiver)).toEqual([1, 0]);
    expect(await east.fleet.ask('status')).toMatch(/^west +Up +UDP +[\d.]+ ms +a1 +1 +0$/m);
  });

  test('get only what is exported to them, whatever they are configured for, and nothing once they are removed', {
    tags: 'slow',
  }, async () => {
    const { east, west, north } = await startClusters({ east: {}, west: {}, north: {} });
    for (const other of [west, north]) introduce(east, other);
    exportTicks(east, [west, north], {}, 'ReadWrite');
    east.apply(group('feeds/private', { address: '239.1.1.2' }));
    north.apply(imported('feeds/private', 'east'));
    const [owner, inWest, inNorth] = [await member(east), await member(west), await member(north)];
    await expectGroup(north, 'feeds/private', {
      reason: 'ImportRefused',
      message: expect.stringContaining('exports no'),
    });
    await expectReach(inNorth, owner, inWest);
    await expectReach(owner, inWest, inNorth);
    const receivers = [owner, inWest, inNorth].map(({ receiver }) => receiver);
    await expectExactly(await inNorth.send(100), ...receivers);

    // North's agents go on as if they could read and write.
    await north.fleet.stop('operator', 'SIGKILL');
    const gainsFrom = (pod) =>
      gains(receivers, async () => {
        await pod.send(100);
        await expectReach(owner, inWest);
      });
    east.apply(group(ID, { address: ADDRESS, export: [{ cluster: 'west' }, { cluster: 'north' }] }));
    await until(async () => expect(await gainsFrom(inNorth)).toEqual([0, 0, 100]));
    await until(async () => expect(await gainsFrom(owner)).toEqual([100, 100, 100]));
    exportTicks(east, [west]);
    await until(async () => expect(await gainsFrom(owner)).toEqual([100, 100, 0]));
    expect(await gainsFrom(inNorth)).toEqual([0, 0, 100]);

    await owner.stream(STREAM);
    await expectMore(PER_SECOND, inWest.receiver);
    const crossed = await meter(east, west);
    const [, late] = await gains(receivers, async () => {
      setPeer(east, west, null);
      await expectMore(3 * PER_SECOND, owner.receiver);
    });
    console.log(`a removed peer's traffic stopped after ${late / PER_SECOND} s`);
    expect([late < 2 * PER_SECOND, (await crossed()) < 2 * PER_SECOND * STREAM.size]).toEqual([true, true]);
    await expectGroup(west, ID, { reason: 'PeerDown' });
    await expectGroup(east, ID, { reason: 'ExportNotAllowed' });
    expect((await west.query('why?namespace=feeds&pod=member&group=ticks')).reason).toBe('PeerDown');
    expect((await west.query('events')).events).toContainEqual(
      expect.objectContaining({ type: 'peerChanged', peer: 'east', way: null }),
    );
  });

  test("deliver a Reliable group whole at 150 ms and 2% loss, through the kill -9 of either side's gateway", {
    tags: 'slow',
    timeout: 180_000,
  }, async () => {
    const { east, west } = await startClusters({ east: { nodes: 3, gateways: 2 }, west: { nodes: 3, gateways: 2 } });
    await Promise.all([delayFrom(east, 75), delayFrom(west, 75), dropBetween(east, west, 'numgen random mod 100 < 2')]);
    introduce(east, west);
    exportTicks(east, [west], { delivery: 'Reliable' });
    const [sender, far] = [await member(east), await member(west)];
    const { roundTripMs } = await expectLink(east, west, { state: 'Up', way: 'UDP' });
    expect(roundTripMs).toBeGreaterThanOrEqual(148);
    await expectReach(sender, far);
    const stream = await sender.stream({ ...STREAM, perSecond: 500 });
    await expectMore(5_000, far.receiver);
    for (const [bed, other] of [
      [east, west],
      [west, east],
    ]) {
      const { gateway } = await expectLink(bed, other, { state: 'Up' });
      await bed.fleet.stop(gateway, 'SIGKILL');
      await expectMore(5_000, far.receiver);
      expect((await expectLink(bed, other, { state: 'Up' })).gateway).not.toBe(gateway);
    }
    await expectComplete(await stream.stop(), far.receiver);
    console.log(`the longest silence was ${(await far.receiver.tally()).longestSilenceMs.toFixed(0)} ms`);
  });

  test.each(['UDP', 'TCP'])(
    'shed layers on a %s link that is capped, and keep the base layer prompt',
    { tags: 'slow', timeout: 180_000 },
    async (way) => {
      const ports = [PORT, 5001, 5002];
      const { east, west } = await startClusters({ east: {}, west: {} });
      await Promise.all([
        delayFrom(east, 20),
        delayFrom(west, 20),
        way === 'TCP' && dropBetween(east, west, BLOCK_UDP),
      ]);
      introduce(east, west);
      east.apply(
        layeringPolicy('feeds/video', {
          layers: ['base', 'middle', 'top'].map((name, index) => ({ name, ports: [ports[index]] })),
        }),
      );
      exportTicks(east, [west], { delivery: 'Reliable', layeringPolicy: 'video' });
      const [sender, far] = [await member(east), await member(west)];
      const layers = [far.receiver, await far.join(ADDRESS, ports[1]), await far.join(ADDRESS, ports[2])];
      await expectLink(east, west, { state: 'Up', way });
      await expectReach(sender, far);
      for (const port of ports) await sender.stream({ ...STREAM, port });
      await expectMore(PER_SECOND, ...layers);
      await capInto(west, 3);
      await expectMore(6 * PER_SECOND, sender.receiver);

      const [from] = await counts([sender.receiver]);
      const [, middle, top] = await gains(layers, () => expectMore(16 * PER_SECOND, sender.receiver));
      const delaysMs = await delaysOf(sender.receiver, far.receiver, from, 15 * PER_SECOND);
      const worstMs = Math.max(...(await delaysOf(sender.receiver, far.receiver, 0, from)));
      const medianMs = delaysMs.toSorted((a, b) => a - b)[delaysMs.length / 2];
      console.log(
        `${way}: the base layer took up to ${worstMs.toFixed(0)} ms at first, then ${medianMs.toFixed(0)} ms and at most ${Math.max(...delaysMs).toFixed(0)}; ${middle} of the next came in trials`,
      );
      expect(delaysMs.filter((ms) => !(ms < 750))).toEqual([]);
      expect([middle < 6 * PER_SECOND, top < PER_SECOND]).toEqual([true, true]);
      await expectGroup(west, ID, { reason: 'LayersShed' });
      await expectLink(east, west, { state: 'Up', way });

      await capInto(west);
      await until(() => expectMore(PER_SECOND / 2, layers[2]), 45_000);
      await expectUnbroken(far.receiver);
    },
  );

  test('meet over TCP where UDP is blocked, from behind a NAT, and keep one connection when both dial', {
    tags: 'slow',
  }, async () => {
    const { east, west, north } = await startClusters({
      east: {},
      west: { hidden: true },
      north: { agentFlags: ['--data-path', 'portable'] },
    });
    const openUdp = await dropBetween(east, west, BLOCK_UDP);
    await dropBetween(east, north, BLOCK_UDP);
    // The delay makes sure that the two dials cross.
    await Promise.all([delayFrom(east, 200), delayFrom(north, 200)]);
    for (const other of [west, north]) introduce(east, other);
    exportTicks(east, [west, north], { delivery: 'Reliable' }, 'ReadWrite');
    const pods = [await member(east), await member(west), await member(north)];
    for (const other of [west, north]) await expectLink(east, other, { state: 'Up', way: 'TCP' });
    for (const pod of pods) await expectReach(pod, ...pods);
    await Promise.all(pods.map((pod, index) => pod.send(300, { ...STREAM, count: 300, from: { port: 6000 + index } })));
    await expectComplete(900, ...pods.map(({ receiver }) => receiver));

    const connections = async () =>
      (await east.nodes.a1.space.run('ss', ['-Htn', 'dst', north.range])).trim().split('\n');
    await until(async () => expect(await connections()).toHaveLength(1));
    for (const [bed, { name }] of [
      [east, north],
      [north, east],
    ])
      await until(async () => expect(await bed.metric('a1', `grovecast_agent_peer_sessions{peer="${name}"}`)).toBe(1));

    const stream = await pods[0].stream({ ...STREAM, from: { port: 6003 } });
    await openUdp();
    await expectLink(east, west, { state: 'Up', way: 'UDP' });
    await expectComplete(900 + (await stream.stop()), pods[1].receiver);
  });

  test('say why their link is down, and hang up on strangers', { tags: 'slow' }, async () => {
    const { east, west } = await startClusters({ east: { nodes: 1 }, west: { nodes: 1 } });
    const expectCause = (bed, cause) =>
      until(async () =>
        expect((await bed.query('status')).peers).toMatchObject([
          { state: 'Down', message: expect.stringContaining(cause) },
        ]),
      );
    const squatter = east.nodes.a1.space.spawn(process.execPath, [
      '-e',
      "net.createServer((s) => s.destroy()).listen(7475, '0.0.0.0', () => console.log())",
    ]);
    await once(squatter.stdout, 'data');
    setPeer(east, west, {});
    await expectCause(east, 'no usable Secret grovecast-peer-west');
    east.apply(peerSecret('west', KEY));
    await expectCause(east, 'cannot listen on TCP port 7475: another program has the port');
    squatter.kill();
    await expectCause(east, 'has not called');
    west.apply(peerSecret('east', Buffer.alloc(32).toString('base64')));
    setPeer(west, east, { endpoints: ['nowhere.invalid', `${east.endpoints[0]}:7000`] });
    await expectCause(west, `nowhere.invalid:7475 (no such host), ${east.endpoints[0]}:7000 (ECONNREFUSED)`);
    // The resolver reads a single number as an address.
    setPeer(west, east, { endpoints: [String(parseIpv4(east.endpoints[0]))] });
    await expectCause(east, 'it calls with another key');
    west.apply(peerSecret('east', KEY));
    await expectLink(east, west, { state: 'Up' });

    const knock = `let [open, bytes] = [100, 0];
      for (let index = 0; index < 100; index++) {
        const socket = net.connect(7475, '${east.endpoints[0]}').on('data', ({ length }) => (bytes += length)).on('error', () => {});
        socket.on('close', () => --open || console.log(bytes)).write(['', '\\0\\x03abc', 'GET / HTTP/1.1'][index % 3]);
      }`;
    expect(await west.core.run(process.execPath, ['-e', knock], { timeoutMs: 30_000 })).toBe('0\n');
    expect(await east.drops('a1', 'malformedFrame')).toBeGreaterThan(0);
    await expectLink(east, west, { state: 'Up' });
  });

  test('go through the third within 2 s where all three allow it, work on when parted, and merge without duplicates', {
    tags: 'slow',
    timeout: 180_000,
  }, async () => {
    const { east, west, north } = await startClusters({ east: {}, west: {}, north: {} });
    introduce(east, west, { via: ['north'] });
    for (const other of [east, west]) introduce(north, other);
    exportTicks(east, [west], {}, 'ReadWrite');
    const [inEast, inWest] = [await member(east), await member(west)];
    const receivers = [inEast.receiver, inWest.receiver];
    for (const other of [east, west]) await expectLink(north, other, { state: 'Up' });
    await expectReach(inEast, inWest);
    await inEast.stream({ ...STREAM, from: { port: 6000 } });
    await expectMore(PER_SECOND, inWest.receiver);

    let mend = await dropBetween(east, west);
    await expectLink(east, west, { state: 'Down' });
    expect((await gains(receivers, () => expectMore(3 * PER_SECOND, inEast.receiver)))[1]).toBe(0);
    await mend();
    for (const other of [east, west]) setPeer(north, other, { transit: true });
    await expectLink(east, west, { state: 'Up', way: 'UDP' });
    await until(async () => expect(await east.metric('a1', 'grovecast_agent_peer_sessions{peer="west"}')).toBe(3));
    await expectMore(3 * PER_SECOND, inWest.receiver);

    const [sent, got] = await gains(receivers, async () => {
      mend = await dropBetween(east, west);
      await expectLink(east, west, { state: 'Relayed', way: 'via north' });
      await expectMore(PER_SECOND, inWest.receiver);
    });
    console.log(`the detour through the third cluster cost ${(sent - got) / PER_SECOND} s of the stream`);
    expect(sent - got).toBeLessThan(2 * PER_SECOND);

    await inWest.stream({ ...STREAM, from: { port: 6001 } });
    const others = [await member(east, 'other', 'a1'), await member(west, 'other', 'a1')].map(
      ({ receiver }) => receiver,
    );
    const mendAll = await dropBetween(north, west);
    await expectLink(east, west, { state: 'Down' });
    await west.fleet.stop('operator', 'SIGKILL');
    west.fleet.startOperator();
    await expectGroup(west, ID, { ready: true, reason: 'PeerDown', address: ADDRESS });
    await expectMore(PER_SECOND, ...others);

    await Promise.all([mend(), mendAll()]);
    await expectLink(east, west, { state: 'Up', way: 'UDP' });
    for (const pod of [inEast, inWest]) {
      const fresh = await pod.join();
      await until(async () => expect((await fresh.tally()).senders).toHaveLength(2));
    }
    await expectMore(4 * PER_SECOND, ...receivers);
    for (const receiver of [...receivers, ...others])
      expect(await receiver.tally()).toMatchObject({ duplicates: 0, corrupt: 0 });
  });

  test('claim pools apart, grow and return them, and report an address that a partition has given out twice', {
    tags: 'slow',
  }, async () => {
    // The range has room for one pool only, so all three claim the same.
    const options = { nodes: 1, peering: { sharedRange: '239.193.0.0/28' } };
    const beds = Object.values(await startClusters({ east: options, west: options, north: options }));
    const [east, west, north] = beds;
    const exported = (bed, name, spec = {}) =>
      group(`feeds/${name}`, { export: [{ cluster: bed.spec.peers[0].name }], ...spec });
    const poolsOf = async (bed) => (await bed.query('status')).pools;
    const sizeOf = async (bed) =>
      (await poolsOf(bed)).reduce((sum, { prefix }) => sum + 2 ** (32 - prefix.split('/')[1]), 0);
    const expectApart = () =>
      until(async () => {
        const pools = (await Promise.all(beds.map(poolsOf))).flat();
        expect(pools.filter(({ state }) => state !== 'Held')).toEqual([]);
        const ranges = pools.map(({ prefix }) => parseCidr(prefix)).sort((a, b) => a.first - b.first);
        expect(ranges.filter(({ first, size }, index) => first + size > ranges[index + 1]?.first)).toEqual([]);
      });
    introduce(east, west);
    introduce(east, north);
    await expectLink(east, west, { state: 'Up' });
    await expectLink(east, north, { state: 'Up' });
    for (const bed of beds) bed.apply(exported(bed, 'first'));
    await until(async () => {
      const groups = await Promise.all(beds.map((bed) => bed.group('feeds/first')));
      expect(groups.map((each) => each.address ?? each.reason).sort()).toEqual([
        '239.193.0.0',
        'PoolExhausted',
        'PoolExhausted',
      ]);
    });
    for (const bed of beds) bed.remove(exported(bed, 'first'));
    for (const bed of beds)
      await until(async () => expect(await bed.query('status')).toMatchObject({ pools: [], groups: [] }));
    // A cluster that is cut off keeps to the last claims that it has heard, whichever peer has won.
    for (const bed of beds)
      await until(() =>
        expect(readFileSync(join(bed.fleet.stateDir('operator'), 'peering.json'), 'utf8')).not.toContain('239.193'),
      );

    const mend = await dropBetween(east, west);
    await expectLink(east, west, { state: 'Down' });
    for (const bed of [east, west]) {
      bed.apply(exported(bed, 'second'));
      await expectGroup(bed, 'feeds/second', { ready: true, address: '239.193.0.0' });
    }
    for (const bed of beds) {
      bed.spec.peering.sharedRange = '239.193.0.0/22';
      applyFleet(bed);
    }
    await mend();
    const advice = /^239.193.0.0 lies in a pool that the cluster east holds.* set spec.address to (239[\d.]+)$/;
    const { message } = await expectGroup(west, 'feeds/second', {
      address: '239.193.0.0',
      ready: true,
      reason: 'AddressMustMove',
      message: expect.stringMatching(advice),
    });
    await expectApart();
    await expectGroup(east, 'feeds/second', { address: '239.193.0.0', reason: 'NoMatchingPods' });
    west.apply(exported(west, 'second', { address: advice.exec(message)[1] }));
    await expectGroup(west, 'feeds/second', { address: advice.exec(message)[1], reason: 'NoMatchingPods' });

    const many = (bed) => Array.from({ length: 30 }, (_, index) => exported(bed, `more-${index}`));
    for (const bed of beds) bed.apply(...many(bed));
    await until(async () => {
      const groups = (await Promise.all(beds.map((bed) => bed.query('status')))).flatMap((status) => status.groups);
      expect(new Set(groups.flatMap(({ address }) => address ?? [])).size).toBe(92);
    }, 30_000);
    await expectApart();
    for (const bed of beds) for (const object of many(bed)) bed.remove(object);
    await until(async () => expect(await Promise.all(beds.map(sizeOf))).toEqual([16, 16, 0]));
  });
});
