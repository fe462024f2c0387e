import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { WHOLE_HEADER_BYTES } from '../../agent/wire/chunk.ts';
import { OVERHEAD_BYTES } from '../../agent/wire/frame.ts';
import { topView } from '../../bus/counters.ts';
import { GROVECAST, NATS_URL } from '../../fleet/fleet.ts';
import { endProcess } from '../../fleet/spaces.ts';
import { PACKAGE_ROOT } from '../../runtime/package.ts';
import { group, namespaceObject, nodeObject } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { startApplication } from './bed/application.ts';
import { expectAgentReady } from './bed/gaps.ts';
import { bytes, expectSeries, GROUP_METRICS, groupSeries, packets } from './bed/group-metrics.ts';
import {
  ADDRESS,
  describeFleet,
  expectExactly,
  expectGroup,
  expectKnown,
  expectMore,
  startBed,
  startTicks,
  TICKS,
} from './bed/index.ts';
import { ping } from './bed/ping.ts';
import { startPrometheus } from './bed/prometheus.ts';
import { deafen, heal, lose } from './bed/underlay.ts';
import { limitRate, turnOffloadsOff } from './bed/veths.ts';

const SLOW = { tags: 'slow', timeout: 180_000 };
const HEADERS = 28;
/** No two datagrams of this size share a frame. */
const SIZE = 1_000;
const FRAME = OVERHEAD_BYTES + WHOLE_HEADER_BYTES + HEADERS + SIZE;
const DESKS = { namespaceSelector: { matchLabels: { team: 'desk' } } };
const PRICES = group('desk/prices', { import: { namespace: 'feeds', name: 'ticks' } });

