import { expect, onTestFinished } from 'vitest';
import { describeIfAvailable } from '../../support/available.ts';
import { group } from '../../support/manifests.ts';
import { until } from '../../support/until.ts';
import { ADDRESS, Bed, fleetUnavailable } from './bed.ts';

export { ADDRESS, PORT } from './bed.ts';

export const TICKS = group('feeds/ticks', { address: ADDRESS });

export function describeFleet(name: string, body: () => void) {
  describeIfAvailable(name, fleetUnavailable(), body);
}

/** Starts a fleet that ends with the test. */
export async function startBed(names: string[], options = {}): Promise<Bed> {
  const bed = await Bed.create(names, options);
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail') process.stderr.write(`${bed.fleet.diagnostics()}\n`);
    await bed.fleet.destroy();
  });
  bed.start(options);
  await until(
    async () => expect((await bed.query('status')).nodes.map(({ ready }) => ready)).toEqual(names.map(() => true)),
    60_000,
  );
  return bed;
}

/** Waits until the group looks like this, and every node on its tree is attached. Returns the group. */
export function expectGroup(bed: Bed, id: string, expected) {
  return until(async () => {
    const view = await bed.group(id);
    expect(view).toMatchObject(expected);
    expect(view.tree.filter(({ attached }) => !attached)).toEqual([]);
    return view;
  });
}

/** Waits until the operator and the pods' agents know these pods, as members or not. */
export function expectKnown(bed: Bed, groupName: string, ...pods) {
  return until(async () => {
    for (const { id } of pods) {
      const [namespace, pod] = id.split('/');
      const { reason } = await bed.query(`why?namespace=${namespace}&pod=${pod}&group=${groupName}`);
      expect(['GroupNotFound', 'PodNotRunning', 'PodNotBound']).not.toContain(reason);
    }
    const { nodes } = await bed.query('status');
    expect(nodes.filter(({ reason }) => reason === 'Configuring')).toEqual([]);
  });
}

/** Waits until each receiver has exactly this many datagrams, all whole and none twice. */
export async function expectExactly(count: number, ...receivers) {
  for (const receiver of receivers) {
    await until(async () =>
      expect(await receiver.tally()).toMatchObject({ count, duplicates: 0, corrupt: 0, missing: 0 }),
    );
  }
}

/** And in order. */
export async function expectComplete(count: number, ...receivers) {
  await expectExactly(count, ...receivers);
  for (const receiver of receivers) expect((await receiver.tally()).reordered).toBe(0);
}

export const counts = (receivers) => Promise.all(receivers.map(async (receiver) => (await receiver.tally()).count));

/** How many each receiver got while `action` ran. */
export async function gains(receivers, action) {
  const before = await counts(receivers);
  await action();
  return (await counts(receivers)).map((count, index) => count - before[index]);
}

/** How much later than `near` the other got each of so many datagrams. NaN for one that it did not get. */
export async function delaysOf(near, far, first: number, length: number) {
  const [sentAt, arrivedAt] = await Promise.all([near, far].map(async (each) => new Map(await each.arrivals())));
  return Array.from({ length }, (_, index) => arrivedAt.get(first + index) - sentAt.get(first + index));
}

/** Waits until each receiver has got this many more. */
export async function expectMore(more: number, ...receivers) {
  const before = await Promise.all(receivers.map((receiver) => receiver.tally()));
  for (const [index, receiver] of receivers.entries()) {
    // A long stream may take its time, as long as it goes on.
    for (let { count } = before[index]; count < before[index].count + more; ) {
      count = await until(async () => {
        const tally = await receiver.tally();
        expect(tally.count).toBeGreaterThanOrEqual(Math.min(count + 100, before[index].count + more));
        return tally.count;
      });
    }
  }
}

export async function expectUnbroken(...receivers) {
  for (const receiver of receivers)
    expect(await receiver.tally()).toMatchObject({ duplicates: 0, corrupt: 0, missing: 0 });
}

export function expectDrops(bed: Bed, node: string, reason: string, count: number) {
  return until(async () => expect(await bed.drops(node, reason)).toBe(count));
}

/** Applies the usual group, with a sender on one node and a joined receiver on each of the others. `inTurn` fixes the order of joining. */
export async function startTicks(
  bed: Bed,
  senderNode: string,
  receiverNodes: string[],
  spec = {},
  { inTurn = false } = {},
) {
  bed.apply({ ...TICKS, spec: { ...TICKS.spec, ...spec } });
  const sender = await bed.pod('feeds/sender', senderNode);
  const pods = [];
  const receivers = [];
  for (const [index, node] of receiverNodes.entries()) {
    pods.push(await bed.pod(`feeds/receiver-${index}`, node));
    receivers.push(await pods[index].join());
    if (inTurn) await expectGroup(bed, 'feeds/ticks', { nodes: index + 1 });
  }
  await expectKnown(bed, 'ticks', sender);
  await expectGroup(bed, 'feeds/ticks', { ready: true, receivers: receivers.length });
  return { sender, pods, receivers };
}
