import { expect, test } from 'vitest';
import { expectExactly, expectGroup, startTicks } from '../fleet/bed/index.ts';
import { consent, UNENCRYPTED } from '../fleet/bed/kernel.ts';
import { group } from '../support/manifests.ts';
import { describeMixed, expectAllUnderstood, startAs, startMixed } from './support.ts';

const OPEN = '239.1.1.2';

describeMixed('unencrypted groups and the release', () => {
  test('its agent goes on with other groups, and they are not ready until it is replaced', async () => {
    const bed = await startMixed({ operator: 'new', a1: 'new', a2: 'old', a3: 'new' });
    bed.apply(consent(), group('feeds/open', { address: OPEN, ...UNENCRYPTED }));
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a2', 'a3']);
    await expectExactly(await sender.send(20), ...receivers);

    const [onOld, onNew] = await Promise.all(pods.map((pod) => pod.join(OPEN)));
    const message = expect.stringContaining('on a2 ');
    await expectGroup(bed, 'feeds/open', { ready: false, reason: 'AgentTooOld', message, receivers: 1 });
    expect(await bed.query('why?namespace=feeds&pod=receiver-0&group=open')).toMatchObject({ reason: 'AgentTooOld' });
    await expectExactly(await sender.send(20, { group: OPEN }), onNew);
    await expectAllUnderstood(bed);

    await bed.fleet.stop('a2', 'SIGTERM');
    await startAs(bed, 'a2', 'new');
    await expectGroup(bed, 'feeds/open', { ready: true, receivers: 2 });
    await expectExactly(await sender.send(20, { group: OPEN }), onOld);
  });
});
