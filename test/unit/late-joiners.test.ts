import { expect, test } from 'vitest';
import { passes, withoutSources } from '../../agent/forward/filter/sources.ts';
import { deliver, deliverGap } from '../../agent/forward/pipeline.ts';
import { Order } from '../../agent/forward/qos.ts';
import { CATCH_UP } from '../../agent/util/constants.ts';
import { parseAddress } from '../../agent/wire/ip/address.ts';
import { MEMBERSHIP_TIMEOUT_MS, RecordType } from '../../agent/wire/ip/igmp.ts';
import { groupConfig, localNode, podConfig, udpPacket } from '../support/local-node.ts';

const [A, B, ONE, TWO] = ['10.0.0.1', '10.0.0.2', '10.0.9.1', '10.0.9.2'];
const GROUP = '239.1.1.1';

/** A node with the pods A and B. Its overlay only notes the catch-ups that are started. */
function start(settings = {}) {
  const started = [];
  const catchUp = (_group, sink, { sinceMs }) => {
    const own = { sink, sinceMs, isOver: false, cancel: () => (own.isOver = true) };
    return started[started.push(own) - 1];
  };
  const node = localNode({ overlay: { catchUp, setReceiving() {}, shedLayers: () => 0 } });
  const configure = (more = {}, receives = ['g1']) =>
    node.configure({
      groups: [groupConfig(1, GROUP, { delivery: 'Reliable', replaySeconds: 5, ...settings, ...more })],
      pods: [A, B].map((address) => podConfig(address, address, receives)),
    });
  const reached = () =>
    node.injected
      .splice(0)
      .flatMap(({ to }) => to.map(({ interfaceIndex }) => (interfaceIndex === parseAddress(A) ? A : B)));
  node.loop.nowMs = 60_000;
  node.setLinks([A, B]);
  configure();
  return {
    ...{ node, started, configure, reached },
    tick() {
      node.loop.nowMs += CATCH_UP.gatherMs;
      node.settle();
      node.lateJoiners.handleTick();
    },
    /** These two return the pods that get the packet. */
    live(from = ONE, to = GROUP) {
      const packet = udpPacket(from, to);
      deliver(node.pipeline, 1, packet, 0, packet.length, 0, 0, Order.source);
      return reached();
    },
    past({ sink }, from = ONE, { to = GROUP, isLocal = false, port = 5000 } = {}) {
      const packet = udpPacket(from, to, { port });
      sink.write(packet, 0, packet.length, 0, 0, isLocal);
      return reached();
    },
  };
}

/** The pod A has joined, and caught up. */
function startWithA(settings = {}) {
  const rig = start(settings);
  rig.node.report(A, 'toExclude', GROUP);
  rig.tick();
  rig.started.pop()?.sink.goLive();
  rig.tick();
  return rig;
}

test('the difference of two source filters passes what only the first does', () => {
  const filters = [false, true].flatMap((isExclude) =>
    [[], [1], [1, 2], [2, 3]].map((list) => ({ isExclude, sources: new Set(list) })),
  );
  for (const a of filters)
    for (const b of filters)
      for (const source of [1, 2, 3, 4])
        expect(passes(withoutSources(a, b), source)).toBe(passes(a, source) && !passes(b, source));
});

test('a joiner alone gets the past, and the live stream from the moment at which it has caught up', () => {
  const { node, started, tick, live, past } = startWithA();
  const joinedAtMs = node.loop.nowMs;
  node.report(B, 'toExclude', GROUP);
  expect(live()).toEqual([A]);
  tick();
  expect([started[0].sinceMs, past(started[0]), live()]).toEqual([joinedAtMs - 5_000, [B], [A]]);
  started[0].sink.goLive();
  expect(live()).toEqual([A, B]);
  tick();
  expect([live(), node.groups.byId.get(1).outputs.size]).toEqual([[A, B], 1]);
});

test('the past holds nothing that the pod has sent itself, or that would be refused live', () => {
  const { node, started, tick, past } = start({ noticePort: 5999 });
  node.report(B, 'toExclude', GROUP);
  tick();
  expect([past(started[0], B, { isLocal: true }), past(started[0], ONE, { port: 5999 })]).toEqual([[], []]);
  expect(past(started[0], A, { isLocal: true })).toEqual([B]);
});

