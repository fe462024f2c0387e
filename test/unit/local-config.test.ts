import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { groupAt } from '../../agent/forward/pipeline.ts';
import { isSameForOverlay } from '../../agent/host/overlay-runner.ts';
import { parseAddress } from '../../agent/wire/ip/address.ts';
import { groupConfig, localNode, podConfig, udpPacket } from '../support/local-node.ts';
import { forAll } from '../support/property.ts';

const range = (length) => Array.from({ length }, (_, index) => index);

/** `told` has the ids of the groups that the overlay has been told of, and `wanted` what it was told last. */
function start() {
  const [told, wanted] = [[], new Map()];
  const setReceiving = (id, isReceiving, orders, filter) =>
    told.push(id) && wanted.set(id, isReceiving && { orders, filter });
  return { ...localNode({ overlay: { setReceiving } }), told, wanted };
}

describe('of a snapshot', () => {
  const ADDRESSES = range(3).map((index) => `10.0.0.${index}`);
  const groups = range(6).map((id) => groupConfig(id, `239.0.0.${id}`, { namespace: id < 5 ? 'feeds' : 'other' }));
  const pods = ADDRESSES.map((address) =>
    podConfig(
      address,
      address,
      range(5).map((id) => `g${id}`),
    ),
  );

  /** Each pod has joined the group of its own number. */
  function startJoined() {
    const node = start();
    node.setLinks(ADDRESSES);
    node.configure({ groups, pods });
    for (const [index, pod] of ADDRESSES.entries()) node.report(pod, 'toExclude', `239.0.0.${index}`);
    const before = [...node.rights.pods];
    node.told.length = node.inspected.length = 0;
    return {
      ...node,
      replaced: () => node.rights.pods.filter((pod) => !before.includes(pod)).map(({ config }) => config.name),
    };
  }

  test('a pod that leaves or comes touches only its veth and the groups that it has joined', () => {
    const { configure, told, inspected, replaced, rights, groups: table } = startJoined();
    const { spans } = table;
    configure({ groups: [...groups], pods: pods.slice(1) });
    expect([told.splice(0), inspected, replaced()]).toEqual([[0], [], []]);
    configure({ groups, pods: [structuredClone(pods[0]), ...pods.slice(1)] });
    expect([told, inspected, replaced()]).toEqual([[0], [parseAddress(ADDRESSES[0])], [ADDRESSES[0]]]);
    expect(rights.pods[0].sends).toBe(rights.pods[1].sends);
    expect(table.spans).toBe(spans);
  });

  test('a changed group stays the same entry, and touches no pod', () => {
    const { configure, told, replaced, groups: table } = startJoined();
    const entry = table.byId.get(1);
    configure({ groups: groups.with(1, { ...groups[1], ports: [5000] }), pods });
    expect([told, replaced(), entry.config.ports, entry.receivers.size]).toEqual([[1], [], [5000], 1]);
    expect(table.byId.get(1)).toBe(entry);
  });

  test("a group that goes touches no other namespace's pods", () => {
    const { configure, told, replaced } = startJoined();
    configure({ groups: groups.slice(0, 5), pods });
    expect([told, replaced()]).toEqual([[5], []]);
  });

  test('the overlay is spared the pods, and nothing else', () => {
    const assignment = { groups, pods, mtu: 1_400 };
    const changes = [{ pods: [] }, { hostPods: [] }, { groups: [] }, { mtu: undefined }, { peering: {} }];
    expect(changes.map((change) => isSameForOverlay(assignment, { ...assignment, ...change }))).toEqual([
      true,
      true,
      false,
      false,
      false,
    ]);
  });

  test('a join or a link touches only the groups that it concerns', () => {
    const { report, setLinks, told, inspected } = startJoined();
    report(ADDRESSES[0], 'toExclude', '239.0.0.4');
    setLinks([...ADDRESSES, '10.0.0.9']);
    setLinks(ADDRESSES.slice(0, 2));
    expect([told, inspected]).toEqual([[4, 2], []]);
  });
});

