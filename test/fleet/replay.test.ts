import { expect, test } from 'vitest';
import { endProcess } from '../../fleet/spaces.ts';
import { group, layeringPolicy, podObject, selecting } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { startApplication } from './bed/application.ts';
import { expectAgentReady, gapEvents } from './bed/gaps.ts';
import {
  ADDRESS,
  describeFleet,
  expectComplete,
  expectGroup,
  expectKnown,
  expectMore,
  PORT,
  startBed,
  startTicks,
} from './bed/index.ts';
import { gapNotice, listenForNotices, NOTICE_PORT } from './bed/notices.ts';

const PER_SECOND = 500;
const replaying = (seconds: number, more = {}) => ({ delivery: 'Reliable', replay: { seconds }, ...more });
const replayedAt = (bed, node: string) => bed.metric(node, 'grovecast_agent_packets_total{direction="replayed"}');
const catchUpsAt = (bed, node: string) => bed.metric(node, 'grovecast_agent_catch_ups');

/** The nodes have replayed something, and are done. That may take its time, as long as it goes on. */
async function expectCaughtUp(bed, ...nodes) {
  for (const node of nodes) {
    for (let [replayed, isDone] = [0, false]; !isDone; ) {
      await until(async () => {
        const [count, running] = [await replayedAt(bed, node), await catchUpsAt(bed, node)];
        isDone = count > 0 && running === 0;
        expect(isDone || count >= replayed + 100).toBe(true);
        replayed = count;
      });
    }
  }
}

/** The receiver has every datagram from its first to the sender's last, once and in order. Returns the number of its first. */
async function expectTail(sent: number, receiver) {
  const [[first]] = await until(async () => {
    const arrivals = await receiver.arrivals();
    expect(arrivals.at(-1)?.[0]).toBe(sent - 1);
    return arrivals;
  });
  await expectComplete(sent - first, receiver);
  return first;
}

