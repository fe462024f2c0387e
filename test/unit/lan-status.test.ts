import { expect, test } from 'vitest';
import { AGENT_FEATURES } from '../../bus/report.ts';
import { assessGroups } from '../../operator/plan/status/assessment.ts';
import { group, nodeObject, overlayFleet, podObject } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';
import { flow, podFlows, why } from '../support/why.ts';

const NODES = ['home', 'lab', 'worker'];
const network = (name, more = {}) => ({
  name,
  nodeSelector: { lan: name },
  interface: 'eth1',
  namespaces: ['feeds'],
  ...more,
});

/** The nodes `home` and `lab` are the gateways of the networks of those names, and the one pod is on `worker`. */
const planWith = (spec, home = {}) =>
  planned(
    ...NODES.map((name, index) => nodeObject(name, `10.0.0.${index + 1}`, undefined, { lan: name })),
    podObject('feeds/pod', 'worker', '10.244.0.2'),
    overlayFleet('default', { externalNetworks: [network('home', home), network('lab')] }),
    group('feeds/ticks', { address: '239.1.1.1', external: { network: 'home' }, ...spec }),
  );

function situationOf(planner, differences = {}) {
  const reports = new Map(
    NODES.map((node) => {
      const report = { node, configRevision: planner.configFor(node).revision, unboundPods: [], drops: {}, groups: [] };
      return [
        node,
        { ...report, features: AGENT_FEATURES, externals: [{ name: node, isActive: true }], ...differences[node] },
      ];
    }),
  );
  return { objects: planner.objects, plan: planner.plan, reports, natsConnected: true };
}

function verdictOf(planner, differences = {}) {
  const { state, reason, degraded } = assessGroups(situationOf(planner, differences)).get('feeds/ticks').verdict;
  return degraded ? `degraded ${degraded.reason}` : `${state} ${reason}`;
}

const [SERVING, TOO_OLD, DEGRADED] = ['ready Serving', 'reconciling AgentTooOld', 'degraded AgentTooOld'];

test.each([
  ['one LAN', {}, {}, [SERVING, SERVING, SERVING]],
  ['rewriteSource', {}, { rewriteSource: true }, [DEGRADED, SERVING, DEGRADED]],
  [
    'rewriteSource that only takes in',
    { external: { network: 'home', direction: 'In' } },
    { rewriteSource: true },
    [SERVING, SERVING, SERVING],
  ],
  ['a sourceAddress', {}, { sourceAddress: '192.168.7.250' }, [TOO_OLD, SERVING, DEGRADED]],
  ['two LANs', { external: { networks: ['home', 'lab'] } }, {}, [TOO_OLD, TOO_OLD, SERVING]],
  ['redundancy', { redundancy: 2, external: { network: 'home', direction: 'Out' } }, {}, [TOO_OLD, SERVING, TOO_OLD]],
  [
    'foreignAddresses',
    { sources: { foreignAddresses: ['198.51.100.0/24'] } },
    { foreignAddresses: ['198.51.0.0/16'] },
    [SERVING, SERVING, TOO_OLD],
  ],
])('a group with %s shows each old agent that cannot serve it', (_what, spec, home, expected) => {
  const planner = planWith(spec, home);
  expect(verdictOf(planner)).toBe(SERVING);
  expect(NODES.map((node) => verdictOf(planner, { [node]: { features: undefined } }))).toEqual(expected);
});

test('a group is degraded by the gateways of any of its LANs', () => {
  const planner = planWith({ external: { networks: ['home', 'lab'] } });
  const withLab = (state) => verdictOf(planner, { lab: { externals: [{ name: 'lab', ...state }] } });
  expect(withLab({ isActive: false })).toBe('degraded NoExternalGateway');
  expect(withLab({ isActive: true, problem: 'the sourceAddress is missing' })).toBe('degraded ExternalGatewayImpaired');
});

test.each([
  ['BestEffort', true, SERVING],
  ['BestEffort', undefined, 'degraded NotRedundant'],
  ['Reliable', true, 'degraded NotRedundant'],
])('a redundant %s group whose standby says that it is second (%s) is %s', (delivery, isSecond, expected) => {
  const planner = planWith({ delivery, redundancy: 2 });
  put(planner, nodeObject('lab', '10.0.0.2', undefined, { lan: 'home' }));
  expect(verdictOf(planner, { lab: { externals: [{ name: 'home', isActive: false, isSecond }] } })).toBe(expected);
});

test.each([
  [{ network: 'home' }, ['198.51.0.0/16', '2001:db8::/32'], true],
  [{ network: 'home' }, ['198.51.100.0/25', '2001:db8::/32'], false],
  [{ network: 'home' }, ['0.0.0.0/0'], false],
  [{ networks: ['home', 'lab'] }, ['0.0.0.0/0', '::/0'], false],
  [{ network: 'home', direction: 'In' }, undefined, true],
])('foreignAddresses with %j, where home allows %j, are in force: %s', (external, allowed, isInForce) => {
  const foreignAddresses = ['198.51.100.0/24', '2001:db8::7/128'];
  const planner = planWith({ external, sources: { foreignAddresses } }, { foreignAddresses: allowed });
  expect(planner.configFor('worker').assignment.groups[0].foreignAddresses).toEqual(
    isInForce ? foreignAddresses : undefined,
  );
  expect(verdictOf(planner)).toBe(isInForce ? SERVING : 'stalled ExternalNotAllowed');
});

test('why tells a pod that sends what may keep replies from it', () => {
  const notesOn = (home, sent, differences) =>
    why(situationOf(planWith({}, home), differences), 'pod', { own: podFlows({ sent }) }).notes;
  expect(notesOn({}, [flow()])).toEqual([expect.stringContaining('home has no rewriteSource')]);
  expect(notesOn({}, [])).toBeUndefined();
  expect(notesOn({ rewriteSource: true }, [flow()])).toBeUndefined();
  expect(notesOn({ rewriteSource: true }, [flow()], { home: { features: [] } })).toEqual([
    expect.stringContaining('the agent on home is of a release that does not pass'),
  ]);
});

test("a pod's node hears of each change among the gateways that get its replies", () => {
  const planner = planWith({ external: { networks: ['home', 'lab'] } }, { rewriteSource: true });
  const told = () =>
    planner
      .configFor('worker')
      .assignment.rewritingGateways.map(({ network, routers }) => [network, ...routers.map(({ address }) => address)]);
  expect(told()).toEqual([['home', '10.0.0.1']]);
  put(planner, nodeObject('lab', '10.0.0.2', undefined, { lan: 'home' }));
  expect(told()).toEqual([['home', '10.0.0.1', '10.0.0.2']]);
});