test('any series of snapshots ends as the last one does by itself', () => {
  const PODS = range(4).map((index) => `10.0.0.${index}`);
  const CHANNELS = ['239.0.0.1', '239.0.0.2', '239.0.0.3'];
  const NAMES = range(5).map((id) => `g${id}`);
  const namespace = fc.constantFrom('feeds', 'other');
  const ofGroup = fc.oneof(
    fc.record({ namespace }),
    fc.record({ address: fc.constantFrom(...CHANNELS, '239.0.0.0/24', '239.0.0.0/30') }),
    fc.record({ delivery: fc.constantFrom(undefined, 'Reliable') }),
    fc.record({ ports: fc.constantFrom(undefined, [1], [5000]) }),
    fc.record({ importer: fc.option(namespace) }),
  );
  const ofPod = fc.record({ namespace, sends: fc.subarray(NAMES), receives: fc.subarray(NAMES) });
  // An element that a step does not name stays the same object, as it does in the agent.
  const step = fc.record({
    groups: fc.array(fc.tuple(fc.nat(4), ofGroup), { maxLength: 3 }),
    pods: fc.array(fc.tuple(fc.nat(4), ofPod), { maxLength: 3 }),
    listedGroups: fc.oneof(fc.constant(range(5)), fc.shuffledSubarray(range(5))),
    listedPods: fc.oneof(fc.constant(range(5)), fc.subarray(range(5))),
  });
  const joins = fc.array(
    fc.tuple(fc.constantFrom(...PODS), fc.constantFrom('toExclude', 'allow'), fc.constantFrom(...CHANNELS)),
    { minLength: 6, maxLength: 12 },
  );

  function stateAfter(assignments, reports) {
    const node = start();
    node.setLinks(PODS);
    for (const report of reports) node.report(...report, ['10.9.9.9']);
    for (const assignment of assignments) node.configure(assignment);
    const idsOf = (groups) => [...groups].map(({ id }) => id).sort();
    const describeRights = (rights) =>
      rights && [
        rights.key,
        rights.maySendReliably,
        idsOf(rights.sends),
        idsOf(rights.receives),
        CHANNELS.map((each) => groupAt(rights.groups, parseAddress(each))?.id),
      ];
    const describeGroup = ({ id, span, isReliable, classifier, receivers, joined, outputs }) => {
      const packets = CHANNELS.map((to) => udpPacket('10.9.9.9', to));
      for (const packet of packets) for (const output of outputs) output.write(packet, 0, packet.length, 0, 0);
      const written = node.injected.splice(0).map(({ to }) => new Set(to.map(({ link }) => link.name)));
      const layer = classifier?.classify(packets[0], 0, packets[0].length, 0);
      return { id, span, isReliable, layer, receivers, joined, written, wanted: node.wanted.get(id) };
    };
    return [
      [...node.veths.all().map(({ rights }) => rights), node.rights.host].map(describeRights),
      node.groups.all.map(describeGroup),
      node.groups.spans,
      node.groups.byId.size,
    ];
  }

  forAll(fc.array(step, { minLength: 2, maxLength: 8 }), joins, (steps, reports) => {
    const groups = range(5).map((id) => groupConfig(id, CHANNELS[id % 3]));
    const pods = range(5).map((index) => podConfig(`p${index}`, `10.0.0.${index}`, NAMES));
    const assignments = steps.map((each) => {
      for (const [id, fields] of each.groups) {
        const changed = { ...groups[id], ...fields };
        groups[id] = {
          ...changed,
          imports: changed.importer ? [{ namespace: changed.importer, name: changed.name }] : undefined,
        };
      }
      for (const [index, fields] of each.pods) pods[index] = { ...pods[index], ...fields };
      const listed = (isOnHost) =>
        each.listedPods.filter((index) => (index === 4) === isOnHost).map((index) => pods[index]);
      return {
        address: '10.1.0.1',
        groups: each.listedGroups.map((id) => groups[id]),
        pods: listed(false),
        hostPods: listed(true),
      };
    });
    expect(stateAfter(assignments, reports)).toEqual(stateAfter(assignments.slice(-1), reports));
  });
});
