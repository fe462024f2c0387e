import { expect, test } from 'vitest';
import { group, imported, nodeObject, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { gapsAt } from './bed/gaps.ts';
import {
  ADDRESS,
  describeFleet,
  expectComplete,
  expectGroup,
  expectKnown,
  expectMore,
  startBed,
  startTicks,
} from './bed/index.ts';
import { ping, statesOf } from './bed/ping.ts';
import { blockOverlay, delayUplink, lose, partition, trafficDuring } from './bed/underlay.ts';
import { expectLink, introduce, meter, startClusters } from './bed/wan.ts';

const ID = 'feeds/ticks';
/** With receivers that join in turn, and the sender last, the tree is a chain in that order. */
const CHAIN = { tree: { maxFanout: 1, refinement: false } };

async function startChain(spec = {}) {
  const bed = await startBed(['a1', 'a2', 'a3']);
  const ticks = await startTicks(bed, 'a1', ['a1', 'a2', 'a3'], { ...CHAIN, ...spec }, { inTurn: true });
  await expectComplete(await ticks.sender.send(1), ...ticks.receivers);
  const { tree } = await expectGroup(bed, ID, { senders: 1 });
  expect(tree.map(({ node, parent }) => `${parent}>${node}`)).toEqual(['null>a1', 'a1>a2', 'a2>a3']);
  return { bed, ...ticks };
}

describeFleet('ping', () => {
  test("goes down the tree from a sender's node, unseen by pods, and finds a firewalled node", async () => {
    const { bed, pods } = await startChain({ delivery: 'Reliable' });
    const seen = await Promise.all(pods.map((pod) => pod.counter('meta protocol ip ip protocol != igmp')));
    let report = {};
    const traffic = await trafficDuring(Object.values(bed.nodes), async () => {
      report = await ping(bed, 'ticks', '--count', '20');
    });
    const whole = { state: 'Ok', received: 20, loss: 0, roundTripMs: { replies: 20 } };
    expect(report).toMatchObject({
      ...{ version: 1, namespace: 'feeds', group: 'ticks', from: 'a1', isFromSender: true, hasFailed: false },
      members: { a2: { ...whole, parent: 'a1' }, a3: { ...whole, parent: 'a2' } },
    });
    // A probe is as long as a pod's datagram of 1,200 bytes. Its frame and the IP packet around that add 73, and a beacon may ride along.
    expect(traffic.map(({ from, to, bytes }) => `${from}>${to} ${Math.round(bytes / 1_301)}`)).toEqual([
      'a1>a2 20',
      'a2>a3 20',
    ]);
    expect(await Promise.all(seen.map((count) => count()))).toEqual([0, 0, 0]);
    expect([await gapsAt(bed, 'a3'), await bed.drops('a3', 'malformedPacket')]).toEqual([0, 0]);

    await blockOverlay(bed.nodes.a3);
    const failure = await bed.fleet.ask('ping', ID, '--count', '20').catch(({ message }) => message);
    expect(failure).toMatch(/exited with 1\n.*20 probes of 1200 bytes from a1\n/);
    expect(failure).toMatch(/^a2 +a1 +20\/20 +0% .* Ok$/m);
    expect(failure).toMatch(/^a3 .* 0\/20 +100% +- +- +- +CutOff: no probe arrived$/m);
  });

  test('shows delay and loss at the nodes behind the link that has them', { tags: 'slow' }, async () => {
    const { bed } = await startChain();
    const { a2, a3 } = bed.nodes;
    await delayUplink(bed.fleet.network, a2, 40);
    const delayed = await ping(bed, ID, '--from', 'a3');
    // The probes pass a2's uplink on their way to a1, whose replies go straight back.
    expect(delayed).toMatchObject({ from: 'a3', isFromSender: false, hasFailed: false });
    expect(delayed.members.a1.roundTripMs.min).toBeGreaterThanOrEqual(40);
    expect(delayed.members.a1.roundTripMs.min).toBeLessThan(80);

    const rule = `ip saddr ${a2.address} ip length 1301 numgen inc mod 5 == 0 counter drop`;
    const table = `table ip lossy { chain input { type filter hook input priority 0; ${rule}; }; }`;
    await a3.space.run('nft', ['-f', '-'], { input: table });
    const lossy = await ping(bed, ID, '--count', '300');
    expect([statesOf(lossy), lossy.hasFailed]).toEqual([{ a2: 'Ok', a3: 'Loss' }, true]);
    // Loss together with a risen delay may be taken for congestion, and probes then overflow a2's queue as data would.
    const [, dropped] = /packets (\d+)/.exec(await a3.space.run('nft', ['list', 'table', 'ip', 'lossy']));
    const lost = Number(dropped) + (await bed.drops('a2', 'queueFull'));
    expect(lost).toBeGreaterThanOrEqual(60);
    expect(lossy.members.a3).toMatchObject({ received: 300 - lost, loss: lost / 300 });
  });

  test('counts lost replies as no loss, and a probe of several frames as one', { tags: 'slow' }, async () => {
    const { bed } = await startChain();
    const { a1, a3 } = bed.nodes;
    await lose(a3, a1, 50);
    const { members } = await ping(bed, ID, '--size', '8972', '--count', '50');
    expect(members.a3).toMatchObject({ state: 'Ok', received: 50 });
  });

  test("takes the data's detour, and keeps to its routing policy", { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2', 'a3', 'b1']);
    for (const { name, address } of Object.values(bed.nodes))
      bed.apply(nodeObject(name, address, 'a', { side: name[0] }));
    const cliques = ['a', 'b'].map((side) => ({ name: side, nodes: { matchLabels: { side } } }));
    bed.apply(overlayFleet('default', { routingPolicies: [{ name: 'apart', cliques }] }));
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2', 'b1'], { routing: { policy: 'apart' } });
    await sender.stream({ perSecond: 100, size: 100 });
    await expectMore(50, receivers[0]);
    await partition([bed.nodes.a1], [bed.nodes.a2]);
    await expectMore(200, receivers[0]);
    let report = {};
    const traffic = await trafficDuring(Object.values(bed.nodes), async () => {
      report = await ping(bed, ID);
    });
    expect(traffic.map(({ from, to }) => `${from}>${to}`).sort()).toEqual(['a1>a3', 'a3>a2']);
    expect(report.members).toMatchObject({
      a2: { state: 'Ok' },
      b1: { state: 'CutOff', message: "the group's routing policy keeps it apart" },
    });
  });

  test('lists a frozen agent and one that has long gone as silent', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2', 'a3', 'a4']);
    await startTicks(bed, 'a1', ['a2', 'a3', 'a4'], {}, { inTurn: true });
    await bed.fleet.stop('a4', 'SIGKILL');
    await expectGroup(bed, ID, { reason: 'NoAgent' });
    bed.fleet.process('a3').kill('SIGSTOP');
    const report = await ping(bed, ID, '--count', '10');
    expect(report).toMatchObject({ from: 'a1', isFromSender: false, hasFailed: true });
    expect(statesOf(report)).toEqual({ a2: 'Ok', a3: 'Silent', a4: 'Silent' });
    expect([report.members.a3.loss, report.members.a4.loss]).toEqual([undefined, undefined]);
    await expect(ping(bed, ID, '--from', 'a4')).rejects.toThrow('cannot ping from a4: its agent is not reporting');
  });

  test('works for a range and an import, and refuses what it cannot or may not do', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2', 'a3']);
    bed.apply(group(ID, { address: '232.1.0.0/16', receivers: { namespaceSelector: {} } }));
    bed.apply(group('desk/prices', { import: { namespace: 'feeds', name: 'ticks' } }));
    const [sender, reader] = [await bed.pod('feeds/sender', 'a1'), await bed.pod('desk/reader', 'a2')];
    await expectKnown(bed, 'ticks', sender);
    await expect(ping(bed, ID)).rejects.toThrow('there is nothing to measure from a1');
    const receiver = await reader.join('232.1.0.5');
    await expectGroup(bed, ID, { receivers: 1 });
    await expectComplete(await sender.send(1, { group: '232.1.0.5' }), receiver);
    await expectGroup(bed, ID, { senders: 1 });
    expect(statesOf(await ping(bed, 'desk/prices', '-c', '1'))).toEqual({ a2: 'Ok' });

    await expect(ping(bed, ID, '--from', 'a2', '-c', '1')).rejects.toThrow('there is nothing to measure from a2');
    await expect(ping(bed, ID, '--from', 'a3')).rejects.toThrow('a3 is not on the tree of feeds/ticks');
    await expect(ping(bed, 'feeds/other')).rejects.toThrow('there is no MulticastGroup other in namespace feeds');
    await expect(ping(bed, ID, '--count', '301')).rejects.toThrow('from 1 to 300');
    const path = 'ping?namespace=feeds&group=ticks';
    for (const excess of ['count=301', 'count=0', 'size=9000', 'size=x'])
      expect(await bed.fetch('operator', `/v1/${path}&${excess}`)).toMatchObject({ status: 400 });
    const answers = await Promise.all([100, 100, 100, 100, 100].map((count) => bed.query(`${path}&count=${count}`)));
    expect(answers.flatMap(({ problems }) => problems)).toEqual([expect.stringContaining('4 pings at a time')]);
    expect(answers.flatMap((each) => each.ping?.members[0].received ?? [])).toEqual([100, 100, 100, 100]);
    const rivals = await Promise.all([100, 101].map((count) => bed.query(`${path}&count=${count}`)));
    expect(rivals.flatMap(({ problems }) => problems)).toEqual([expect.stringContaining('busy with other pings')]);
  });

  test('ends at the peering gateway', { tags: 'slow' }, async () => {
    const { east, west } = await startClusters({ east: {}, west: {} });
    introduce(east, west);
    await expectLink(east, west, { state: 'Up' });
    east.apply(group(ID, { address: ADDRESS, export: [{ cluster: 'west' }] }));
    west.apply(imported(ID, 'east'));
    const [sender, reader] = [await east.pod('feeds/sender', 'a2'), await west.pod('feeds/reader', 'a2')];
    await sender.stream({ perSecond: 20, size: 100 });
    await expectMore(1, await reader.join());
    await until(async () => expect((await west.group(ID)).senders).toBe(1));
    const crossed = await meter(east, west);
    const [inEast, inWest] = [await ping(east, ID), await ping(west, ID)];
    expect([statesOf(inEast), statesOf(inWest)]).toEqual([{ a1: 'Ok' }, { a2: 'Ok' }]);
    // The search for the path's MTU may send a few long datagrams.
    expect(await crossed()).toBeLessThan(20 * 1_200);
  });
});
