/** An ordinary cluster and the papers' experiments, for the tests at a small size and for the benchmark at the full one. */

import { WHOLE_HEADER_BYTES } from '../../agent/wire/chunk.ts';
import { OVERHEAD_BYTES } from '../../agent/wire/frame.ts';
import { deployOnPlan } from '../../sim/on-plan.ts';
import { deployOnRouters } from '../../sim/on-routers.ts';
import { randomFrom } from '../../sim/random.ts';
import { run } from '../../sim/run.ts';
import { IP_AND_UDP_BYTES } from '../../sim/underlay.ts';
import { group, nodeObject, podObject } from './manifests.ts';
import { planned } from './planning.ts';

const OVERLAY = {
  access: { line: {} },
  enabled: 'none',
  painting: true,
  reflection: true,
  maxFanout: 4,
  refinement: true,
  sourceJoins: 'first',
};
const STREAM = { joinIntervalMs: 50, packetsPerSecond: 2, packetBytes: 200, loss: 0, faults: [] };

/** Three zones of one region, and the defaults of a group. Every node receives, and the last to join sends. Measured from 10 s on. */
export function cluster(nodes, seed, tree = {}) {
  const names = Array.from({ length: nodes }, (_, index) => `node-${index}`);
  const planner = planned(
    group('feeds/ticks', { address: '239.1.1.1', tree }),
    ...names.flatMap((name, index) => [
      nodeObject(name, `10.0.${index >> 8}.${index % 256}`, 'abc'[index % 3]),
      podObject(`feeds/${name}`, name, '10.244.0.1'),
    ]),
  );
  const options = { group: 'feeds/ticks', access: { line: {} }, sourceJoins: 'last' };
  const schedule = { ...STREAM, joinIntervalMs: 5, packetsPerSecond: 5, settleSeconds: 10, measureSeconds: 2 };
  return run(deployOnPlan(planner, options, randomFrom(seed)), schedule);
}

/** One source, which is the rendezvous, and no refinement. */
export function jannotti(edges, seed, options) {
  const deployment = deployOnRouters(edges, { ...OVERLAY, refinement: false, ...options }, randomFrom(seed));
  return run(deployment, { ...STREAM, settleSeconds: 15, measureSeconds: 2 });
}

/** Every link takes 10 ms. The last to join sends 50 bytes at 9 kbit/s, and it and a quarter of all are behind slow links. */
export function yoid(edges, seed, { members, settleSeconds, measureSeconds, queuePackets = 1_000, ...options }) {
  const stream = { packetsPerSecond: 22.5, packetBytes: 50 };
  const wireRate =
    8 * stream.packetsPerSecond * (stream.packetBytes + WHOLE_HEADER_BYTES + OVERHEAD_BYTES + IP_AND_UDP_BYTES);
  const access = {
    line: { delayMs: 10, bitsPerSecond: 1e6, queuePackets },
    slow: { share: 0.25, line: { delayMs: 80, bitsPerSecond: 4.4 * wireRate } },
  };
  const uniform = edges.map(({ ends }) => ({ ends, delayMs: 10 }));
  const deployment = deployOnRouters(
    uniform,
    { ...OVERLAY, members, access, sourceJoins: 'last', ...options },
    randomFrom(seed),
  );
  return run(deployment, { ...STREAM, ...stream, joinIntervalMs: 200, settleSeconds, measureSeconds });
}

/** No gateways, so that every member paints the one rendezvous. By the end, agents have forgotten who spoke while all joined. */
export function crowd(edges, seed, members, settleSeconds = 130) {
  const deployment = deployOnRouters(edges, { ...OVERLAY, members }, randomFrom(seed));
  return run(deployment, { ...STREAM, joinIntervalMs: 4, settleSeconds, measureSeconds: 10 });
}
