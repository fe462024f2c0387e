import { expect, test } from 'vitest';
import { datagram } from '../../fleet/datagram.ts';
import { until } from '../support/until.ts';
import { describeFleet, expectGroup, expectMore, expectUnbroken, startBed, startTicks, TICKS } from './bed/index.ts';
import { captureFrames, consent, expectPaths, UNENCRYPTED } from './bed/kernel.ts';

const SIZE = 1_100;
/** The part of a datagram's pattern that does not depend on its number. */
const isReadable = (frames: Buffer) => frames.includes(datagram(0, SIZE).subarray(4, 9));

describeFleet('a group with encryption None', () => {
  test('stays encrypted until the fleet lists its namespace, and then bears a token that follows the keys', async () => {
    const bed = await startBed(['a1', 'a2']);
    const { sender, pods } = await startTicks(bed, 'a1', ['a2']);
    bed.apply({ ...TICKS, spec: { ...TICKS.spec, ...UNENCRYPTED } });
    await expectGroup(bed, 'feeds/ticks', { ready: false, reason: 'EncryptionRequired' });
    const stream = await sender.stream({ size: SIZE, perSecond: 200 });
    expect(isReadable(await captureFrames(bed.nodes.a2))).toBe(false);

    bed.apply(consent());
    await expectPaths(bed, { a1: /without --kernel-path/, a2: /without --kernel-path/ });
    await expectGroup(bed, 'feeds/ticks', { ready: true });
    const receiver = await pods[0].join();
    const before = await captureFrames(bed.nodes.a2);
    expect(isReadable(before)).toBe(true);
    const hasToken = async () => (await captureFrames(bed.nodes.a2)).includes(before.subarray(-16));
    expect(await hasToken()).toBe(true);
    bed.apply(consent({ keys: { rotateSeconds: 5 } }));
    await until(async () => expect(await hasToken()).toBe(false), 30_000);
    await expectMore(50, receiver);
    await stream.stop();
    await expectUnbroken(receiver);
  });
});
