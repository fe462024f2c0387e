/** The real controller and planner on a real NATS server. The test plays the agents, and moves the clock. */

import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { expect, onTestFinished } from 'vitest';
import { Bus } from '../../../bus/bus.ts';
import { subjects } from '../../../bus/subjects.ts';
import { endProcess } from '../../../fleet/spaces.ts';
import { ensureNatsServer } from '../../../fleet/tools.ts';
import type { OperatorClock } from '../../../operator/controller/clock.ts';
import { Controller } from '../../../operator/controller/controller.ts';
import { readObject } from '../../../operator/manifests/read-object.ts';
import { keyOf } from '../../../operator/plan/inputs/objects.ts';
import { createLogger } from '../../../runtime/log.ts';
import { group, nodeObject, podObject } from '../../support/manifests.ts';
import { planned } from '../../support/planning.ts';
import { until } from '../../support/until.ts';

export const log = createLogger('operator', 'silent');

const natsServer = await ensureNatsServer({ current: false }, console.log).catch((error: Error) => error);
export const natsUnavailable = natsServer instanceof Error ? natsServer.message : undefined;

/** On a free port of loopback, unless one is given. */
async function startNats(port = '-1') {
  const server = spawn(natsServer, ['--addr', '127.0.0.1', '--port', port]);
  onTestFinished(() => endProcess(server));
  for await (const line of createInterface({ input: server.stderr })) {
    const [, url] = /Listening for client connections on (\S+)/.exec(line) ?? [];
    if (url) return { url, stop: () => endProcess(server) };
  }
  throw new Error('nats-server has ended');
}

class ManualClock implements OperatorClock {
  #nowMs = 0;
  readonly #timers = new Set<{ dueAtMs: number; intervalMs: number; task(): void }>();

  nowMs = () => this.#nowMs;
  unixMs = () => Date.UTC(2030, 0) + this.#nowMs;

  every(intervalMs, task) {
    const timer = { dueAtMs: this.#nowMs + intervalMs, intervalMs, task };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  /** Runs each timer as it falls due, and lets the promises that it starts settle. */
  async advance(ms: number) {
    const endMs = this.#nowMs + ms;
    for (;;) {
      const [next] = [...this.#timers].sort((a, b) => a.dueAtMs - b.dueAtMs);
      if (!next || next.dueAtMs > endMs) break;
      this.#nowMs = next.dueAtMs;
      next.dueAtMs += next.intervalMs;
      next.task();
      await new Promise(setImmediate);
    }
    this.#nowMs = endMs;
  }
}

/** Nodes a, b and c. The first two have a pod in `feeds`, whose group `ticks` is `Reliable`. */
const CLUSTER = [
  ...['a', 'b', 'c'].map((name, index) => nodeObject(name, `10.0.0.${index + 1}`)),
  podObject('feeds/on-a', 'a', '10.244.0.1'),
  podObject('feeds/on-b', 'b', '10.244.0.2'),
  group('feeds/ticks', { address: '239.1.1.1', delivery: 'Reliable' }),
];

/** The operator has connected, and no agent has reported yet. */
export async function startOperator(sourceChanges = {}) {
  let nats = await startNats();
  const clock = new ManualClock();
  const planner = planned(...CLUSTER);
  const source = { isLeader: () => true, problems: () => [], willReplaceAgent: async () => false, ...sourceChanges };
  const controller = new Controller(planner, new Bus(nats.url, 'operator'), source, log, clock);
  const bus = new Bus(nats.url, 'agents');
  onTestFinished(() => Promise.all([controller.stop(), bus.close()]));

  /** What the agents have got, apart from answers. */
  const received = { rollCalls: 0, configs: [], checks: [] };
  const latest = new Map();
  bus.subscribe(subjects.rollCall, () => received.rollCalls++);
  bus.subscribe(subjects.config('*'), (config) => {
    received.configs.push(config.node);
    latest.set(config.node, config);
  });
  for (const node of ['a', 'b', 'c']) bus.subscribe(subjects.check(node), () => received.checks.push(node));

  const request = (service, message) => bus.request(service, { version: 1, ...message }, 5_000);
  /** NATS keeps the order of one connection, so all that either side sent before this answer has been handled. */
  const ask = (name, question = {}) => request(subjects.query(name), question);
  const settle = async () => expect(await ask('status')).toBeDefined();

  const rig = {
    controller,
    planner,
    source,
    clock,
    bus,
    received,
    request,
    ask,
    natsUrl: nats.url,
    configOf: (node: string) => latest.get(node),
    groupId: planner.plan.catalog.groups.get('feeds/ticks').config.id,

    /** As an agent that has applied the last config that it got. */
    async report(node: string, fields = {}) {
      const { revision = null, assignment } = latest.get(node) ?? {};
      const epochs = assignment ? [assignment.epoch ?? 0, assignment.spare?.epoch ?? []].flat() : [];
      const idle = { groups: [], unboundPods: [], drops: {}, epochs, posts: assignment?.posts };
      bus.publish(subjects.report(node), {
        version: 1,
        node,
        release: '',
        configRevision: revision,
        ...idle,
        ...fields,
      });
      await settle();
    },

    async announce(node: string, event) {
      bus.publish(subjects.event(node, event.type), { version: 1, time: new Date(0).toISOString(), node, ...event });
      await settle();
    },

    async apply(object) {
      planner.put(object.kind, keyOf(object.metadata), readObject(object.kind, object).object);
      controller.changed();
      await settle();
    },

    /** Time passes in silence. */
    async wait(ms: number) {
      await clock.advance(ms);
      await settle();
    },

    /** Time passes, and each second these agents report these fields. */
    async run(seconds: number, reports: Record<string, object> = { a: {}, b: {}, c: {} }) {
      for (let second = 0; second < seconds; second++) {
        for (const [node, fields] of Object.entries(reports)) await rig.report(node, fields);
        await rig.wait(1_000);
      }
    },

    /** The nodes that have been sent a config since the last call. */
    takeConfigs: () => [...new Set(received.configs.splice(0))].sort(),

    async reasons() {
      const { nodes, groups } = await ask('status');
      return Object.fromEntries([...nodes, ...groups].map(({ name, reason }) => [name, reason]));
    },

    async stopNats() {
      await nats.stop();
      await until(() => expect([controller.bus.connected, bus.connected]).toEqual([false, false]));
    },

    async startNats() {
      nats = await startNats(nats.url.split(':')[1]);
      await bus.connect();
      await until(settle);
    },
  };

  await (await bus.connect()).flush();
  controller.start();
  await until(() => expect(received.rollCalls).toBe(1));
  return rig;
}

/** All three agents report, and have confirmed their configs. */
export async function startFleet(sourceChanges = {}) {
  const rig = await startOperator(sourceChanges);
  await rig.run(3);
  rig.takeConfigs();
  return rig;
}
