import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { settingsFrom } from '../../agent/control/settings.ts';
import { groupAt } from '../../agent/forward/pipeline.ts';
import { listGroups } from '../../agent/ports/groups/group-table.ts';
import { parseAddress, Span } from '../../agent/wire/ip/address.ts';
import { groupsOf, nodeConfig } from '../../bus/config.ts';
import { groupAddress } from '../../crds/group-address.ts';
import { canonicalGroupAddress, carries, formatIp } from '../../crds/ip.ts';
import { assessGroups } from '../../operator/plan/status/assessment.ts';
import { groupConfig, localNode, podConfig, udpPacket } from '../support/local-node.ts';
import { group, nodeObject, overlayFleet, podObject } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';
import { forAll, someBytes } from '../support/property.ts';
import { podFlows, why } from '../support/why.ts';

const [FOUR, SIX] = ['224.0.0.0/4', 'ff00::/8'];
const RESERVED = [
  ...['224.0.0.0', '224.0.0.1', '224.0.0.2', '224.0.0.22', '224.0.0.106', '224.0.0.254'],
  ...['ff00::5', 'ff01::1', 'ff11::5', 'ff02::', 'ff02::1', 'ff02::2', 'ff02::16', 'ff02::6a', 'ff05::2'],
  ...['ff02::1:ff00:0', 'ff02::1:ffff:ffff'],
];
const CARRIED = [
  ...['224.0.0.3', '224.0.0.251', '224.0.0.255', '224.0.1.0', '232.0.0.1', '239.255.255.255'],
  ...['ff02::3', 'ff02::fb', 'ff02::1:2', 'ff02::1:feff:ffff', 'ff02::2:0:0', 'ff05::1', 'ff12::1', 'ff3e:40:fd00::1'],
  'ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff',
];

function holderIn(...addresses: string[]) {
  const index = listGroups(addresses.map((text) => ({ text, span: new Span(text) })));
  return (address: string) => groupAt(index, parseAddress(address))?.text;
}

describe('a catch-all group', () => {
  test('has all multicast addresses of its version that are not reserved', () => {
    const holderOf = holderIn(FOUR, SIX);
    expect(CARRIED.map(holderOf)).toEqual(CARRIED.map((address) => (address.includes(':') ? SIX : FOUR)));
    expect([...RESERVED, '223.255.255.255', '240.0.0.0', '10.0.0.1', 'fe82::1'].filter(holderOf)).toEqual([]);
    expect([holderIn(FOUR)('ff02::fb'), holderIn(SIX)('239.1.1.1')]).toEqual([undefined, undefined]);
  });

  test('gives way to the widest of other ranges, which still leave link-local addresses out', () => {
    const holderOf = holderIn(SIX, FOUR, '224.0.0.0/8', 'ff3e::/96', 'ff02::fb', 'ff05::2');
    expect(['224.0.0.251', '224.0.1.1', 'ff3e::1', 'ff3e::1:0:0', 'ff02::fb', 'ff05::2'].map(holderOf)).toEqual([
      FOUR,
      '224.0.0.0/8',
      'ff3e::/96',
      SIX,
      'ff02::fb',
      'ff05::2',
    ]);
  });

  test("has the same addresses in the operator's eyes", () => {
    const isCarried = (address) => [FOUR, SIX].some((declared) => carries(declared, address));
    expect([...CARRIED, ...RESERVED].filter(isCarried)).toEqual(CARRIED);
  });

  test('has one spelling', () => {
    expect([FOUR, SIX, 'FF00::/8'].map((text) => canonicalGroupAddress(groupAddress.parse(text)))).toEqual([
      FOUR,
      SIX,
      SIX,
    ]);
  });

  test('numbers IPv6 channels in 32 bits, as every release must', () => {
    const span = new Span(SIX);
    const channelOf = (text) => span.channelOf(parseAddress(text));
    expect(['ff02::fb', 'ff02::fc', 'ff05::fb'].map(channelOf)).toEqual([0x379995bf, 0x379995c0, 0x50e8a414]);
    forAll(someBytes(15, 15), (bytes) => {
      const channel = channelOf(formatIp(Buffer.concat([Buffer.of(0xff), bytes])));
      expect(channel).toBe(channel >>> 0);
    });
  });

  test('makes no receiver of a pod for what it joins by itself', () => {
    const node = localNode();
    node.setLinks(['10.0.0.1']);
    node.configure({
      groups: [groupConfig(1, FOUR), groupConfig(2, SIX)],
      pods: [podConfig('p', '10.0.0.1', ['g1', 'g2'])],
    });
    const receivers = () => node.groups.all.map((each) => [...each.receivers]);
    for (const address of RESERVED) node.report('10.0.0.1', 'isExclude', address);
    expect(receivers()).toEqual([[], []]);
    for (const address of ['224.0.0.251', 'ff02::fb']) node.report('10.0.0.1', 'isExclude', address);
    expect(receivers()).toEqual([['p'], ['p']]);
  });

  test("that is Ordered keeps a new pod's packets in order across addresses, also those sent while it catches up", () => {
    const [node, sizes] = [localNode(), []];
    const send = (size) => {
      const packet = udpPacket('10.0.0.1', `239.1.1.${size % 7}`, { size });
      node.ingress.receive(node.vethOf('10.0.0.1'), packet, 0, packet.length, 0);
    };
    const groups = [groupConfig(1, FOUR, { delivery: 'Ordered' })];
    node.setLinks(['10.0.0.1']);
    node.configure({ groups, pods: [] });
    node.groups.byId.get(1).outputs.add({ write: (_packet, _start, length) => sizes.push(length - 28) });
    for (let size = 0; size < 200; size += 7) {
      for (const step of [0, 1, 2]) send(size + step);
      node.loop.nowMs++;
    }
    node.configure({ groups, pods: [podConfig('p', '10.0.0.1', ['g1'])] });
    send(700 + 5);
    for (let rounds = 0; rounds < 200; rounds++, node.loop.nowMs++) node.settle();
    expect([sizes.length, sizes]).toEqual([88, sizes.toSorted((a, b) => a - b)]);
  });

  test('leaves other ranges the prefixes that they have, whatever their host bits', () => {
    forAll(fc.tuple(fc.integer({ min: 0, max: 2 ** 24 - 1 }), fc.integer({ min: 8, max: 31 })), ([low, length]) => {
      const text = (number) => `239.${number >> 16}.${(number >> 8) & 255}.${number & 255}/${length}`;
      expect(canonicalGroupAddress(text(low))).toBe(text(low - (low % 2 ** (32 - length))));
    });
  });
});

