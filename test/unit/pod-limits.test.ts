import { describe, expect, test } from 'vitest';
import { IpReassembly } from '../../agent/ports/client/reassembly.ts';
import { Backlog } from '../../agent/ports/veth/backlog.ts';
import { POD_PACKETS_PER_SECOND, PodLimits } from '../../agent/ports/veth/pod-limits.ts';
import { ReportQueue } from '../../agent/ports/veth/report-queue.ts';
import { RecordType } from '../../agent/wire/ip/igmp.ts';
import { fragment, setDatagramLength } from '../../agent/wire/ip/ip.ts';
import { limitSettings } from '../../crds/limits.ts';
import { groupConfig, localNode, podConfig } from '../support/local-node.ts';

const MIB = 2 ** 20;
const range = (length) => Array.from({ length }, (_, index) => index);
const record = (type, group, sources = []) => ({ type: RecordType[type], group, sources });

/** How often `attempt` succeeds before it first fails. */
function successes(attempt) {
  let count = 0;
  while (count < 2e6 && attempt(count)) count++;
  return count;
}

describe("a pod's joins", () => {
  function startPod(overlay) {
    const node = localNode({ overlay });
    node.setLinks(['10.0.0.1']);
    const veth = node.vethOf('10.0.0.1');
    const report = (...records) => node.querier.handleRecords(veth, records);
    return { node, report, drops: node.counters.drops, filters: () => new Map(veth.joinTable.all()) };
  }

  test('end at 16,384, and a leave makes room', () => {
    const { report, drops, filters } = startPod();
    report(...range(16_384).map((group) => record('toExclude', group)), record('isExclude', 0));
    expect(drops.overLimit).toBe(0);
    report(record('toExclude', 20_000));
    expect([drops.overLimit, filters().has(20_000)]).toEqual([1, false]);
    report(record('toInclude', 0), record('toExclude', 20_000));
    expect([drops.overLimit, filters().has(20_000)]).toEqual([1, true]);
  });

  test('name 1,024 sources each, and with one more take any', () => {
    const { report, drops, filters } = startPod();
    report(record('allow', 1, range(1_024)));
    expect([drops.tooManySources, filters().get(1).sources.size]).toEqual([0, 1_024]);
    report(record('allow', 1, [5_000]));
    expect([drops.tooManySources, filters().get(1)]).toEqual([1, { isExclude: true, sources: new Set() }]);
  });

  test('name 262,144 sources in all', () => {
    const { report, drops, filters } = startPod();
    report(...range(256).map((group) => record('allow', group, range(1_024))));
    expect(drops.tooManySources).toBe(0);
    report(record('allow', 256, [1]));
    expect([drops.tooManySources, filters().get(256).isExclude]).toEqual([1, true]);
  });

  test('that change without end are put in force 100 times, and then 20 times a second', () => {
    let refreshes = -1;
    const { node } = startPod({ setReceiving: () => refreshes++ });
    node.configure({ groups: [groupConfig(1, '239.1.1.1')], pods: [podConfig('pod', '10.0.0.1', ['g1'])] });
    for (node.loop.nowMs of range(1_000))
      node.report('10.0.0.1', 'toExclude', '239.1.1.1', [`10.1.0.${node.loop.nowMs % 251}`]);
    expect([refreshes > 100, refreshes <= 120]).toEqual([true, true]);
    const before = refreshes;
    for (node.loop.nowMs of [2_000, 3_000]) node.settle();
    expect(refreshes).toBe(before + 1);
  });
});

describe("a pod's reports", () => {
  const pod = () => ({ limits: new PodLimits() });

  test('are paced and keep their order, and hold up no other pod', () => {
    const [applied, noisy, calm] = [[], pod(), pod()];
    const queue = new ReportQueue((_pod, packet) => applied.push(String(packet)) && 1_000);
    for (const index of range(200)) queue.offer(noisy, Buffer.from(`${index}`), 0);
    queue.offer(calm, Buffer.from('calm'), 0);
    expect(applied.splice(20)).toEqual(['calm']);
    for (const nowMs of range(1_000)) queue.release(nowMs);
    expect(applied).toHaveLength(120);
    for (const nowMs of range(1_000)) queue.release(1_000 + nowMs);
    expect([applied, queue.isEmpty]).toEqual([range(200).map(String), true]);
  });

  test('wait in 8 MiB for a pod and 32 MiB for a node', () => {
    const queue = new ReportQueue(() => 1e6);
    const packet = Buffer.alloc(1_024 - 256);
    const taken = range(5)
      .map(pod)
      .map((each) => successes(() => queue.offer(each, packet, 0)) - 1);
    expect(taken).toEqual([8_192, 8_192, 8_192, 8_192, 0]);
  });
});

