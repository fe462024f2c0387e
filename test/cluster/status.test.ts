import { beforeAll, expect, test } from 'vitest';
import { describeSlowIfAvailable } from '../support/available.ts';
import { overlayFleet } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { externalKubeconfig } from './bed/external.ts';
import { clusterUnavailable } from './bed/index.ts';
import { SYSTEM, useCluster } from './support.ts';
import { expectFlowing, startMembers } from './traffic.ts';

const unavailable = externalKubeconfig() ? "needs the bed's own cluster" : clusterUnavailable();

describeSlowIfAvailable('on a cluster with faults', unavailable, () => {
  const site = useCluster();
  const ID = 'feeds/ticks';
  const warnings = async (reason: string) =>
    (await site.get(`events -n feeds --field-selector=type=Warning,reason=${reason}`)).items.map(
      ({ message }) => message,
    );
  const agentOn = async (node: string) => (await site.pods('agent')).find(({ spec }) => spec.nodeName === node);

  beforeAll(async () => {
    await site.install();
    await site.namespaces('feeds');
    await startMembers(site);
  });

  test('a blocked port is Partitioned within 15 s, with a Warning, and fails helm test, and its gaps outlast restarts', async () => {
    const input = 'table ip firewall { chain input { type filter hook input priority 0; udp dport 7471 drop; }; }';
    await site.expectStatus(ID, { conditions: { Ready: 'Serving' }, nodes: 3 });
    await site.cluster.onNode('n3', 'nft', ['-f', '-'], { input });
    await site.expectStatus(ID, { conditions: { Reconciling: 'Partitioned' } }, { timeoutMs: 15_000 });
    await until(async () =>
      expect(await warnings('Partitioned')).toEqual([expect.stringContaining('members on n3 are')]),
    );

    await expect(site.cluster.helm(['test', 'grovecast', SYSTEM])).rejects.toThrow(/failed/i);
    // The log has standard error's line wherever the runtime has read it.
    const log = await site.kubectl(`logs job/grovecast-test ${SYSTEM}`);
    expect(log).toContain('grovecast: 3 of 3 pods did not hear all others');
    expect(log.replace(/^grovecast: .*\n/m, '')).toMatch(
      /^checked 3 of 3 nodes\nn1: got nothing from n3 .*\nn2: got nothing from n3 .*\nn3: got nothing from n1, n2 /,
    );
    expect(await site.kubectl(`get serviceaccounts,roles,rolebindings ${SYSTEM} --output=name`)).not.toContain('-test');

    await site.cluster.onNode('n3', 'nft', ['delete', 'table', 'ip', 'firewall']);
    await site.expectStatus(ID, { conditions: { Ready: 'Serving', Degraded: 'RecentGaps' } });
    await until(async () => expect(await warnings('RecentGaps')).toHaveLength(1));
    expect(await site.kubectl('get multicastgroups -n feeds')).toMatch(/DEGRADED.*\n.* RecentGaps /);
    expect(await site.cluster.helm(['test', 'grovecast', SYSTEM])).toMatch(/Phase: +Succeeded/);

    // Each of the two others has missed n3's stream, and n3 has missed both. After 30 s of silence each was reported once before.
    const stored = () => site.kubectl('get mcg ticks -n feeds -o jsonpath={.status.gaps}');
    await expectFlowing(site);
    const first = await until(async () => {
      const count = Number(await stored());
      expect([4, 8]).toContain(count);
      return count;
    });
    const watch = site.cluster.spawn(
      site.cluster.kubectlPath,
      'get mcg ticks -n feeds --watch --no-headers -o custom-columns=G:.status.gaps'.split(' '),
    );
    let history = '';
    watch.stdout.on('data', (chunk) => (history += chunk));
    await site.kubectl(`rollout restart daemonset/grovecast-agent ${SYSTEM}`);
    await site.agentsRolledOut();
    await expectFlowing(site);
    const { gaps } = JSON.parse(await site.plugin('status -o json')).groups.find(({ name }) => name === 'ticks');
    await site.expectStatus(ID, { gaps });
    await site.kubectl(`delete pods ${SYSTEM} --selector=app.kubernetes.io/component=operator`);
    await site.kubectl(`rollout status deployment/grovecast-operator ${SYSTEM}`);
    // The new leader has written status once it shows this pod.
    await site.cluster.apply(site.pod('feeds/idle', 0, 'sleep 3600'));
    await site.expectStatus(ID, { selectedReceivers: 4, gaps });
    watch.kill();
    const counts = history.trim().split(/\s+/).map(Number);
    expect(counts).toEqual(counts.toSorted((a, b) => a - b));
    expect([counts[0], counts.at(-1)]).toEqual([first, gaps]);
    expect(await warnings('Partitioned')).toHaveLength(1);
  });

  test('an agent that cannot have its port does not stay Ready, and the others are not restarted', async () => {
    const program = "dgram.createSocket('udp4').bind(7500); setTimeout(process.exit, 300_000)";
    const squatter = site.pod('feeds/squatter', 1, 'sleep 1');
    Object.assign(squatter.spec, { hostNetwork: true });
    Object.assign(squatter.spec.containers[0], {
      image: site.cluster.images.grovecast,
      command: ['/usr/local/bin/node', '-e', program],
    });
    await site.cluster.apply(squatter);
    await until(async () => expect(await site.cluster.onNode('n2', 'ss', ['-Hlun'])).toContain(':7500'), 60_000);
    await site.cluster.apply(overlayFleet('default', { port: 7500 }));
    await site.expectStatus(ID, { conditions: { Reconciling: 'NoAgent' } });
    const containerOn = async (node: string) => (await agentOn(node)).status.containerStatuses[0];
    await until(
      async () => expect(await containerOn('n2')).toMatchObject({ restartCount: 1, started: true, ready: false }),
      150_000,
    );
    expect(await containerOn('n1')).toMatchObject({ restartCount: 0, ready: true });

    await site.kubectl('delete pod squatter -n feeds');
    await until(async () => expect(await containerOn('n2')).toMatchObject({ restartCount: 1, ready: true }), 60_000);
    await expectFlowing(site);
  });
});
