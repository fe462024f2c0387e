import { expect, test } from 'vitest';
import { daemonSetSpec } from '../../operator/reconcilers/agent-template.ts';

test("the fleet's resources go to the agent and its init containers, so that a pod can be Guaranteed", () => {
  const charted = { requests: { cpu: '100m' } };
  const [herald, agent, other] = ['herald', 'agent', 'other'].map((name) => ({ name, resources: charted }));
  const template = { metadata: { labels: {} }, spec: { initContainers: [herald], containers: [agent, other] } };
  const resourcesWith = (changes) => {
    const { initContainers, containers } = daemonSetSpec(template, changes).template.spec;
    return [...initContainers, ...containers].map(({ resources }) => resources);
  };
  const resources = { requests: { cpu: '1' }, limits: { cpu: '1' } };
  expect(resourcesWith({ resources })).toEqual([resources, resources, charted]);
  expect(resourcesWith({})).toEqual([charted, charted, charted]);
});
