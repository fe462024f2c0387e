import { until } from './clock.ts';
import { startFleet, startNodes } from './rigs.ts';
import { groupsOf, median, range } from './work.ts';

/** Routes between the two pods of a rig, and returns a function that measures gigabits a second. */
async function connectPods([client, server]) {
  for (const [pod, other] of [
    [client, server],
    [server, client],
  ]) {
    await pod.node.space.run('sh', ['-c', 'echo 1 >/proc/sys/net/ipv4/ip_forward']);
    await pod.node.space.ip(`route add ${other.address} via ${other.node.address}`);
  }
  // Left to the scheduler, the two ends share a core in some runs and not in others.
  server.space.spawn('taskset', ['-c', '0', 'iperf', '-s'], { stdio: 'ignore' });
  const iperf = ['-c', '1', 'iperf', '-c', server.address, '-t', '0.25', '-y', 'C'];
  const measure = async () => {
    const bitsPerSecond = Number((await client.space.run('taskset', iperf)).trim().split(',').at(-1));
    if (!(bitsPerSecond > 0)) throw new Error('iperf has measured nothing');
    return bitsPerSecond / 1e9;
  };
  await until(measure);
  return measure;
}

/** The effect is smaller than the machine's drift, so short runs with and without agents alternate. */
export async function tcp(_: string, { note }) {
  await using served = await startFleet(['a0', 'a1'], groupsOf(1), []);
  await using bare = await startNodes(['a0', 'a1']);
  const measures = [];
  for (const { network, nodes } of [served, bare]) {
    const pods = [];
    for (const [index, node] of nodes.entries()) pods.push(await network.addPod(node, `10.244.0.${index + 2}`));
    measures.push(await connectPods(pods));
  }
  const results = [[], []];
  for (const turn of range(48)) results[turn % 2].push(await measures[turn % 2]());
  for (const [index, name] of ['with', 'without'].entries()) note(name, median(results[index]));
}
