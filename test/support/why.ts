import { explain } from '../../operator/plan/diagnosis/why.ts';
import { assessGroups } from '../../operator/plan/status/assessment.ts';

export const flow = (more = {}) => ({
  source: '10.244.0.1',
  address: '239.1.1.1',
  port: 5000,
  outcome: 'forwarded',
  packets: 100,
  idleMs: 0,
  ...more,
});

export const podFlows = (more = {}) => ({
  namespace: 'feeds',
  name: 'reader',
  seconds: 30,
  joins: [{ address: '239.1.1.1', ageMs: 60_000 }],
  sent: [],
  written: [flow()],
  isIncomplete: false,
  ...more,
});

/** Asks about a pod of `feeds`. Unless `measurements` say otherwise, its agent has written the group's packets into it. */
export const why = (situation, pod: string, measurements = {}, group = 'ticks') =>
  explain({ namespace: 'feeds', group, pod }, situation, assessGroups(situation), {
    own: podFlows(),
    senders: [],
    hasAllSenders: true,
    ...measurements,
  });
