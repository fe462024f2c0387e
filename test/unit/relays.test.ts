import { describe, expect, test } from 'vitest';
import { AGENT_FEATURES } from '../../bus/report.ts';
import { describeFieldErrors, readObject } from '../../operator/manifests/read-object.ts';
import { assessGroups, assessNode } from '../../operator/plan/status/assessment.ts';
import { findingsOf } from '../../operator/plan/status/findings.ts';
import { group, nodeObject, overlayFleet, podObject, rendezvousPoint } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';

const NAMES = ['a', 'b'].flatMap((zone) => Array.from({ length: 12 }, (_, index) => `${zone}${index + 1}`));
const ON_DEMAND = ['a1', 'a2', 'b1', 'b2'];
const NOT_SPOT = { nodes: { matchExpressions: [{ key: 'spot', operator: 'DoesNotExist' }] } };
const CORDONED = { unschedulable: true };

function node(name: string, spec = undefined) {
  const labels = { name, ...(!ON_DEMAND.includes(name) && { spot: 'true' }) };
  return { ...nodeObject(name, `10.0.0.${NAMES.indexOf(name) + 1}`, name[0], labels), spec };
}

const fleetOf = (spec = {}, ...more) =>
  planned(...NAMES.map((name) => node(name)), overlayFleet('default', spec), ...more);
const assigned = (planner, name) => planner.configFor(name).assignment;
const namesOf = (routers) => routers.map(({ name }) => name).sort();
const gatewaysOf = (planner, name) => namesOf(assigned(planner, name).gateways[0].routers);

describe('a node is being drained', () => {
  const tainted = (key) => ({ taints: [{ key, effect: 'NoSchedule' }] });

  test.each([
    [CORDONED, 'draining'],
    [tainted('ToBeDeletedByClusterAutoscaler'), 'draining'],
    [tainted('karpenter.sh/disrupted'), 'draining'],
    [tainted('example.com/retiring'), 'draining'],
    [tainted('nvidia.com/gpu'), undefined],
    [tainted('DeletionCandidateOfClusterAutoscaler'), undefined],
    [{ unschedulable: false, taints: null, podCIDR: '10.244.0.0/24' }, undefined],
  ])('with the spec %j: %s', (spec, noRelay) => {
    const planner = fleetOf({ relays: { removalTaints: ['example.com/retiring'] } });
    put(planner, node('a1', spec));
    expect(assigned(planner, 'a1').noRelay).toBe(noRelay);
  });

  test('and gives up its roles until it is uncordoned', () => {
    const planner = fleetOf();
    const holder = NAMES.find((name) => assigned(planner, name).posts?.length === 2);
    const before = NAMES.map((name) => assigned(planner, name));
    put(planner, node(holder, CORDONED));
    expect(assigned(planner, holder).posts).toBeUndefined();
    expect([gatewaysOf(planner, holder).length, planner.plan.mesh.rendezvous.get('default').length]).toEqual([3, 3]);
    expect(NAMES.flatMap((name) => namesOf(assigned(planner, name).outsiders))).not.toContain(holder);
    put(planner, node(holder));
    expect(NAMES.map((name) => assigned(planner, name))).toEqual(before);
  });

  test('and keeps a role that no other node may take, or on which no other agent works', () => {
    const planner = fleetOf({}, rendezvousPoint('default', { nodeSelector: { name: 'a1' } }));
    for (const name of ['a1', 'b1']) planner.setLive(name, {});
    put(planner, node('a1', CORDONED));
    expect(assigned(planner, 'a1').posts).toHaveLength(2);
  });

  test('and leaves the role of gateway to others, although gateways.nodeSelector names it alone', () => {
    const planner = fleetOf({ relays: NOT_SPOT, gateways: { nodeSelector: { name: 'a1' } } });
    expect(gatewaysOf(planner, 'a5')).toEqual(['a1']);
    put(planner, node('a1', CORDONED));
    expect(gatewaysOf(planner, 'a5')).toEqual(['a2']);
  });
});

describe('relays.nodes', () => {
  test('marks the other nodes, and gives gateways and candidates for detours to the selected', () => {
    const planner = fleetOf({ relays: NOT_SPOT });
    expect(NAMES.filter((name) => assigned(planner, name).noRelay !== 'unselected')).toEqual(ON_DEMAND);
    expect([...gatewaysOf(planner, 'a5'), ...gatewaysOf(planner, 'b5')]).toEqual(ON_DEMAND);
    expect(namesOf(assigned(planner, 'a5').outsiders)).toEqual(['a1', 'a2', expect.stringMatching(/^b[12]$/)]);
  });

  test('leaves a zone its gateways when no selected node there can serve', () => {
    const planner = fleetOf({ relays: NOT_SPOT });
    for (const name of NAMES) if (name !== 'a2') planner.setLive(name, {});
    put(planner, node('a1', CORDONED));
    expect(gatewaysOf(planner, 'a5').filter((name) => !ON_DEMAND.includes(name))).toHaveLength(3);
  });

  test.each([
    [{ nodes: { spot: 'false' } }, 'spec.relays.nodes.spot: unknown field'],
    [{ removalTaints: ['retiring=true:NoSchedule'] }, 'spec.relays.removalTaints[0]: must be a label key'],
  ])('refuses %j', (relays, message) => {
    expect(describeFieldErrors(readObject('OverlayFleet', overlayFleet('default', { relays })).errors)).toContain(
      message,
    );
  });

  test('degrades the fleet, and the groups concerned, while an agent ignores it', () => {
    const groups = ['red', 'blue'].map((name) => group(`${name}/ticks`, { address: '239.1.1.1' }));
    const pods = [podObject('red/pod', 'a5', '10.244.0.1'), podObject('blue/pod', 'a6', '10.244.0.2')];
    const situationOf = (planner) => {
      const reportOf = (node) => ({
        node,
        configRevision: planner.configFor(node).revision,
        features: node === 'a5' ? ['catchAll'] : AGENT_FEATURES,
        ...{ groups: [], unboundPods: [], drops: {} },
      });
      const reports = new Map(NAMES.map((name) => [name, reportOf(name)]));
      return { objects: planner.objects, plan: planner.plan, reports, natsConnected: true };
    };
    const degraded = (situation) => {
      const { OverlayFleet, MulticastGroup } = findingsOf(situation, assessGroups(situation));
      return [OverlayFleet.get('default'), MulticastGroup.get('red/ticks'), MulticastGroup.get('blue/ticks')].map(
        ({ verdict }) => JSON.stringify(verdict).includes('RelaySelectorIgnored'),
      );
    };
    const selective = situationOf(fleetOf({ relays: NOT_SPOT }, ...groups, ...pods));
    expect(degraded(selective)).toEqual([true, true, false]);
    expect(degraded(situationOf(fleetOf({}, ...groups, ...pods)))).toEqual([false, false, false]);
    expect(assessNode('a6', selective).message).toContain('relays.nodes leaves it out');
  });
});
