import { expect, test } from 'vitest';
import { datagram } from '../../fleet/datagram.ts';
import { until } from '../support/until.ts';
import { describeFleet, expectComplete, expectGroup, expectMore, startBed, startTicks, TICKS } from './bed/index.ts';
import { captureFrames, consent, expectPaths, UNENCRYPTED } from './bed/kernel.ts';

const STREAM = { size: 1_100, perSecond: 200 };
/** The part of a datagram's pattern that does not depend on its number. */
const isReadable = (frames: Buffer) => frames.includes(datagram(0, STREAM.size).subarray(4, 9));

describeFleet('a group with encryption None', () => {
  test('stays encrypted until the fleet lists its namespace, and then needs no kernel path', async () => {
    const bed = await startBed(['a1', 'a2']);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2']);
    bed.apply({ ...TICKS, spec: { ...TICKS.spec, ...UNENCRYPTED } });
    await expectGroup(bed, 'feeds/ticks', { ready: false, reason: 'EncryptionRequired' });
    await sender.stream(STREAM);
    expect(isReadable(await captureFrames(bed.nodes.a2))).toBe(false);

    bed.apply(consent());
    await expectPaths(bed, { a1: /without --kernel-path/, a2: /without --kernel-path/ });
    await expectGroup(bed, 'feeds/ticks', { ready: true });
    await expectMore(50, ...receivers);
    await until(async () => expect(isReadable(await captureFrames(bed.nodes.a2))).toBe(true));
  });

  test('bears a token that follows the keys, and loses nothing when that changes', { tags: 'slow' }, async () => {
    const bed = await startBed(['a1', 'a2']);
    bed.apply(consent());
    const { sender, receivers } = await startTicks(bed, 'a1', ['a2'], UNENCRYPTED);
    const stream = await sender.stream(STREAM);
    await expectMore(200, ...receivers);
    const token = (await captureFrames(bed.nodes.a2)).subarray(-16);
    const hasToken = async () => (await captureFrames(bed.nodes.a2)).includes(token);
    expect(await hasToken()).toBe(true);
    bed.apply(consent({ keys: { rotateSeconds: 5 } }));
    await until(async () => expect(await hasToken()).toBe(false), 60_000);
    await expectComplete(await stream.stop(), ...receivers);
  });
});
