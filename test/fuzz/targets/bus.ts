/** Messages on NATS: their parts, their schemas, and what the agent and the operator do with those that pass. */
import assert from 'node:assert/strict';
import { nodeConfig } from '../../../bus/config.ts';
import { Assembler, split } from '../../../bus/parts.ts';
import { nodeReport } from '../../../bus/report.ts';
import { chance, mutateBytes, mutateJson, randomBytes, times } from '../mutate.ts';
import { assess, peeredOperators, serve } from '../operators.ts';

function accepted(schema, bytes: Buffer) {
  let value: unknown;
  try {
    value = JSON.parse(String(bytes));
  } catch {}
  return schema.safeParse(value).data;
}

/** Whatever comes between them, the parts of a message give that message. */
function parts(random, note) {
  const [assembler, payload] = [new Assembler(), randomBytes(random, 1 + random.below(200))];
  const all = split(payload, 1 + random.below(50));
  const results = all.map((part, index) => {
    for (const stranger of times(random.below(6), () => ` ${random.below(3)} ${random.below(4)}`))
      if (assembler.add(`other${mutateBytes(random, Buffer.from(stranger))}`, part)) note('stray message');
    return assembler.add(`own ${index} ${all.length}`, part);
  });
  assert.deepEqual(results, [...times(all.length - 1, () => undefined), all]);
}

function configs(random, note, operator) {
  const valid = structuredClone(operator.planner.configFor('gateway'));
  const other = { name: 'worker', address: '10.0.0.2', location: ['', 'b'] };
  const standing = { policy: 1, clique: 1, left: 0, right: 0 };
  Object.assign(valid.assignment, {
    mtu: 1_500,
    transit: { maxCopies: 4, domains: [{ location: ['', 'b'], gateways: [other] }] },
    policies: [{ name: 'all', standing, relays: [{ ...other, standing }] }],
    survey: [other],
    hostPods: valid.assignment.pods,
  });
  for (let count = 0; count < 15; count++) {
    const { assignment } = accepted(nodeConfig, mutateJson(random, valid)) ?? {};
    note(assignment ? 'config accepted' : 'config refused');
    if (assignment) serve(random, [...(chance(random, 0.5) ? [valid.assignment] : []), assignment]);
  }
}

function reports(random, note, operator) {
  const { situation } = operator;
  const reportOf = (node, parent) => ({
    ...situation.reports.get(node),
    version: 1,
    release: '1',
    groups: operator.assignment().groups.map(({ id }) => ({
      id,
      place: { parent, attached: true, standby: 'worker', blocked: ['worker'], shed: ['rest'], gaps: 1, loss: 0 },
      receivers: ['reader'],
      senders: ['peer:east'],
    })),
    unboundPods: ['feeds/reader'],
    externals: [{ name: 'lan', isActive: true }],
    posts: ['rendezvous/default'],
    roundTripsMs: { worker: 1 },
    drops: { badSeal: 1 },
  });
  const valid = [reportOf('gateway', null), reportOf('worker', 'gateway')];
  for (let count = 0; count < 30; count++) {
    const report = accepted(nodeReport, mutateJson(random, random.pick(valid)));
    note(report ? 'report accepted' : 'report refused');
    if (report) assess({ ...situation, reports: new Map([...valid, report].map((each) => [each.node, each])) });
  }
}

function round(random, note) {
  const { west } = peeredOperators();
  times(20, () => parts(random, note));
  reports(random, note, west);
  configs(random, note, west);
}

export const bus = { name: 'bus', quickRounds: 6, round };
