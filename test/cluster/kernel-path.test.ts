import { test } from 'vitest';
import { kernelPathUnavailable } from '../fleet/bed/kernel.ts';
import { describeSlowIfAvailable } from '../support/available.ts';
import { externalKubeconfig } from './bed/external.ts';
import { clusterUnavailable } from './bed/index.ts';
import { expectKernelPath, expectPinned } from './kernel-path.ts';
import { SYSTEM, useCluster } from './support.ts';

const unavailable = externalKubeconfig()
  ? 'needs a cluster of its own'
  : (clusterUnavailable() ?? kernelPathUnavailable());

describeSlowIfAvailable('the chart with agent.kernelPath', unavailable, () => {
  const site = useCluster({ cni: 'bridge' });

  test('carries an unencrypted group in the kernel, and leaves nothing there after an uninstall', async () => {
    await site.install();
    await site.namespaces('feeds');
    await expectKernelPath(site, ['feeds']);
    await site.cluster.helm(['uninstall', 'grovecast', SYSTEM, '--wait']);
    await expectPinned(site, false);
  });
});