describeFleet('group metrics', () => {
  test('count exactly what sockets, segmented runs and the library send and get', async () => {
    const bed = await startBed(['a1', 'b1'], GROUP_METRICS);
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a1', 'b1', 'b1'], { ports: [5000] });
    await turnOffloadsOff(pods[2]);
    const subscribed = await startApplication(await bed.pod('feeds/subscriber', 'b1')).subscribe('ticks');
    await expectGroup(bed, 'feeds/ticks', { receivers: 4 });

    await sender.send(200, { size: SIZE });
    await sender.send(7, { port: 9 });
    const plain = 200 * (HEADERS + SIZE);
    await expectSeries(bed, {
      ...packets(200, 4 * 200),
      ...bytes(plain, 4 * plain),
      cross_zone_bytes: 200 * FRAME,
      'drops.portNotListed': 7,
    });

    await sender.sendRuns(3, 20, 300);
    await sender.send(10, { size: 5_000, perSecond: 100 });
    await sender.space.run(GROVECAST, ['pub', 'ticks', 'short', 'x'.repeat(4_000)]);
    const count = 200 + 60 + 10 + 2;
    const length = count * HEADERS + 200 * SIZE + 60 * 300 + 10 * 5_000 + 5 + 4_000;
    const series = await expectSeries(bed, { ...packets(count, 4 * count), ...bytes(length, 4 * length) });
    expect((await subscribed()).filter((event) => typeof event === 'string')).toHaveLength(count);
    for (const receiver of receivers) expect(await receiver.tally()).toMatchObject({ count: count - 2, corrupt: 2 });
    expect(Object.keys(series).filter((name) => /^(drops|gaps|repairs)/.test(name) && series[name] > 0)).toEqual([
      'drops.portNotListed',
    ]);
  });

  test('leave out the probes of a ping', SLOW, async () => {
    const bed = await startBed(['a1', 'b1'], GROUP_METRICS);
    const { sender } = await startTicks(bed, 'a1', ['b1']);
    expect((await ping(bed, 'feeds/ticks')).members.b1).toMatchObject({ state: 'Ok', received: 100 });
    await sender.send(3, { size: SIZE });
    await expectSeries(bed, { ...packets(3, 3), cross_zone_bytes: 3 * FRAME });
  });

  test('take a write that failed for a drop, and count IPv6 fragments as their datagram', SLOW, async () => {
    const bed = await startBed(['a1', 'a2'], GROUP_METRICS);
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a2', 'a2', 'a2']);
    await limitRate(pods[0], '400kbit', '10kb');
    await sender.send(500, { size: SIZE });
    await expectExactly(500, receivers[1], receivers[2]);
    const lost = await bed.drops('a2', 'injectFailed');
    expect(lost).toBeGreaterThan(0);
    await until(async () => expect((await receivers[0].tally()).count).toBe(500 - lost));
    const delivered = 1_500 - lost;
    await expectSeries(bed, {
      ...packets(500, delivered),
      ...bytes(500 * (HEADERS + SIZE), delivered * (HEADERS + SIZE)),
      'drops.injectFailed': lost,
      cross_zone_bytes: 0,
    });

    // Whole runs fail at a veth that is down, with a rate limit or without.
    await pods[0].space.ip('link set eth0 down');
    await pods[1].space.ip('link set eth0 down');
    await until(async () =>
      expect(await bed.nodes.a2.space.run('ip', ['link', 'show', pods[0].veth])).toMatch(/state \w*DOWN/),
    );
    await sender.sendRuns(2, 20, SIZE);
    const after = await expectSeries(bed, packets(540, delivered + 40));
    expect(after['bytes.delivered']).toBe((delivered + 40) * (HEADERS + SIZE));
    expect(after['drops.injectFailed']).toBe(lost + 80);

    const address = 'ff15::1';
    bed.apply(group('feeds/six', { address }));
    const [from, to] = [
      await bed.addIpv6(sender),
      await bed.addIpv6(await bed.pod('feeds/narrow', 'a2', { mtu: 1_280 })),
    ];
    const receiver = await to.join(address);
    await expectGroup(bed, 'feeds/six', { receivers: 1 });
    await expectExactly(await from.send(20, { group: address, size: 4_000, perSecond: 100 }), receiver);
    await expectSeries(bed, { ...packets(20, 20), ...bytes(20 * 4_048, 20 * 4_048) }, 'feeds/six');
  });

  test('neither fall nor count twice as agents, pods, nodes, NATS and the group come and go', SLOW, async () => {
    const bed = await startBed(['a1', 'b1'], GROUP_METRICS);
    const { fleet } = bed;
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a1', 'b1']);
    const seen = [];
    const watcher = setInterval(() => groupSeries(bed).then((series) => seen.push(series), String), 100);
    onTestFinished(() => clearInterval(watcher));
    let sent = 0;
    const send = async () => {
      sent += await sender.send(100);
      await expectExactly(sent, ...receivers);
    };
    const expectServing = async () => {
      for (const node of ['a1', 'b1']) {
        await expectAgentReady(bed, node);
        await until(async () => expect(await bed.metric(node, 'grovecast_agent_memberships')).toBe(1));
      }
      await until(async () => expect(await bed.group('feeds/ticks')).toMatchObject({ ready: true, nodes: 2 }), 30_000);
      await expectGroup(bed, 'feeds/ticks', { ready: true, receivers: 2 });
    };
    const expectAll = async () => {
      await expectServing();
      await send();
      await expectSeries(bed, packets(sent, 2 * sent));
    };
    const runDir = (node) => ['--run-dir', join(fleet.folder, node)];
    const savedOn = (node) => JSON.parse(readFileSync(join(fleet.folder, node, 'memory.json'), 'utf8')).counters;

    // An orderly stop, at once after the traffic.
    await send();
    for (const node of ['a1', 'b1']) {
      await fleet.stop(node, 'SIGTERM');
      fleet.startAgent(bed.nodes[node], ...runDir(node));
    }
    await expectAll();

    // A handover.
    await send();
    for (const node of ['a1', 'b1']) {
      const old = fleet.process(node);
      fleet.startAgent(bed.nodes[node], ...runDir(node));
      await until(() => expect(fleet.log(node)).toContain('handed over'), 30_000);
      await endProcess(old);
      await expectServing();
    }
    await expectAll();

    // While NATS is down, one agent is killed twice and the other stopped. Only their files have the counts.
    await fleet.stop('nats', 'SIGKILL');
    await send();
    await until(() => expect(savedOn('b1').runs.at(-1).rows[0].counts.deliveredPackets).toBe(200));
    for (const [node, signal] of [
      ['b1', 'SIGKILL'],
      ['b1', 'SIGKILL'],
      ['a1', 'SIGTERM'],
    ]) {
      await fleet.stop(node, signal);
      const { run } = savedOn(node).runs.at(-1);
      fleet.startAgent(bed.nodes[node], ...runDir(node));
      await until(() => expect(savedOn(node).runs.at(-1).run).not.toBe(run));
    }
    fleet.startNats();
    await expectAll();
    await until(() => expect(savedOn('b1').runs).toHaveLength(1));

    // The group is deleted and made again.
    await send();
    bed.remove(TICKS);
    await until(async () => expect(await bed.metric('b1', 'grovecast_agent_groups')).toBe(0));
    bed.apply(TICKS);
    await expectAll();

    // A pod and its node go for good, at once after the traffic.
    await send();
    await fleet.stop('b1', 'SIGTERM');
    bed.remove(pods[1].object);
    bed.remove(nodeObject('b1', ''));
    await expectGroup(bed, 'feeds/ticks', { ready: true, receivers: 1 });
    await sender.send(50);
    await expectSeries(bed, packets(sent + 50, 2 * sent + 50));

    expect(seen.length).toBeGreaterThan(20);
    for (const name of Object.keys(seen[0])) {
      const values = seen.map((series) => series[name]);
      expect(values, name).toEqual(values.toSorted((a, b) => a - b));
    }
  });

  test("charge an importer's namespace for its pods, and the owner for the tree", SLOW, async () => {
    const bed = await startBed(['a1', 'b1'], GROUP_METRICS);
    bed.apply(PRICES, namespaceObject('desk', { team: 'desk' }));
    const { sender } = await startTicks(bed, 'a1', ['a1'], { receivers: DESKS });
    const trader = await bed.pod('desk/trader', 'b1');
    await trader.join();
    await (await bed.pod('desk/near', 'a1')).join();
    await expectGroup(bed, 'desk/prices', { ready: true, receivers: 3 });
    await sender.send(100, { size: SIZE });
    await trader.send(5);
    await expectSeries(bed, { ...packets(100, 100), cross_zone_bytes: 100 * FRAME, 'drops.notASource': 0 });
    await expectSeries(bed, { ...packets(0, 200), cross_zone_bytes: 0, 'drops.notASource': 5 }, 'desk/prices');
  });

  test('count a catch-all group, and neither notices nor what a slow subscriber has no room for', SLOW, async () => {
    const bed = await startBed(['a1', 'b1'], GROUP_METRICS);
    bed.apply(group('feeds/all', { address: '224.0.0.0/4' }));
    const { sender, pods } = await startTicks(bed, 'a1', ['b1'], { delivery: 'Reliable', noticePort: 5001 });
    const other = await pods[0].join('239.9.9.9', 6000);
    await expectGroup(bed, 'feeds/all', { receivers: 1 });
    await expectExactly(await sender.send(30, { group: '239.9.9.9', port: 6000 }), other);
    await expectSeries(bed, packets(30, 30), 'feeds/all');
    expect((await bed.query('top?group=all')).groups[0].pods).toHaveLength(2);

    const notices = await pods[0].counter('udp dport 5001');
    await sender.send(4, { port: 5001 });
    await sender.send(10);
    await expectSeries(bed, { ...packets(10, 10), 'drops.noticePort': 4 });
    await bed.fleet.stop('a1', 'SIGKILL');
    bed.fleet.startAgent(bed.nodes.a1);
    await until(async () => expect(await notices()).toBeGreaterThan(0), 30_000);

    const stalled = startApplication(await bed.pod('feeds/stalled', 'a1'));
    await stalled.subscribe('ticks');
    await expectGroup(bed, 'feeds/ticks', { ready: true, receivers: 2 });
    stalled.child.kill('SIGSTOP');
    await sender.send(200, { size: 60_000, perSecond: 50 });
    await until(async () => {
      const refused = await bed.drops('a1', 'slowReader');
      expect(refused).toBeGreaterThan(0);
      expect(await groupSeries(bed)).toMatchObject({ ...packets(210, 410 - refused), 'drops.slowReader': refused });
    });
  });

  test('count bytes across zones at a relay that does not serve the group', SLOW, async () => {
    const bed = await startBed(['a1', 'a2', 'b1'], GROUP_METRICS);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2']);
    await expectExactly(await sender.send(100, { size: SIZE }), ...receivers);
    await expectSeries(bed, { ...packets(100, 100), cross_zone_bytes: 0 });

    await deafen(bed.nodes.a1, [bed.nodes.a2]);
    await deafen(bed.nodes.a2, [bed.nodes.a1]);
    const stream = await sender.stream({ size: SIZE, perSecond: 100 });
    await expectMore(100, ...receivers);
    const sent = 100 + (await stream.stop());
    const detoured = await bed.metric('a1', 'grovecast_agent_transit_frames_total{action="detoured"}');
    expect(await bed.metric('b1', 'grovecast_agent_groups')).toBe(0);
    await until(async () => {
      const series = await groupSeries(bed);
      expect(series['packets.sent']).toBe(sent);
      // A detour adds 82 bytes, and leaves the zone and comes back.
      expect(series.cross_zone_bytes).toBe(2 * detoured * (FRAME + 82));
    });
  });

  test(
    "give the dashboard's queries their values in a real Prometheus, across a restart of the operator",
    SLOW,
    async () => {
      const bed = await startBed(['a1', 'b1'], GROUP_METRICS);
      bed.apply(group('feeds/idle', { address: '239.2.2.2' }), group('other/ticks', { address: ADDRESS }));
      const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a1', 'b1'], {
        ports: [5000],
        delivery: 'Reliable',
      });
      const stranger = await bed.pod('other/sender', 'a1');
      await expectKnown(bed, 'ticks', stranger);
      const prometheus = await startPrometheus(bed);
      const ask = (path, parameters) => prometheus.ask(`${path}?${new URLSearchParams(parameters)}`);
      const SENT = 'grovecast_group_packets_total{namespace="feeds", group="ticks", direction="sent"}';
      const scraped = async () => (await ask('query', { query: `${SENT}[1h]` })).result[0].values;
      const expectScraped = (value) => until(async () => expect((await scraped()).at(-1)[1]).toBe(String(value)));
      await expectScraped(0);

      await stranger.send(33);
      await sender.send(20, { port: 9 });
      await lose(bed.nodes.a1, bed.nodes.b1, 10);
      await expectExactly(await sender.send(300, { size: SIZE }), ...receivers);
      await heal(bed.nodes.a1, bed.nodes.b1);
      await limitRate(pods[0], '400kbit', '10kb');
      await sender.send(100, { size: SIZE, perSecond: 2_000 });
      await until(async () => expect((await bed.group('feeds/ticks')).gaps).toBeGreaterThan(0));
      await expectExactly(400, receivers[1]);
      const lost = await bed.drops('a1', 'injectFailed');
      const repairs = await bed.metric('a1', 'grovecast_agent_repair_total{what="framesResent"}');
      const gaps = await bed.metric('a1', 'grovecast_agent_gaps_total{layer="guaranteed"}');
      expect([lost, repairs, gaps]).not.toContain(0);
      const { cross_zone_bytes: crossed } = await expectSeries(bed, {
        ...packets(400, 800 - lost),
        repairs,
        'gaps.guaranteed': gaps,
      });
      expect(crossed).toBeGreaterThan((400 + repairs) * FRAME);
      const { length } = await scraped();
      await until(async () => expect((await scraped()).length).toBeGreaterThan(length + 1));

      // The agents still have all those counts when the new operator first asks.
      await bed.fleet.stop('operator', 'SIGKILL');
      bed.fleet.startOperator(...GROUP_METRICS.operatorFlags);
      await expectScraped(0);
      await expectGroup(bed, 'feeds/ticks', { ready: true, receivers: 2 });
      await sender.send(10, { size: SIZE, perSecond: 20 });
      await expectSeries(bed, packets(10, 20));
      const samples = await scraped();
      await until(async () => expect((await scraped()).length).toBeGreaterThan(samples.length + 1));

      // The window ends on samples, so that Prometheus has next to nothing to extrapolate.
      const [[start], [end]] = [samples[0], (await scraped()).at(-1)];
      const range = `${Math.round(1_000 * (end - start)) + 1}ms`;
      const variables = {
        $namespace: 'feeds',
        $group: 'ticks',
        $agent: '.*',
        $__range: range,
        $__rate_interval: range,
      };
      const fill = (text) => text.replace(/\$\w+/g, (name) => variables[name]);
      const dashboard = JSON.parse(
        readFileSync(join(PACKAGE_ROOT, 'helm/grovecast/monitoring/dashboard.json'), 'utf8'),
      );
      const row = dashboard.panels.findIndex(({ type }) => type === 'row');
      const shown = {};
      for (const [index, { title, type, targets = [] }] of dashboard.panels.entries()) {
        for (const { expr, legendFormat } of targets) {
          const answer = await ask('query', { query: fill(expr), time: end });
          expect(answer?.resultType, expr).toBe('vector');
          for (const { metric, value } of index > row ? answer.result : []) {
            const legend = legendFormat.replace(/\{\{(\w+)\}\}/, (_, label) => metric[label]);
            shown[`${title}: ${legend}`] = Number(value[1]) * (type === 'timeseries' ? end - start : 1);
          }
        }
      }
      const about = (value) => expect.toSatisfy((each) => Math.abs(each - value) <= value / 1_000, `about ${value}`);
      const [sent, delivered] = [410, 820 - lost];
      // Beacons cross too, for as long as the sender lives.
      const across = shown['Across zones in this period: '];
      expect(across).toBeGreaterThan(crossed + 10 * FRAME);
      expect(across).toBeLessThan(1.1 * (crossed + 10 * FRAME));
      expect(shown).toEqual({
        'Sent in this period: ': about(sent * (HEADERS + SIZE)),
        'Delivered in this period: ': about(delivered * (HEADERS + SIZE)),
        'Across zones in this period: ': across,
        'Gaps in guaranteed layers: ': about(gaps),
        'Groups beyond the cap on series: ': 0,
        'Agents without counters: ': 0,
        'Packets of the group: sent': about(sent),
        'Packets of the group: delivered': about(delivered),
        'Traffic of the group: sent': about(8 * sent * (HEADERS + SIZE)),
        'Traffic of the group: delivered': about(8 * delivered * (HEADERS + SIZE)),
        'Traffic of the group: across zones': about(8 * across),
        'Drops of the group: portNotListed': about(20),
        'Drops of the group: injectFailed': about(lost),
        'Repairs and gaps of the group: repairs': about(repairs),
        'Repairs and gaps of the group: gaps in guaranteed layers': about(gaps),
        'Repairs and gaps of the group: gaps in other layers': 0,
      });

      const choicesOf = (name) => {
        const { query } = dashboard.templating.list.find((each) => each.name === name);
        const [, selector, label] = /^label_values\((.+), (\w+)\)$/.exec(fill(query));
        return ask(`label/${label}/values`, { 'match[]': selector });
      };
      expect(await choicesOf('namespace')).toEqual(['feeds', 'other']);
      expect(await choicesOf('group')).toEqual(['idle', 'ticks']);
    },
  );
});

