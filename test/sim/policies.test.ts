import { describe, expect, test } from 'vitest';
import { SwitchPort } from '../../agent/forward/packet-header.ts';
import { assessGroups } from '../../operator/plan/status/assessment.ts';
import { randomFrom } from '../../sim/random.ts';
import { group, nodeObject, overlayFleet, podObject } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';
import { SEED } from '../support/seed.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';
import { why } from '../support/why.ts';

const where = (key, operator, ...values) => ({ matchExpressions: [{ key, operator, values }] });
const regions = (...values) => where('region', 'In', ...values);
const denying = (...pairs) => ({ deniedLinks: pairs.map(([a, b]) => ({ between: regions(a), and: regions(b) })) });
const regionOf = (name) => name.slice(0, 2);
/** The pairs of regions between which data has passed. */
const crossings = ({ copies }) =>
  [
    ...new Set(
      copies
        .map((ends) => ends.map(regionOf).sort())
        .filter(([a, b]) => a !== b)
        .map(String),
    ),
  ].sort();
const blockedAt = (network, name) => network.agents.get(name).overlay.treeState(GROUP).blocked;

describe.each([0, 1])('with gateways reserved to depth %i', (reserved) => {
  const names = nodeNames(3, 1, 5);
  const inRegion = (region) => names.filter((name) => regionOf(name) === region);
  const [sender, receiver] = [names[0], names[5]];

  test('a denied link is bridged by a relay, however slow', () => {
    const delayMs = (...ends) => (ends.filter((end) => regionOf(end) === 'r3').length === 1 ? 30 : 0);
    const network = settled(names, [sender, receiver], {
      seed: SEED,
      reserved,
      delayMs,
      policy: denying(['r1', 'r2']),
    });
    network.run(2_000);
    network.expectDelivered(network.stream(sender, 20_000, { everyMs: 20 }), [receiver]);
    expect(crossings(network)).toEqual(['r1,r3', 'r2,r3']);
  });

  test('an outage is not bridged outside the clique, and the stream returns when it ends', () => {
    const policy = { cliques: [{ name: 'eu', nodes: regions('r1', 'r2') }] };
    const network = settled(names, [sender, receiver], { seed: SEED, reserved, policy });
    network.expectDelivered(network.stream(sender, 2_000), [receiver]);
    network.cut(inRegion('r1'), inRegion('r2'));
    const { length } = network.received(receiver);
    for (let second = 0; second < 20; second++) {
      network.stream(sender, 1_000, { everyMs: 20 });
      if (second > 3) expect([sender, receiver].flatMap((name) => blockedAt(network, name))).not.toEqual([]);
    }
    expect(network.received(receiver)).toHaveLength(length);
    network.cut(inRegion('r1'), inRegion('r2'), 0);
    network.stream(sender, 5_000);
    network.expectDelivered(network.stream(sender, 2_000), [receiver]);
    expect([crossings(network), blockedAt(network, receiver), blockedAt(network, sender)]).toEqual([['r1,r2'], [], []]);
  });

  test('a chain of permitted regions is followed along the mesh', () => {
    const all = nodeNames(4, 1, 4);
    const policy = denying(['r1', 'r3'], ['r1', 'r4'], ['r2', 'r4']);
    const network = settled(all, [all[0], all[12]], { seed: SEED, reserved, policy });
    network.run(5_000);
    network.expectDelivered(network.stream(all[0], 5_000), [all[12]]);
    expect(crossings(network)).toEqual(['r1,r2', 'r2,r3', 'r3,r4']);
  });

  test.each([0, 1, 2, 3])(
    'no data crosses a denied link under churn, loss and outages, and all get it afterwards (%i)',
    (run) => {
      const random = randomFrom(SEED + run);
      const options = { seed: SEED + run, reserved, maxFanout: 2 + run, metric: 'Loss', sealed: false };
      const network = settled(names, random.shuffled(names), { ...options, policy: denying(['r1', 'r2']) });
      for (let step = 0; step < 30; step++) {
        const [name, region] = [random.pick(names), inRegion(random.pick(['r1', 'r2']))];
        const faults = [
          () => network.cut(region, inRegion('r3'), random.pick([0, 0, 0.2, 1])),
          () => network.cut(name, random.pick(names)),
          () => network.crash(name),
          () => [network.start(name), network.receive(name)],
        ];
        random.pick(faults)();
        network.stream(random.pick(names), 700, { everyMs: 20 });
      }
      network.cut(names, names, 0);
      for (const name of names) if (!network.agents.has(name)) network.start(name);
      for (const name of names) network.receive(name);
      network.run(15_000);
      network.expectDelivered(network.stream(sender, 1_000), names.slice(1));
      expect(crossings(network)).toEqual(['r1,r3', 'r2,r3']);
    },
  );
});

