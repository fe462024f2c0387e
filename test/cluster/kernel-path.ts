import { expect } from 'vitest';
import { iperfReceiver, iperfSender } from '../support/iperf.ts';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { SYSTEM } from './support.ts';

const [NODES, SECONDS] = [[0, 1, 2], 30];
/** With the outer headers it must fit the bed's MTU. */
const BYTES = 1_200;

export async function expectPinned(site, isPinned: boolean) {
  for (const { name } of site.cluster.nodes)
    await until(
      async () => expect((await site.cluster.listOnNode(name, '/sys/fs/bpf')).includes('grovecast')).toBe(isPinned),
      300_000,
    );
}

/** Turns the kernel path on in the installed release, and sends through it from the first node to all, in each namespace. */
export async function expectKernelPath(site, namespaces: string[]) {
  await site.cluster.installChart(['--reuse-values', '--set=agent.kernelPath=true']);
  await expectPinned(site, true);
  await site.agentsRolledOut();
  const address = '239.4.4.4';
  await site.cluster.apply([
    overlayFleet('default', { unencryptedNamespaces: namespaces }),
    ...namespaces.flatMap((namespace) => [
      group(`${namespace}/quick`, { address, encryption: 'None' }),
      ...NODES.map((node) => site.pod(`${namespace}/quick-${node}`, node, iperfReceiver(address))),
    ]),
  ]);
  for (const namespace of namespaces) {
    await site.expectStatus(
      `${namespace}/quick`,
      { receivers: 3, conditions: { Ready: 'Serving' } },
      { timeoutMs: 180_000 },
    );
    await site.cluster.apply(site.pod(`${namespace}/quick-sender`, 0, iperfSender(address, '1m', SECONDS, BYTES)));
    await site.expectStatus(`${namespace}/quick`, { kernelNodes: 3, senders: 1 });
    await site.kubectl(`wait --for=jsonpath={.status.phase}=Succeeded pod/quick-sender -n ${namespace} --timeout=240s`);
    for (const node of NODES) {
      const [result] = await site.iperfResults(`${namespace}/quick-${node}`);
      expect(result.lost).toBe(0);
      expect(result.total).toBeGreaterThan((0.95 * SECONDS * 1e6) / 8 / BYTES);
    }
  }
  expect(await site.kubectl(`logs ${SYSTEM} daemonset/grovecast-agent`)).not.toContain(
    'batch of the packet loop failed',
  );
}