describeFleet('top', () => {
  test(
    'shows rates by group and pod without group metrics, keeps to a namespace, and names silent nodes',
    SLOW,
    async () => {
      const bed = await startBed(['a1', 'b1', 'c1']);
      bed.apply(PRICES, namespaceObject('desk', { team: 'desk' }), group('feeds/idle', { address: '239.2.2.2' }));
      const { sender, receivers } = await startTicks(bed, 'a1', ['a1', 'b1'], { ports: [5000], receivers: DESKS });
      const trader = await (await bed.pod('desk/trader', 'b1')).join();
      await expectGroup(bed, 'feeds/ticks', { receivers: 3 });
      await sender.stream({ size: 200, count: 90_000 });
      await sender.stream({ port: 9, perSecond: 100, count: 18_000 });
      await expectMore(100, trader, ...receivers);
      expect((await bed.fetch('operator', '/metrics')).body).not.toMatch(/feeds|ticks/);

      const top = async (...args) => topView.parse(JSON.parse(await bed.fleet.ask('top', '-o', 'json', ...args)));
      const near = (value) => expect.toSatisfy((each) => Math.abs(each - value) <= value / 10, `about ${value}`);
      const rate = (perSecond) => ({ packetsPerSecond: near(perSecond), bitsPerSecond: near(8 * 228 * perSecond) });
      const rates = (sent, delivered, dropsPerSecond = {}) => ({
        sent: rate(sent),
        delivered: rate(delivered),
        dropsPerSecond,
      });
      const refused = { portNotListed: near(100) };
      const prices = {
        namespace: 'desk',
        name: 'prices',
        ...rates(0, 500),
        pods: [{ name: 'trader', node: 'b1', ...rates(0, 500) }],
      };
      const pods = expect.arrayContaining([
        { name: 'sender', node: 'a1', ...rates(500, 0, refused) },
        { name: 'receiver-0', node: 'a1', ...rates(0, 500) },
        { name: 'receiver-1', node: 'b1', ...rates(0, 500) },
      ]);
      const ticks = { namespace: 'feeds', name: 'ticks', ...rates(500, 1_000, refused), pods };
      const idle = { namespace: 'feeds', name: 'idle', ...rates(0, 0), pods: [] };
      const expectTop = (args, groups, unanswered = []) =>
        until(
          async () => expect(await top(...args)).toEqual({ version: 1, groups, unanswered, omittedPods: 0 }),
          30_000,
        );
      await expectTop([], [ticks, prices, idle]);
      await expectTop(['-n', 'desk'], [prices]);
      await expectTop(['feeds/ticks'], [ticks]);
      await expectTop(['-n', 'empty'], []);
      await expect(top('ticks', '-n', 'desk')).rejects.toThrow('there is no MulticastGroup ticks in namespace desk');
      const text = await bed.fleet.ask('top', 'ticks', '-n', 'feeds');
      expect(text).toMatch(/^GROUP \/ POD +NODE +SENT\/S.*\nfeeds\/ticks +\d.* portNotListed\n/);
      expect(text).toMatch(/^ {2}receiver-1 +b1 +0 +0 bit\/s +[\d.]+ +[\d.]+ [kM]bit\/s +0$/m);

      const args = ['top', '--watch', '-o', 'json', '-n', 'feeds', '--nats', NATS_URL];
      const watcher = bed.fleet.network.core.spawn(GROVECAST, args, { stdio: ['ignore', 'pipe', 'pipe'] });
      const [views, warnings] = [[], []];
      createInterface({ input: watcher.stdout }).on('line', (line) => views.push(JSON.parse(line)));
      createInterface({ input: watcher.stderr }).on('line', (line) => warnings.push(line));
      await until(() => expect(views.length).toBeGreaterThan(1));
      // c1 serves none of the groups, so it is not missed.
      for (const node of ['b1', 'c1']) bed.fleet.process(node).kill('SIGSTOP');
      await until(() => expect(views.at(-1).unanswered).toEqual([{ node: 'b1', cause: expect.any(String) }]));
      await until(() => expect(warnings[0]).toMatch(/^grovecast: no rates from b1: its agent /));
      expect(views.at(-1).groups[0].pods.map(({ node }) => node)).toEqual(['a1', 'a1']);
      for (const node of ['b1', 'c1']) bed.fleet.process(node).kill('SIGCONT');

      await bed.fleet.stop('operator', 'SIGKILL');
      await until(() => expect(warnings.at(-1)).toMatch(/^grovecast: cannot ask the operator: .*; retrying$/));
      bed.fleet.startOperator();
      await until(() => expect(views.at(-1)).toMatchObject({ groups: [ticks, idle], unanswered: [] }), 30_000);
    },
  );
});