describe('the plan for catch-all groups', () => {
  const cluster = (...objects) =>
    planned(
      ...['a', 'b'].flatMap((name, index) => [
        nodeObject(name, `10.0.0.${index + 1}`),
        podObject(`feeds/${name}`, name, `10.244.0.${index + 1}`),
      ]),
      group('feeds/all', { address: FOUR }),
      group('feeds/all6', { address: SIX }),
      ...objects,
    );
  const outcomeOf = (planner, key) => {
    const { address, problem } = planner.plan.catalog.groups.get(key);
    return address ?? problem.reason;
  };

  const situationOf = (planner, features) => {
    const reportOf = (node) => {
      const configRevision = planner.configFor(node).revision;
      return [node, { node, configRevision, features: features[node], groups: [], unboundPods: [], drops: {} }];
    };
    return {
      objects: planner.objects,
      plan: planner.plan,
      reports: new Map(['a', 'b'].map(reportOf)),
      natsConnected: true,
    };
  };

  test('lists them apart, with channels of 32 bits at most', () => {
    const { assignment } = nodeConfig.parse(cluster(group('feeds/ticks', { address: '239.1.1.1' })).configFor('a'));
    expect([assignment.groups, groupsOf(assignment)].map((list) => list.map(({ name }) => name))).toEqual([
      ['ticks'],
      ['ticks', 'all', 'all6'],
    ]);
    const { groups } = settingsFrom({}, assignment, 1_372, String);
    expect(groups.map(({ settings }) => settings().rangeBits)).toEqual([0, 28, 32]);
  });

  test('allows a namespace one of each version, its own or imported, and still allocates addresses', () => {
    const offered = { address: FOUR, receivers: { namespaceSelector: {} } };
    const importing = { import: { namespace: 'bank', name: 'all' } };
    const planner = cluster();
    put(planner, group('feeds/again', { address: 'FF00::/8' }), group('feeds/auto'), group('bank/all', offered));
    put(planner, group('feeds/theirs', importing), group('desk/theirs', importing));
    expect(['feeds/again', 'feeds/auto', 'feeds/theirs', 'desk/theirs'].map((key) => outcomeOf(planner, key))).toEqual([
      'AddressTaken',
      expect.stringMatching(/^239\.192\./),
      'AddressTaken',
      FOUR,
    ]);
  });

  test('counts each as one range', () => {
    const planner = cluster(overlayFleet('default', { limits: { namespaceRanges: 1 } }));
    expect(['feeds/all', 'feeds/all6'].map((key) => outcomeOf(planner, key))).toEqual([FOUR, 'OverLimit']);
  });

  test('lets why speak of one address, and not of the whole group', () => {
    const planner = cluster();
    const situation = situationOf(planner, { a: ['catchAll'], b: ['catchAll'] });
    const ask = (subject, address) =>
      why(situation, 'b', { address, own: podFlows({ joins: [], written: [] }) }, subject);
    expect(ask('228.0.0.1', '228.0.0.1')).toMatchObject({
      sentence: 'b does not get all at 228.0.0.1 because no program in it has joined 228.0.0.1.',
      sending: { sentence: 'b has sent nothing to all at 228.0.0.1 in the last 30 s.' },
    });
    expect(ask('all').sentence).toContain('has joined any address of 224.0.0.0/4 that this group carries');
    expect(ask('224.0.0.106').sentence).toContain('reserved, so a catch-all group leaves it out');
  });

  test('is not ready while a selected pod has an agent that passes over them', () => {
    const planner = cluster(group('feeds/ticks', { address: '239.1.1.1' }));
    const reasons = (situation) =>
      [...assessGroups(situation).values()].map(({ verdict }) => `${verdict.state} ${verdict.reason}`);
    const mixed = situationOf(planner, { a: ['catchAll'] });
    expect(reasons(mixed)).toEqual(['reconciling AgentTooOld', 'reconciling AgentTooOld', 'ready Serving']);
    expect(why(mixed, 'b', {}, '224.0.0.251')).toMatchObject({
      receives: false,
      sentence: expect.stringContaining('the agent on b is of a release that cannot carry 224.0.0.0/4'),
    });
    expect(reasons(situationOf(planner, { a: ['catchAll'], b: ['catchAll', 'later'] }))).toEqual(
      Array(3).fill('ready Serving'),
    );
  });
});
