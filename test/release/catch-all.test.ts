import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectExactly, expectGroup, expectKnown, PORT, startTicks } from '../fleet/bed/index.ts';
import { group, nodeObject, rendezvousPoint } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { describeMixed, expectAllUnderstood, startAs, startMixed } from './support.ts';

const EVERYTHING = [group('feeds/all', { address: '224.0.0.0/4' }), group('feeds/all6', { address: 'ff00::/8' })];

describeMixed('catch-all groups and the release', () => {
  test('its agent goes on with other groups, and they are not ready until it is replaced', async () => {
    const bed = await startMixed({ operator: 'new', a1: 'new', a2: 'old', a3: 'new' });
    bed.apply(nodeObject('a2', bed.nodes.a2.address, 'a', { old: 'yes' }));
    bed.apply(...EVERYTHING, rendezvousPoint('default', { nodeSelector: { old: 'yes' } }));
    const { sender, pods, receivers } = await startTicks(bed, 'a1', ['a2', 'a3']);
    for (const pod of [sender, ...pods]) await bed.addIpv6(pod);
    await expectExactly(await sender.send(20), ...receivers);

    const [onOld, onNew] = await Promise.all(
      pods.map(async (pod) => [await pod.join('224.0.0.251', PORT + 1), await pod.join('ff05::7', PORT + 2)]),
    );
    const expectBoth = async (expected) => {
      await expectKnown(bed, 'ticks', sender, ...pods);
      for (const name of ['all', 'all6']) await expectGroup(bed, `feeds/${name}`, expected);
    };
    const send = () =>
      Promise.all([
        sender.send(20, { group: '224.0.0.251', port: PORT + 1 }),
        sender.send(20, { group: 'ff05::7', port: PORT + 2 }),
      ]);
    await expectBoth({ ready: false, reason: 'AgentTooOld', message: expect.stringContaining('on a2 '), receivers: 1 });
    expect(await bed.query('why?namespace=feeds&pod=receiver-0&group=all')).toMatchObject({ reason: 'AgentTooOld' });
    await send();
    await expectExactly(20, ...onNew);
    await expectAllUnderstood(bed);

    // The config that it leaves behind has the current revision, but not these groups.
    await bed.fleet.stop('a2', 'SIGTERM');
    expect(readFileSync(join(bed.fleet.stateDir('a2'), 'config.json'), 'utf8')).not.toContain('ff00::/8');
    await startAs(bed, 'a2', 'new');
    await expectBoth({ ready: true, receivers: 2 });
    await until(async () => {
      await send();
      for (const receiver of onOld) expect((await receiver.tally()).count).toBeGreaterThan(0);
    });
  });

  test("its operator and agent can read the state folders that today's leave with such groups", async () => {
    const bed = await startMixed({ operator: 'new', a1: 'new' });
    bed.apply(...EVERYTHING);
    const { sender, receivers } = await startTicks(bed, 'a1', ['a1']);
    const stored = () => JSON.parse(readFileSync(join(bed.fleet.stateDir('operator'), 'operator.json'), 'utf8'));
    await until(() => expect(JSON.stringify(stored())).toContain('ff00::/8'));
    const { rootSecret } = stored();
    for (const name of ['operator', 'a1']) await bed.fleet.stop(name, 'SIGTERM');
    for (const name of ['operator', 'a1']) await startAs(bed, name, 'old');
    await expectGroup(bed, 'feeds/ticks', { ready: true, receivers: 1 });
    await expectExactly(await sender.send(20), ...receivers);
    expect(stored().rootSecret).toBe(rootSecret);
    await expectAllUnderstood(bed);
  });
});