describe('under a policy', () => {
  const names = nodeNames(3, 2, 4);
  const inRegion = (region) => names.filter((name) => regionOf(name) === region);
  const [sender, receiver] = [names[0], names[8]];
  const everyOther = {
    cliques: [{ name: 'half', nodes: where('name', 'In', ...names.filter((_, index) => index % 2 === 0)) }],
  };

  test.each([
    [0.1, 'a Loss group finds a clean relay in the clique'],
    [1, 'an outage is bridged within the clique'],
  ])('at a loss of %d between two regions, %s', (loss) => {
    const network = settled(names, [sender, receiver], { seed: SEED, metric: 'Loss', policy: everyOther });
    network.stream(sender, 1_000);
    network.cut(inRegion('r1'), inRegion('r2'), loss);
    network.stream(sender, loss === 1 ? 3_000 : 40_000, { everyMs: 10 });
    network.expectDelivered(network.stream(sender, 3_000), [receiver]);
  });

  test('a relay that stops gracefully costs nothing', () => {
    const network = settled(names, [sender, receiver], { seed: SEED, policy: denying(['r1', 'r2']) });
    network.stream(sender, 3_000);
    const relay = network.hopsOfOne(sender)[0].split('>')[1];
    const sent = network.stream(sender, 200);
    network.act(relay, (overlay) => overlay.leaveAll());
    while (network.agents.get(relay).overlay.isCarrying) sent.push(...network.stream(sender, 50));
    network.crash(relay);
    network.expectDelivered([...sent, ...network.stream(sender, 2_000)], [receiver]);
  });

  test('an edge that works one way only is given up for as long as that lasts', () => {
    const network = settled(names, [sender, receiver], {
      seed: SEED,
      policy: { cliques: [{ name: 'eu', nodes: regions('r1', 'r2') }] },
    });
    network.lose(inRegion('r1'), inRegion('r2'));
    network.stream(sender, 8_000, { everyMs: 20 });
    network.events = [];
    network.stream(sender, 20_000, { everyMs: 20 });
    expect(network.events.filter(({ type }) => type === 'parentChanged')).toEqual([]);
    expect([sender, receiver].flatMap((name) => blockedAt(network, name))).not.toEqual([]);
  });

  test('a gateway that knows it does not serve a sender that does not', () => {
    const all = nodeNames(3, 1, 4);
    const network = settled(all, [all[0], all[4]], { seed: SEED, reserved: 1, refinement: false });
    network.plan(denying(['r1', 'r2']));
    for (const name of all.slice(1)) network.configure(name);
    network.run(1_500);
    network.copies = [];
    network.stream(all[0], 3_000);
    expect(
      network.copies.filter(([from, to]) => from !== all[0] && regionOf(from) === 'r1' && regionOf(to) === 'r2'),
    ).toEqual([]);
  });
});

describe('the firewall', () => {
  const names = nodeNames(3, 1, 1);
  const [one, two, three] = names;

  test('stops data as soon as a policy is tightened, and the tree then goes around', () => {
    const network = settled(names, [one, two], { seed: SEED, policy: denying(['r2', 'r3']) });
    network.expectDelivered(network.stream(one, 500), [two]);
    network.plan(denying(['r1', 'r2']));
    network.configure(one);
    network.copies = [];
    network.stream(one, 500);
    expect([network.copies, network.agents.get(one).drops.forbidden]).toEqual([[], 100]);
    for (const name of [two, three]) network.configure(name);
    network.stream(one, 1_000);
    network.expectDelivered(network.stream(one, 500), [two]);
    expect(crossings(network)).toEqual(['r1,r3', 'r2,r3']);
  });

  test('refuses what an agent that ignores the policy sends, or wants relayed', () => {
    const network = settled(names, [one, three], { seed: SEED, policy: denying(['r2', 'r3']) });
    network.frames = [];
    network.stream(one, 100);
    const { bytes } = network.frames.find((frame) => frame.bytes[1] === 1);
    network.inject(three, two, bytes);
    const rogue = network.impostor(one);
    const [to, through] = [three, two].map((name) => network.agents.get(name).overlay.self);
    const { policy } = network.mesh.get(one).policies[0].standing;
    rogue.neighbors.to(through).policies = [policy];
    rogue.switch.send({ to, through, policy }, SwitchPort.data, bytes);
    expect([three, two].map((name) => network.agents.get(name).drops.forbidden)).toEqual([1, 1]);
  });
});