test("a joiner is told of the gaps in its past, and not of the live stream's", () => {
  const { node, started, tick, reached } = startWithA({ noticePort: 5999 });
  node.report(B, 'toExclude', GROUP);
  tick();
  deliverGap(node.pipeline, 1, 0, 3, Order.source);
  expect(reached()).toEqual([A]);
  started[0].sink.writeGap(0, undefined, 'expired');
  expect(reached()).toEqual([B]);
});

test.each([
  ['an answer to a query', ({ node }) => node.report(A, 'isExclude', GROUP)],
  ['a repeat of its report', ({ node }) => node.report(A, 'toExclude', GROUP)],
  ['an edit of the group', ({ configure }) => configure({ replaySeconds: 9 })],
  ['being left out and admitted again', ({ configure }) => [configure({}, []), configure()]],
  [
    'a join that has run out and is found again',
    ({ node }) => {
      node.loop.nowMs += MEMBERSHIP_TIMEOUT_MS;
      node.querier.review(node.vethOf(A));
      node.settle();
      node.report(A, 'isExclude', GROUP);
    },
  ],
])('a pod that has joined gets no second replay for %s', (_what, action) => {
  const rig = startWithA();
  action(rig);
  rig.tick();
  expect([rig.started, rig.live()]).toEqual([[], [A]]);
});

test('nor one when replay is added to its group', () => {
  const { configure, started, tick, live } = startWithA({ replaySeconds: undefined });
  configure({ replaySeconds: 5 });
  tick();
  expect([started, live()]).toEqual([[], [A]]);
});

test('after an outage only a new join is given the past, and not one that an answer in two parts brings to light', () => {
  const { node, started, tick } = start();
  node.receiverGaps.handleOutage([]);
  node.report(A, 'isInclude', GROUP, [ONE]);
  tick();
  node.report(A, 'isInclude', GROUP, [TWO]);
  tick();
  expect(started).toEqual([]);
  for (let ticks = 0; ticks < 5; ticks++) node.receiverGaps.handleTick(node.loop.nowMs);
  node.report(B, 'toExclude', GROUP);
  tick();
  expect(started).toHaveLength(1);
});

test('a leave and a join that are read together are a new join', () => {
  const { node, started, tick } = startWithA();
  const record = (type) => ({ type: RecordType[type], group: parseAddress(GROUP), sources: [] });
  node.querier.handleRecords(node.vethOf(A), [record('toInclude'), record('toExclude')]);
  tick();
  tick();
  expect(started).toHaveLength(1);
});

test('a further source is kept from the pod until it has caught up on that, and the first stays live', () => {
  const { node, started, tick, live, past } = start();
  node.report(A, 'allow', GROUP, [ONE]);
  tick();
  started[0].sink.goLive();
  tick();
  expect([live(ONE), live(TWO)]).toEqual([[A], []]);
  node.report(A, 'allow', GROUP, [TWO]);
  tick();
  expect([live(ONE), live(TWO), past(started[1], ONE), past(started[1], TWO)]).toEqual([[A], [], [], [A]]);
  started[1].sink.goLive();
  expect(live(TWO)).toEqual([A]);
});

test.each([
  ['leaves', ({ node }) => node.report(A, 'toInclude', GROUP)],
  ['is no longer selected', ({ configure }) => configure({}, [])],
])('the replay ends at once when the pod %s', (_what, action) => {
  const rig = start();
  rig.node.report(A, 'toExclude', GROUP);
  rig.tick();
  expect(rig.started[0].sink.hasRoom).toBe(true);
  action(rig);
  expect(rig.started[0].sink.hasRoom).toBe(false);
  rig.tick();
  expect(rig.started[0].isOver).toBe(true);
});

test('joins of a range beyond the limit wait, and then catch up together', () => {
  const { node, started, tick, past } = start({ address: '239.1.0.0/16' });
  const addresses = Array.from({ length: CATCH_UP.maxOfJoiner + 2 }, (_, index) => `239.1.1.${index + 1}`);
  for (const address of addresses) {
    node.report(A, 'toExclude', address);
    tick();
  }
  expect(started).toHaveLength(CATCH_UP.maxOfJoiner);
  started[0].sink.goLive();
  tick();
  expect(addresses.filter((to) => past(started.at(-1), ONE, { to }).length > 0)).toEqual(addresses.slice(-2));
});
