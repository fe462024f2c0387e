import { beforeAll, expect, test } from 'vitest';
import { describeSlowIfAvailable } from '../support/available.ts';
import { iperfReceiver, iperfSender } from '../support/iperf.ts';
import { group, overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { externalKubeconfig } from './bed/external.ts';
import { clusterUnavailable } from './bed/index.ts';
import { useCluster } from './support.ts';

const unavailable = externalKubeconfig() ? "needs the bed's own cluster" : clusterUnavailable();

describeSlowIfAvailable('the choice of relays', unavailable, () => {
  const site = useCluster();
  const NODES = [0, 1, 2];

  beforeAll(async () => {
    await site.install();
    await site.namespaces('feeds');
  });

  const status = async () => JSON.parse(await site.plugin('status -o json'));
  const parents = async () => {
    const { tree } = (await status()).groups[0];
    expect(tree.filter(({ attached }) => attached)).toHaveLength(3);
    return [...new Set(tree.flatMap(({ parent }) => parent ?? []))];
  };

  test('a cordon, a taint and a selector each move the children of a node, and a BestEffort stream loses nothing', async () => {
    const receivers = NODES.map((node) => site.pod(`feeds/receiver-${node}`, node, iperfReceiver('239.1.1.1')));
    await site.cluster.apply([group('feeds/ticks', { address: '239.1.1.1' }), ...receivers]);
    await site.expectStatus('feeds/ticks', { nodes: 3, receivers: 3 });
    await site.cluster.apply(site.pod('feeds/sender', 0, iperfSender('239.1.1.1', '2m', 45)));
    await site.expectStatus('feeds/ticks', { senders: 1 });

    const [cordoned] = await until(parents);
    await site.kubectl(`cordon ${cordoned}`);
    await until(async () => expect(await parents()).not.toContain(cordoned));
    expect((await status()).rendezvousPoints[0].nodes).not.toContain(cordoned);

    const [tainted] = await until(parents);
    const [last] = site.cluster.nodes.map(({ name }) => name).filter((name) => name !== cordoned && name !== tainted);
    await site.kubectl(`taint node ${tainted} ToBeDeletedByClusterAutoscaler=1:NoSchedule`);
    await until(async () => expect(await parents()).toEqual([last]));

    const nodes = { matchLabels: { 'kubernetes.io/hostname': cordoned } };
    await site.cluster.apply(overlayFleet('default', { relays: { nodes } }));
    await site.kubectl(`uncordon ${cordoned}`);
    await until(async () => expect(await parents()).toEqual([cordoned]));

    expect((await site.get('pod sender -n feeds')).status.phase).toBe('Running');
    for (const node of NODES) expect(await site.iperfResults(`feeds/receiver-${node}`)).toMatchObject([{ lost: 0 }]);
  });
});
