import { expect, test } from 'vitest';
import { expectComplete, expectDrops, expectGroup, startTicks } from '../fleet/bed/index.ts';
import { listenForNotices, NOTICE_PORT } from '../fleet/bed/notices.ts';
import { ping, statesOf } from '../fleet/bed/ping.ts';
import { describeMixed, startMixed } from './support.ts';

describeMixed("beside the release's agent", () => {
  test('what it lets its pod send to the notice port reaches no pod of a new one', async () => {
    const bed = await startMixed({ operator: 'new', a1: 'old', a2: 'new' });
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a2'], { noticePort: NOTICE_PORT });
    const notices = await listenForNotices(pods[0]);
    for (const size of [100, 3_000]) await sender.send(1, { port: NOTICE_PORT, size });
    await expectComplete(await sender.send(1), ...receivers);
    await expectDrops(bed, 'a2', 'noticePort', 2);
    expect(notices).toEqual([]);
  });

  test.each(['BestEffort', 'Reliable'])('a ping of a %s group passes it, and names it', async (delivery) => {
    const bed = await startMixed({ operator: 'new', a1: 'new', a2: 'old', a3: 'new' });
    const spec = { delivery, tree: { maxFanout: 1, refinement: false } };
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a1', 'a2', 'a3'], spec, { inTurn: true });
    const seen = await pods[1].counter('meta protocol ip ip protocol != igmp');
    const report = await ping(bed, 'feeds/ticks', '--from', 'a1');
    expect([statesOf(report), report.members.a3.parent]).toEqual([{ a2: 'OlderRelease', a3: 'Ok' }, 'a2']);
    expect([report.hasFailed, await seen()]).toEqual([true, 0]);
    await expectDrops(bed, 'a2', 'malformedPacket', 100);
    await expect(ping(bed, 'feeds/ticks', '--from', 'a2')).rejects.toThrow('its agent is of an older release');
    await expectComplete(await sender.send(10), ...receivers);
    await expectGroup(bed, 'feeds/ticks', { reason: 'Serving' });
  });
});
