/** Programs that find each other by multicast, under the one manifest that names no address of theirs. */
import { mkdtempSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, onTestFailed, test } from 'vitest';
import { ensureJar, javaUnavailable } from '../../fleet/tools.ts';
import { describeSlowIfAvailable } from '../support/available.ts';
import { until } from '../support/until.ts';
import { fleetUnavailable } from './bed/bed.ts';
import { startExample } from './bed/examples.ts';
import { ensureFastDds } from './bed/fast-dds.ts';
import { expectGroup } from './bed/index.ts';

const JARS = {
  hazelcast: 'com.hazelcast:hazelcast:5.5.0',
  jgroups: 'org.jgroups:jgroups:5.4.13.Final',
  aeron: 'io.aeron:aeron-all:1.47.4',
};
const FETCH_MS = 600_000;
const CLUSTER_MS = 90_000;

const progress = (line) => process.stderr.write(`${line}\n`);

/** Runs a program in a pod until the test ends, with a /dev/shm of its own as in a container. `output` grows as it prints. */
function start(pod, command: string[], options = {}) {
  const script = 'mount -t tmpfs tmpfs /dev/shm && exec "$@"';
  const child = pod.space.spawn('unshare', ['--mount', 'sh', '-c', script, 'sh', ...command], options);
  const program = { output: '', input: child.stdin };
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (chunk) => {
      program.output += chunk;
    });
  onTestFailed(() => progress(`--- ${pod.id}\n${program.output.slice(-3_000)}`));
  return program;
}

/** As in a real pod, the host's name stands for the pod's address. No name is looked up in the DNS. */
function startJava(bed, pod, jar: string, main: string, properties = {}, ...flags: string[]) {
  const cwd = mkdtempSync(join(bed.fleet.folder, 'java-'));
  writeFileSync(join(cwd, 'hosts'), `127.0.0.1 localhost\n${pod.address} ${hostname()}\n`);
  const all = Object.entries({ 'jdk.net.hosts.file': 'hosts', ...properties }).map(
    ([name, value]) => `-D${name}=${value}`,
  );
  const frugal = ['-Xmx256m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-XX:-UsePerfData'];
  return start(pod, ['java', ...frugal, ...flags, ...all, '-cp', jar, main], { cwd });
}

async function expectAllPrint(programs, pattern: RegExp) {
  for (const program of programs) await until(() => expect(program.output).toMatch(pattern), CLUSTER_MS);
}

describeSlowIfAvailable('Java programs under a catch-all group', fleetUnavailable() ?? javaUnavailable(), () => {
  const jars = {};
  beforeAll(async () => {
    for (const [name, coordinates] of Object.entries(JARS)) jars[name] = await ensureJar(coordinates, progress);
  }, FETCH_MS);

  test('three Hazelcast members form one cluster', { timeout: 300_000 }, async () => {
    const { bed, pods } = await startExample('everything');
    const settings = {
      'hazelcast.phone.home.enabled': false,
      'hazelcast.config': new URL('bed/hazelcast.xml', import.meta.url).pathname,
    };
    // Members that start at once may each found a cluster, and Hazelcast merges those only after five minutes.
    const members = [];
    for (const pod of pods) {
      members.push(startJava(bed, pod, jars.hazelcast, 'com.hazelcast.core.server.HazelcastMemberStarter', settings));
      await expectAllPrint(members, new RegExp(`Members {size:${members.length},`));
    }
    await expectGroup(bed, 'feeds/everything', { ready: true, nodes: 3, receivers: 3 });
  });

  test("three JGroups members form one view, and each gets the others' messages", { timeout: 300_000 }, async () => {
    const { bed, pods } = await startExample('everything');
    const members = [];
    for (const pod of pods) {
      members.push(startJava(bed, pod, jars.jgroups, 'org.jgroups.demos.Chat'));
      await expectAllPrint(members, new RegExp(`view: \\[\\S+\\] \\(${members.length}\\)`));
    }
    for (const [index, { input }] of members.entries()) input.write(`hello from ${index}\n`);
    for (const index of members.keys()) await expectAllPrint(members, new RegExp(`: .*hello from ${index}`));
    await expectGroup(bed, 'feeds/everything', { ready: true, nodes: 3, receivers: 3 });
  });

  test('Aeron carries messages to two subscribers, whose status comes back on the control address', {
    timeout: 300_000,
  }, async () => {
    const { bed, pods } = await startExample('everything');
    const [data, control] = ['224.0.1.1', '224.0.1.2'];
    const settings = {
      'aeron.sample.channel': `aeron:udp?endpoint=${data}:40456`,
      'aeron.sample.embeddedMediaDriver': true,
      'aeron.threading.mode': 'SHARED',
    };
    const opens = ['jdk.internal.misc', 'sun.nio.ch'].map((name) => `--add-opens=java.base/${name}=ALL-UNNAMED`);
    const run = (pod, sample) => startJava(bed, pod, jars.aeron, `io.aeron.samples.${sample}`, settings, ...opens);
    const statuses = await pods[0].counter(`ip daddr ${control} ip saddr ${pods[2].address}`);
    const subscribers = pods.slice(1).map((pod) => run(pod, 'BasicSubscriber'));
    await until(() => expectGroup(bed, 'feeds/everything', { receivers: 2 }), CLUSTER_MS);
    run(pods[0], 'BasicPublisher');
    for (const subscriber of subscribers) {
      const numbers = () =>
        [...subscriber.output.matchAll(/<<Hello World! (\d+)>>/g)].map(([, number]) => Number(number));
      await until(() => expect(numbers().length).toBeGreaterThanOrEqual(5), CLUSTER_MS);
      expect(numbers()).toEqual(numbers().map((_, index) => numbers()[0] + index));
    }
    expect(await statuses()).toBeGreaterThan(0);
  });
});

describeSlowIfAvailable('Fast DDS under a catch-all group', fleetUnavailable(), () => {
  let participant: string;
  beforeAll(async () => {
    participant = await ensureFastDds(progress);
  }, FETCH_MS);

  test("three participants discover each other, and each reads the others' samples", async () => {
    const { bed, pods } = await startExample('everything');
    const programs = pods.map((pod) => start(pod, [participant, pod.id]));
    for (const { id } of pods) await expectAllPrint(programs, new RegExp(`^read ${id}$`, 'm'));
    await expectGroup(bed, 'feeds/everything', { ready: true, nodes: 3, receivers: 3, senders: 3 });
  });
});
