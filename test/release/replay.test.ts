import { expect, test } from 'vitest';
import { startApplication } from '../fleet/bed/application.ts';
import { ADDRESS, expectComplete, expectGroup, expectKnown } from '../fleet/bed/index.ts';
import { group } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { builds, describeMixed, expectAllUnderstood, startMixed } from './support.ts';

describeMixed('a group with replay', () => {
  test("is replayed from the release's agent, shows that it is too old, and gives it and its library the live stream", async () => {
    const bed = await startMixed({ operator: 'new', a1: 'old', a2: 'new' });
    bed.apply(group('feeds/ticks', { address: ADDRESS, delivery: 'Reliable', replay: { seconds: 20 } }));
    const [sender, onOld, onNew] = [
      await bed.pod('feeds/sender', 'a1'),
      await bed.pod('feeds/on-old', 'a1'),
      await bed.pod('feeds/on-new', 'a2'),
    ];
    await expectKnown(bed, 'ticks', sender, onOld, onNew);
    await expectGroup(bed, 'feeds/ticks', { ready: false, reason: 'AgentTooOld' });
    const [newLibrary, oldLibrary] = [
      startApplication(onOld),
      startApplication(onNew, { library: builds.old.library }),
    ];
    await expect(newLibrary.subscribe('ticks', { replay: { seconds: 1 } })).rejects.toThrow('cannot replay');
    await sender.send(200);
    await expectComplete(200, await onNew.join());
    const subscribers = [await newLibrary.subscribe('ticks'), await oldLibrary.subscribe('ticks')];
    await expectGroup(bed, 'feeds/ticks', { receivers: 2 });
    await sender.send(10);
    for (const events of subscribers) await until(async () => expect(await events()).toHaveLength(10));
    await expectAllUnderstood(bed);
  });
});
