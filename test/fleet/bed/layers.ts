import { expect } from 'vitest';
import { group, layeringPolicy } from '../../support/manifests.ts';
import { until } from '../../support/until.ts';
import { startApplication } from './application.ts';
import { gapEvents } from './gaps.ts';
import { ADDRESS, expectGroup, expectKnown, PORT } from './index.ts';

const LAYERS = [
  { name: 'trades', ports: [PORT] },
  { name: 'quotes', guaranteed: true },
];
const QUOTES = { count: 200, size: 1_000, perSecond: 1_000, port: PORT + 1 };

/** A group of two layers on a line of nodes: a sender on the first, and on each other a subscriber of the first layer alone. */
export async function startLayeredLine(bed, delivery: string) {
  const nodes = Object.keys(bed.nodes);
  bed.apply(
    group('feeds/ticks', { address: ADDRESS, delivery, layeringPolicy: 'market', tree: { maxFanout: 1 } }),
    layeringPolicy('feeds/market', { layers: LAYERS }),
  );
  const [pods, subscribers] = [[], []];
  for (const node of nodes) pods.push(await bed.pod(`feeds/on-${node}`, node));
  await expectKnown(bed, 'ticks', ...pods);
  await pods[0].send(1, QUOTES);
  for (const pod of pods.slice(1)) {
    await expectGroup(bed, 'feeds/ticks', { nodes: subscribers.length + 1 });
    subscribers.push(await startApplication(pod).subscribe('ticks', { layers: 1 }));
  }
  await expectGroup(bed, 'feeds/ticks', { nodes: nodes.length, receivers: subscribers.length });
  const bytesAt = () =>
    Promise.all(nodes.map((node) => bed.metric(node, 'grovecast_agent_frame_bytes_total{direction="received"}')));
  let trades = 0;
  return {
    /** Sends quotes and then a trade, which all must get. Returns the nodes that the quotes have reached. */
    async sendQuotes() {
      const before = await bytesAt();
      await pods[0].send(QUOTES.count, QUOTES);
      trades += await pods[0].send(1);
      for (const events of subscribers)
        await until(async () =>
          expect((await events()).map((event) => event.slice?.(0, 6))).toEqual(Array(trades).fill('trades')),
        );
      expect(await gapEvents(bed)).toEqual([]);
      const after = await bytesAt();
      return nodes.filter((_, index) => after[index] - before[index] > (QUOTES.count * QUOTES.size) / 2);
    },
  };
}