describe('the operator', () => {
  const REGION = 'topology.kubernetes.io/region';
  const places = { e1: 'eu', e2: 'eu', u1: 'us', a1: 'asia', a2: 'asia' };
  const cliques = ['eu', 'us'].map((name) => ({ name, nodes: { matchLabels: { [REGION]: name } } }));
  const fleet = overlayFleet('default', { routingPolicies: [{ name: 'home', cliques }] });
  const start = (...more) =>
    planned(
      ...Object.entries(places).flatMap(([name, region], index) => [
        nodeObject(name, `10.0.0.${index + 1}`, 'z', { [REGION]: region }),
        podObject(`feeds/${name}`, name, `10.1.0.${index + 1}`),
      ]),
      group('feeds/ticks', { address: '239.1.1.1', routing: { policy: 'home' } }),
      ...more,
    );
  const groupAt = (planner, node) => planner.configFor(node).assignment.groups[0];
  const realms = (planner, key) => [
    ...Map.groupBy(Object.keys(places), (node) => groupAt(planner, node)[key]).values(),
  ];

  /** Each member is given as its place in the tree. The first sends. */
  function assess(planner, members) {
    const reportOf = (node) => ({
      configRevision: planner.configFor(node).revision,
      unboundPods: [],
      groups: Object.keys(members).includes(node)
        ? [
            {
              id: groupAt(planner, node).id,
              place: { attached: true, parent: null, ...members[node] },
              receivers: [node],
              senders: node === 'e1' ? [node] : [],
            },
          ]
        : [],
    });
    const reports = new Map(Object.keys(places).map((node) => [node, reportOf(node)]));
    const situation = { objects: planner.objects, plan: planner.plan, reports, natsConnected: true };
    const groups = assessGroups(situation);
    return {
      ...groups.get('feeds/ticks'),
      why: (pod) => why(situation, pod),
    };
  }

  test('gives each clique a key of its own, and a node outside them all a key that nobody shares', () => {
    const planner = start(fleet);
    for (const key of ['id', 'secret']) expect(realms(planner, key)).toEqual([['e1', 'e2'], ['u1'], ['a1'], ['a2']]);
    put(planner, nodeObject('a1', '10.0.0.4', 'z', { [REGION]: 'eu' }));
    expect(realms(planner, 'secret')).toEqual([['e1', 'e2', 'a1'], ['u1'], ['a2']]);
  });

  test('lets nothing pass between nodes while the policy is missing, and says so', () => {
    const planner = start();
    expect(realms(planner, 'secret')).toHaveLength(5);
    const { verdict, why } = assess(planner, { e1: {}, e2: {} });
    expect([verdict.state, verdict.reason, why('e2').reason]).toEqual([
      'stalled',
      ...Array(2).fill('RoutingPolicyNotFound'),
    ]);
    put(planner, fleet);
    expect(assess(planner, { e1: {}, e2: { parent: 'e1' } }).verdict).toMatchObject({
      state: 'ready',
      degraded: undefined,
    });
  });

  test.each([
    ['a1', {}, 'a1 is in no clique of routing policy home'],
    ['u1', {}, 'u1 is in the clique us of routing policy home, and all senders are in others'],
    ['e2', { blocked: ['e1'] }, 'no path that routing policy home permits works between e2 and e1'],
  ])('says why the pods on %s are cut off', (node, place, cause) => {
    const { verdict, why } = assess(start(fleet), { e1: {}, [node]: place });
    expect(verdict.degraded).toEqual({
      reason: 'CutOffByPolicy',
      message: expect.stringContaining(`the pods on ${node} are cut off: ${cause}`),
    });
    expect(why(node)).toMatchObject({
      receives: false,
      reason: 'CutOffByPolicy',
      sentence: expect.stringContaining(cause),
    });
  });
});