describeFleet('a group with replay', () => {
  test('gives plain sockets the last seconds and then the live stream, on any node, and leaves other receivers alone', async () => {
    const bed = await startBed(['a1', 'a2', 'a3']);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2'], replaying(2));
    const [steady] = receivers;
    const pods = [];
    for (const node of ['a1', 'a2', 'a3']) pods.push(await bed.pod(`feeds/late-${node}`, node));
    await expectKnown(bed, 'ticks', ...pods);
    const stream = await sender.stream();
    await expectMore(3 * PER_SECOND, steady);
    const joiners = [];
    for (const pod of pods) {
      const { count: earliest } = await steady.tally();
      // The kernel's default buffer.
      joiners.push({ receiver: await pod.join(ADDRESS, PORT, undefined, 106_496), earliest });
      await expectMore(1, joiners.at(-1).receiver);
      joiners.at(-1).latest = (await steady.tally()).count;
    }
    await expectCaughtUp(bed, 'a1', 'a2', 'a3');
    await expectMore(100, steady);
    const sent = await stream.stop();
    await expectComplete(sent, steady);
    for (const { receiver, earliest, latest } of joiners) {
      const first = await expectTail(sent, receiver);
      expect(first).toBeGreaterThan(earliest - 2.2 * PER_SECOND);
      expect(first).toBeLessThan(latest - 1.8 * PER_SECOND);
    }
    expect(await gapEvents(bed)).toEqual([]);
  });

  test('gives a pod that a selector admits later what a stopped sender has sent, and only once', {
    tags: 'slow',
  }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(group('feeds/ticks', { address: ADDRESS, ...replaying(20, { receivers: selecting({ may: 'yes' }) }) }));
    const [sender, pod] = [await bed.pod('feeds/sender', 'a1'), await bed.pod('feeds/late', 'a2')];
    await expectKnown(bed, 'ticks', sender, pod);
    await sender.send(300);
    bed.remove(sender.object);
    const receiver = await pod.join();
    await until(async () => expect(await bed.drops('a2', 'notAReceiver')).toBeGreaterThan(0));
    expect([(await receiver.tally()).count, await replayedAt(bed, 'a2')]).toEqual([0, 0]);
    const admit = async (may: string) => {
      bed.apply(podObject(pod.id, 'a2', pod.address, { may }));
      await expectGroup(bed, 'feeds/ticks', { receivers: may === 'yes' ? 1 : 0 });
    };
    await admit('yes');
    await expectComplete(300, receiver);
    await admit('no');
    await admit('yes');
    const other = await (await bed.pod('feeds/other', 'a2', { labels: { may: 'yes' } })).join();
    await expectComplete(300, other, receiver);
    await receiver.leave();
    await expectGroup(bed, 'feeds/ticks', { receivers: 1 });
    await expectComplete(300, await pod.join());
  });

  test('gives each join of a range, and of a further source, its own past', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(group('feeds/ticks', { address: '232.1.0.0/16', ...replaying(20) }));
    const [one, two, pod] = [
      await bed.pod('feeds/one', 'a1'),
      await bed.pod('feeds/two', 'a2'),
      await bed.pod('feeds/late', 'a2'),
    ];
    await expectKnown(bed, 'ticks', one, two, pod);
    const [first, second] = ['232.1.0.1', '232.1.0.2'];
    await one.send(100, { group: second });
    const streams = [await one.stream({ group: first }), await two.stream({ group: first })];
    const ofOne = await pod.join(first, PORT, one.address);
    await expectCaughtUp(bed, 'a2');
    const [ofTwo, ofSecond] = [await pod.join(first, PORT, two.address), await pod.join(second, PORT, one.address)];
    await expectMore(2 * PER_SECOND, ofTwo);
    await expectCaughtUp(bed, 'a2');
    await expectComplete(await streams[0].stop(), ofOne);
    await expectComplete(await streams[1].stop(), ofTwo);
    await expectComplete(100, ofSecond);
  });

  test('says in status, and to the pod, when its history is too short', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(layeringPolicy('feeds/short', { layers: [{ name: 'all', history: { maxAge: '3s' } }] }));
    const spec = replaying(10, { layeringPolicy: 'short', noticePort: NOTICE_PORT });
    const { sender, receivers } = await startTicks(bed, 'a1', ['a1'], spec);
    await expectGroup(bed, 'feeds/ticks', { ready: true, reason: 'ReplayLimited' });
    const pod = await bed.pod('feeds/late', 'a2', { declared: false });
    const [notices, receiver] = [await listenForNotices(pod), await pod.join()];
    const stream = await sender.stream();
    await expectMore(4 * PER_SECOND, ...receivers);
    bed.apply(pod.object);
    await expectCaughtUp(bed, 'a2');
    await expectMore(100, receiver);
    await stream.stop();
    // On a slow machine more expires before it has been fetched.
    const [first, ...later] = notices;
    expect(first).toEqual(gapNotice('expired', 'all', null));
    expect(await receiver.tally()).toMatchObject({
      duplicates: 0,
      reordered: 0,
      ...(later.length === 0 && { missing: 0 }),
    });
    expect((await receiver.arrivals())[0][0]).toBeGreaterThan(0);
    await expectGroup(bed, 'feeds/ticks', { gaps: notices.length });
  });

  test('repeats nothing after a handover, a restart or a crash, and a catch-up outlasts the first', {
    tags: 'slow',
    timeout: 300_000,
  }, async () => {
    const bed = await startBed(['a1', 'a2']);
    const start = () => bed.fleet.startAgent(bed.nodes.a2, '--run-dir', `${bed.fleet.folder}/run`);
    await bed.fleet.stop('a2', 'SIGTERM');
    start();
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2'], replaying(20));
    const [late, reader] = [await bed.pod('feeds/late', 'a2'), await bed.pod('feeds/reader', 'a2')];
    await expectKnown(bed, 'ticks', late, reader);
    const stream = await sender.stream({ perSecond: 2_000, count: 600_000 });
    await expectMore(16_000, ...receivers);
    const joiner = await late.join();
    await expectMore(1, joiner);
    const predecessor = bed.fleet.process('a2');
    start();
    await until(() => expect(bed.fleet.log('a2')).toContain('handed over'), 30_000);
    await endProcess(predecessor, 'SIGTERM');
    await expectAgentReady(bed, 'a2');
    await expectCaughtUp(bed, 'a2');
    const application = startApplication(reader);
    await application.run(async ({ client, state }) => {
      const subscription = await client.group('ticks').subscribe({ replay: { seconds: 1 } });
      Object.assign(state, { seen: new Set(), count: 0 });
      void (async () => {
        for await (const { data } of subscription) if (data && state.seen.add(data.toString('latin1'))) state.count++;
      })();
    });
    await expectMore(2_000, joiner);
    await bed.fleet.stop('a2', 'SIGTERM');
    start();
    await expectMore(8_000, joiner);
    for (const each of [joiner, ...receivers]) {
      expect(await each.tally()).toMatchObject({ duplicates: 0, missing: 0, reordered: 0 });
      expect((await each.arrivals())[0][0]).toBe(0);
    }
    expect(await replayedAt(bed, 'a2')).toBe(0);
    await bed.fleet.stop('a2', 'SIGKILL');
    start();
    await expectMore(8_000, joiner);
    await stream.stop();
    for (const each of [joiner, ...receivers])
      expect(await each.tally()).toMatchObject({ duplicates: 0, reordered: 0 });
    expect(await replayedAt(bed, 'a2')).toBe(0);
    const [distinct, count] = await application.run(({ state }) => [state.seen.size, state.count]);
    expect([count > 2_000, distinct]).toEqual([true, count]);
  });

  test('lets the library choose its start, and gives it more than its window', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(
      group('feeds/ticks', { address: ADDRESS, ...replaying(20) }),
      group('feeds/plain', { address: '239.1.1.2' }),
    );
    const pods = [await bed.pod('feeds/one', 'a1'), await bed.pod('feeds/two', 'a2')];
    await expectKnown(bed, 'ticks', ...pods);
    const [one, two] = pods.map((pod) => startApplication(pod));
    const publish = (text: string, count = 1) =>
      one.run(
        async ({ client, state }, data, times) => {
          state.publisher ??= await client.group('ticks').publisher();
          for (let index = 0; index < times; index++) await state.publisher.send(data.padEnd(times > 1 ? 60_000 : 0));
          await state.publisher.flush();
        },
        text,
        count,
      );
    // More than a subscription's window.
    await publish('old', 100);
    const sentAtMs = Date.now();
    const all = await two.subscribe('ticks');
    const old = Array(100).fill('default old');
    await until(async () => expect([await all(), Date.now() > sentAtMs + 2_000]).toEqual([old, true]));
    await publish('recent');
    const since = await two.run(async ({ client }, atMs) => {
      for await (const { data } of await client.group('ticks').subscribe({ replay: { since: new Date(atMs) } }))
        return String(data);
    }, sentAtMs + 1_000);
    expect(since).toBe('recent');
    const [none, tooMany] = [
      await two.subscribe('ticks', { replay: false }),
      await one.subscribe('ticks', { replay: { seconds: 60 } }),
    ];
    await expectGroup(bed, 'feeds/ticks', { receivers: 2 });
    await publish('live');
    const rest = ['default recent', 'default live'];
    const expired = { type: 'gap', cause: 'expired', layer: 'default' };
    await until(async () =>
      expect([await all(), await none(), await tooMany()]).toEqual([
        [...old, ...rest],
        rest.slice(1),
        [expired, ...old, ...rest],
      ]),
    );
    await expect(two.subscribe('plain', { replay: { seconds: 1 } })).rejects.toThrow(
      'Invalid: the group plain offers no replay',
    );
    await expect(two.subscribe('ticks', { replay: { seconds: -1 } })).rejects.toThrow('Invalid: replay must be');
  });
});
