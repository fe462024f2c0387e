import { expect, onTestFinished, test } from 'vitest';
import { reconcileStoredState } from '../../../operator/reconcilers/stored-state.ts';
import { describeIfAvailable } from '../../support/available.ts';
import { overlayFleet } from '../../support/manifests.ts';
import { log, natsUnavailable, startFleet } from './rig.ts';

/** The keys are stored in memory, where a test can make the writes fail. */
async function startWithKeys(sourceChanges = {}) {
  const rig = await startFleet(sourceChanges);
  const store = {
    isCurrent: true,
    isFull: false,
    writes: 0,
    async write(rotation) {
      store.writes++;
      if (store.isFull) throw new Error('the disk is full');
      rig.planner.setRotation(rotation);
      rig.controller.changed();
    },
  };
  onTestFinished(reconcileStoredState(rig.controller, { rotation: store, peeringState: { isCurrent: false } }, log));
  /** The epoch that node a encrypts with, and the one that it accepts too. */
  const epochs = () => [rig.configOf('a').assignment.epoch ?? 0, rig.configOf('a').assignment.spare?.epoch];
  return { rig, store, epochs };
}

const rotatingEvery = (rotateSeconds: number) => overlayFleet('default', { keys: { rotateSeconds } });

describeIfAvailable('the leader', natsUnavailable, () => {
  test('replaces keys when they are due: all accept the next, all use it, and the old one goes', async () => {
    const { rig, epochs } = await startWithKeys();
    await rig.apply(rotatingEvery(60));
    await rig.run(60);
    expect(epochs()).toEqual([0, undefined]);
    await rig.run(1);
    expect(epochs()).toEqual([0, 1]);
    await rig.run(30);
    expect(epochs()).toEqual([1, 0]);
    await rig.run(3);
    expect(epochs()).toEqual([1, undefined]);
  });

  test('waits ten minutes for a silent agent before it uses keys that the agent lacks', async () => {
    const { rig, epochs } = await startWithKeys();
    await rig.apply(rotatingEvery(60));
    await rig.run(61);
    await rig.run(605, { a: {}, b: {} });
    expect([epochs(), (await rig.ask('status')).keys.waitingFor]).toEqual([[0, 1], ['c']]);
    await rig.run(6, { a: {}, b: {} });
    expect(epochs()).toEqual([1, 0]);
  });

  test('hands out no key that it could not store, and tries again every two seconds', async () => {
    const { rig, store, epochs } = await startWithKeys();
    await rig.apply(rotatingEvery(5));
    await rig.run(5);
    Object.assign(store, { isFull: true, writes: 0 });
    await rig.run(6);
    expect([epochs(), store.writes]).toEqual([[0, undefined], 3]);
    store.isFull = false;
    await rig.run(1);
    expect(epochs()).toEqual([0, 1]);
  });

  test('alone writes, and only while it knows what is stored', async () => {
    const { rig, store } = await startWithKeys({ isLeader: () => false });
    await rig.run(2);
    [rig.source.isLeader, store.isCurrent] = [() => true, false];
    await rig.run(2);
    expect(store.writes).toBe(0);
    store.isCurrent = true;
    await rig.run(2);
    expect(store.writes).toBe(1);
  });
});
