import { expect, test } from 'vitest';
import { ADDRESS, expectExactly, expectGroup, expectKnown, PORT } from '../fleet/bed/index.ts';
import { lanNetwork, startLan } from '../fleet/bed/lan.ts';
import { socketsOf } from '../fleet/bed/udp.ts';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { describeMixed, expectAllUnderstood, startAs, startMixed } from './support.ts';

describeMixed('LANs and the release', () => {
  test('its gateway goes on with the first LAN, and status says what is missing until it is replaced', async () => {
    const bed = await startMixed({ operator: 'new', a1: 'old', a2: 'new', a3: 'new' });
    const [zero, one] = [await startLan(bed, ['a1']), await startLan(bed, ['a2'], 1)];
    const externalNetworks = [lanNetwork('zero', { rewriteSource: true }), lanNetwork('one', {}, 1)];
    const joinTo = (external) => bed.apply(group('feeds/ticks', { address: ADDRESS, external }));
    bed.apply(overlayFleet('default', { externalNetworks }));
    joinTo({ network: 'zero' });
    const pods = [await bed.pod('feeds/on-old', 'a1'), await bed.pod('feeds/on-new', 'a3')];
    const receivers = await Promise.all([...pods, zero.host].map((member) => member.join()));
    const expectStatus = async (expected) => {
      await expectGroup(bed, 'feeds/ticks', { receivers: 2, ...expected });
      await expectKnown(bed, 'ticks', ...pods);
    };
    await expectStatus({ ready: true, reason: 'AgentTooOld', message: expect.stringContaining('unicast replies') });
    await until(async () => expect(await bed.metric('a1', 'grovecast_agent_external_joins')).toBe(1));
    await expectExactly(await pods[1].send(20), ...receivers);

    joinTo({ networks: ['zero', 'one'] });
    await expectStatus({
      ready: false,
      reason: 'AgentTooOld',
      message: expect.stringContaining('only one LAN'),
      nodes: 3,
    });
    await until(async () => expect(await bed.metric('a2', 'grovecast_agent_external_joins')).toBe(1));
    for (const { host } of [one, zero]) await host.send(20);
    await expectExactly(60, ...receivers.slice(0, 2));
    await expectExactly(40, receivers[2]);
    await expectAllUnderstood(bed);

    await bed.fleet.stop('a1', 'SIGTERM');
    await startAs(bed, 'a1', 'new');
    await expectStatus({ reason: 'Serving' });
    await socketsOf(zero.host)({ port: PORT + 1, answerBytes: 0 });
    const asker = await socketsOf(pods[1])();
    await until(async () => {
      await asker.send('search', ADDRESS, PORT + 1);
      expect(await asker.texts()).toContain('search');
    });
  });
});
