import { describe, expect, test } from 'vitest';
import { Order } from '../../agent/forward/qos.ts';
import { SEED } from '../support/seed.ts';
import { nodeNames, VirtualNetwork } from '../support/virtual-network.ts';

const [A, B, C] = nodeNames(1, 1, 3);
const STEP_MS = 5;

/** A flow is one layer of a group, with its rate in Mbit/s. */
const flow = (namespace, group, megabits, rest = {}) => ({ namespace, group, megabits, bytes: 1_000, ...rest });
const feed = (megabits, rest = {}) => flow('loud', 1, megabits, { delivery: 'Reliable', ...rest });
/** 20 kB/s. */
const trickle = (rest = {}) => flow('calm', 1_000, 0.16, { bytes: 200, ...rest });
const many = (count, megabits, rest = {}) =>
  Array.from({ length: count }, (_, index) => flow('loud', 1 + index, megabits / count, rest));

/** Only the senders and the receiver have the groups in their configs. */
function start(flows, { names = [A, B, C], from = A, to = B, ...options } = {}) {
  const groups = [...new Set(flows.map(({ group }) => group))];
  const ofGroup = (id) => {
    const own = flows.filter(({ group }) => group === id);
    return { namespace: own[0].namespace, delivery: own[0].delivery, layers: own.map(() => ({})) };
  };
  const network = new VirtualNetwork(names, {
    seed: SEED,
    sealed: false,
    refinement: false,
    groups,
    ofGroup,
    ...options,
  });
  for (const name of names.filter((each) => ![from, to, ...flows.map((one) => one.from)].includes(each))) {
    network.groupsAt.set(name, []);
    network.configure(name);
  }
  for (const group of groups) network.act(to, (overlay) => overlay.setReceiving(group, true));
  network.run(1_000);

  /** Gives each flow's arrivals while it played: in Mbit/s, as a share of what was sent, and their longest pause. */
  const play = (durationMs) => {
    const startMs = network.nowMs;
    const reports = flows.map(() => ({ owed: 0, count: 0, atMs: startMs, pauseMs: 0 }));
    const note = (receiverReport) => {
      receiverReport.pauseMs = Math.max(receiverReport.pauseMs, network.nowMs - receiverReport.atMs);
      receiverReport.atMs = network.nowMs;
    };
    network.observer = {
      onDeliver(_node, packet, orders) {
        if (!(orders & Order.source)) return;
        reports[packet[0]].count++;
        note(reports[packet[0]]);
      },
    };
    for (let elapsedMs = 0; elapsedMs < durationMs; elapsedMs += STEP_MS) {
      for (const index of network.random.shuffled([...flows.keys()])) {
        const { group, megabits, bytes, layer = 0, from: sender = from } = flows[index];
        const receiverReport = reports[index];
        for (
          receiverReport.owed += 125 * megabits * STEP_MS;
          receiverReport.owed >= bytes;
          receiverReport.owed -= bytes
        )
          network.publish(sender, group, Buffer.alloc(bytes, index), layer);
        network.run(STEP_MS / flows.length);
      }
    }
    reports.forEach(note);
    return reports.map(({ count, pauseMs }, index) => {
      const megabits = (count * flows[index].bytes) / 125 / durationMs;
      return { megabits, share: megabits / flows[index].megabits, pauseMs };
    });
  };
  const cap = (megabits) =>
    Object.assign(network.underlay.paths(from, to).at(-1), { bitsPerSecond: megabits * 1e6, queuePackets: 40 });
  return { network, play, cap };
}

function expectUndisturbed({ share, pauseMs }) {
  expect(share).toBeGreaterThan(0.9);
  expect(pauseMs).toBeLessThan(1_000);
}

function expectEven(flows, results) {
  const [loud, calm] = ['loud', 'calm'].map((namespace) =>
    results.reduce((sum, { megabits }, index) => sum + (flows[index].namespace === namespace ? megabits : 0), 0),
  );
  expect(Math.abs(calm / (loud + calm) - 0.5), `${loud} and ${calm} Mbit/s`).toBeLessThan(0.1);
}

describe('a full link', () => {
  test.each([
    ['a Reliable feed', [feed(6)]],
    ['a Reliable feed from another node', [feed(6, { from: C })]],
    ['twenty Reliable groups', many(20, 12, { delivery: 'Reliable' })],
  ])("carries one namespace's modest group beside another's load: %s", (_what, loud) => {
    const { play, cap } = start([trickle(), ...loud]);
    play(1_000);
    cap(5);
    expectUndisturbed(play(8_000)[0]);
  });

  test('is shared evenly by namespaces, however many groups each has', () => {
    const flows = [flow('calm', 1_000, 4), ...many(5, 8)];
    const { play, cap } = start(flows);
    cap(4);
    play(4_000);
    expectEven(flows, play(6_000));
  });

  test("puts a guaranteed layer before its own namespace's other groups", () => {
    const { play, cap } = start([feed(2), flow('loud', 2, 4), flow('calm', 1_000, 4)]);
    cap(6);
    play(5_000);
    const [guaranteed, sibling, other] = play(6_000);
    expect(guaranteed.share).toBeGreaterThan(0.95);
    expect(other.megabits).toBeGreaterThan(2 * sibling.megabits);
  });

  test("sheds no layer that fits its namespace's share", () => {
    const { play, cap } = start([trickle(), trickle({ layer: 1 }), feed(6)]);
    cap(4);
    play(3_000);
    for (const layer of play(6_000).slice(0, 2)) expectUndisturbed(layer);
  });

  test.each([500, 1_290])(
    'behind a relay that knows no group is shared by namespaces, with packets of %i bytes',
    (bytes) => {
      const flows = [flow('calm', 1_000, 3, { bytes }), ...many(5, 6, { bytes })];
      const { network, play, cap } = start(flows);
      network.cut(A, B);
      play(3_000);
      cap(4);
      play(4_000);
      expectEven(flows, play(6_000));
      expect(network.agents.get(C).transit.relayed).toBeGreaterThan(1_000);
    },
  );

  test('behind gateways that know no group is shared by namespaces', () => {
    const flows = [flow('calm', 1_000, 3), ...many(5, 6)];
    const [names, from, to] = [nodeNames(2, 1, 4), 'r1.z1.n1', 'r2.z1.n1'];
    const { network, play, cap } = start(flows, { names, from, to, reserved: 1 });
    // Each group ranks the gateways for itself, so only one is left to choose.
    for (const name of names.filter((each) => /n[23]/.test(each))) network.crash(name);
    play(5_000);
    cap(4);
    play(4_000);
    expectEven(flows, play(6_000));
    expect(network.agents.get('r2.z1.n4').drops.queueFull).toBeGreaterThan(1_000);
  });
});

test('a namespace whose groups have filled the queue of a blocked socket leaves room for another', () => {
  const { network, play } = start([trickle(), ...many(120, 120)]);
  play(300);
  network.hasRoom = () => false;
  network.clock.at(network.nowMs + 150, () => (network.hasRoom = () => true));
  expect(play(200)[0].share).toBeGreaterThan(0.9);
  expect(network.agents.get(A).drops.queueFull).toBeGreaterThan(100);
});