describe("a pod's packets", () => {
  test("pass at the OverlayFleet's rate, with a second's worth at once", () => {
    const limits = new PodLimits();
    const passing = (nowMs) => successes(() => limits.packets.take(nowMs));
    expect(POD_PACKETS_PER_SECOND).toBe(limitSettings.parse({}).podPacketsPerSecond);
    expect([passing(0), passing(1)]).toEqual([1_000_000, 1_000]);
    limits.setPacketRate(2_000);
    expect([passing(1), passing(501), passing(60_000)]).toEqual([0, 1_000, 2_000]);
    limits.setPacketRate(1);
    expect([passing(1e6), passing(1e6 + 1_000)]).toEqual([128, 1]);
  });

  test('are left unread for a moment after 10,000 have been refused', () => {
    const limits = new PodLimits();
    expect(successes(() => limits.isWorthReading(0) && !limits.refuse(0))).toBe(10_000);
    expect([limits.isWorthReading(1), limits.isFlooding(1), limits.isFlooding(1_000)]).toEqual([true, true, false]);
  });

  test('wait for 1,024 addresses and in 96 MiB, and those of a node in 128 MiB', () => {
    const [few, large] = [new Backlog(), new Backlog()];
    expect(successes((flow) => few.hold('pod', flow, Buffer.alloc(1), 0, 0))).toBe(1_024);
    const packet = Buffer.alloc(MIB / 32 - 128);
    expect(range(4).map((pod) => successes(() => large.hold(pod, 1, packet, 0, 0)) / 32)).toEqual([96, 32, 0, 0]);
  });
});

describe('fragments for the library', () => {
  function pieces(id, count, bytes = 8) {
    const packet = Buffer.alloc(20 + count * bytes);
    packet.set([0x45, 0, 0, 0, id >> 8, id & 255, 0, 0, 1, 17]);
    setDatagramLength(packet, 0, packet.length);
    return fragment(packet, 0, 20 + bytes);
  }

  function start(usage = new PodLimits().fragments) {
    const state = { usage, givenUp: 0 };
    const reassembly = new IpReassembly(usage, () => state.givenUp++);
    const add = (fragments) => fragments.map((each) => reassembly.add(each)).filter(Boolean).length;
    return Object.assign(state, { reassembly, add });
  }

  test('are 256 for a datagram', () => {
    const state = start();
    expect([state.add(pieces(1, 256)), state.givenUp]).toEqual([1, 0]);
    expect([state.add(pieces(2, 257)), state.givenUp, state.usage.bytes]).toEqual([0, 1, 0]);
  });

  test('wait for 64 datagrams, and for 30 s', () => {
    const state = start();
    state.add(range(64).map((id) => pieces(id, 2)[0]));
    expect(state.givenUp).toBe(0);
    state.add([pieces(64, 2)[0]]);
    expect([state.givenUp, state.add([pieces(1, 2)[1]])]).toEqual([1, 1]);
    for (const nowMs of [0, 29_999]) state.reassembly.partials.expire(nowMs);
    expect(state.givenUp).toBe(1);
    state.reassembly.partials.expire(30_000);
    expect([state.givenUp, state.usage.bytes]).toEqual([64, 0]);
  });

  test("take 32 MiB in all of a pod's subscriptions", () => {
    const usage = new PodLimits().fragments;
    const halves = range(64).map((id) => pieces(id, 2, 32_768 - 256)[0]);
    const states = range(17).map(() => start(usage));
    for (const { add } of states) add(halves);
    expect([usage.bytes, ...states.slice(-2).map(({ givenUp }) => givenUp)]).toEqual([32 * MIB, 0, 64]);
    for (const { reassembly } of states) reassembly.partials.clear();
    expect(usage.bytes).toBe(0);
  });
});
