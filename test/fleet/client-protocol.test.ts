import { beforeAll, expect, test } from 'vitest';
import { ensurePrograms } from '../../fleet/tools.ts';
import { layeringPolicy } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { ADDRESS, describeFleet, expectGroup, expectKnown, startBed, TICKS } from './bed/index.ts';
import { linesOf } from './bed/notices.ts';

const CLIENT = new URL('bed/protocol_client.py', import.meta.url).pathname;
const start = (pod, ...args) => linesOf(pod, 'python3', CLIENT, ...args);
const run = async (pod, ...args) => JSON.parse(await pod.space.run('python3', [CLIENT, ...args.map(String)]));

async function startPods(spec = {}, ...objects) {
  const bed = await startBed(['a1', 'a2'], { agentFlags: ['--client-listen', ':7500'] });
  bed.apply(...objects, { ...TICKS, spec: { ...TICKS.spec, delivery: 'Reliable', ...spec } });
  const pods = [await bed.pod('feeds/one', 'a1'), await bed.pod('feeds/two', 'a2')];
  await expectKnown(bed, 'ticks', ...pods);
  return { bed, pods };
}

describeFleet('a client in Python that follows docs/client-protocol.md', () => {
  beforeAll(() => ensurePrograms({ python3: 'python3' }, console.error), 600_000);

  test('finds its agent, moves more than a window by multicast and by unicast, and gets the errors', async () => {
    const { bed, pods } = await startPods();
    const [one, two] = pods;
    const events = start(two, 'subscribe');
    await expectGroup(bed, 'feeds/ticks', { receivers: 1 });
    // No burst exceeds the subscriber's window, but the two together need its credit.
    for (let round = 1; round <= 2; round++) {
      expect(await run(one, 'publish', 300, 10_000)).toEqual({
        welcome: { type: 'welcome', node: 'a1', namespace: 'feeds', pod: 'one' },
        group: { address: ADDRESS, delivery: 'Reliable', layers: [{ name: 'default' }] },
      });
      await until(() => expect(events).toHaveLength(1 + 300 * round));
    }
    const burst = Array.from({ length: 300 }, (_, number) => ({ source: one.address, port: 5000, layer: 0, number }));
    expect(events).toEqual([{ type: 'layers', shed: [] }, ...burst, ...burst]);

    const server = start(two, 'echo');
    await until(() => expect(server).toEqual([{ listening: true }]));
    expect(await run(one, 'call', 'a2', 6_144)).toEqual({
      ...{ sender: 'a2:echo', echo: 'hello' },
      ...{ counted: 6 * 2 ** 20, last: { type: 'end' } },
    });
    expect(await run(one, 'err')).toEqual({
      codes: ['GroupNotFound', 'NodeNotFound', 'PortInUse', 'Refused', 'Invalid', null],
      connection: 'Invalid',
    });
  });

  test('hears of gaps', { tags: 'slow' }, async () => {
    const slow = layeringPolicy('feeds/slow', { layers: [{ name: 'all', maxRate: '200k' }] });
    const { bed, pods } = await startPods({ layeringPolicy: 'slow' }, slow);
    const events = start(pods[1], 'subscribe');
    await expectGroup(bed, 'feeds/ticks', { receivers: 1 });
    await run(pods[0], 'publish', 100, 1_000);
    await until(() => {
      const gaps = events.filter(({ type }) => type === 'gap');
      expect(gaps[0]).toEqual({ type: 'gap', layer: 0, cause: 'lost', missed: expect.any(Number) });
      expect(gaps.reduce((sum, { missed }) => sum + missed, events.filter(({ source }) => source).length)).toBe(100);
    });
  });
});
