import { beforeAll, expect, test } from 'vitest';
import { groupSeriesIn } from '../fleet/bed/group-metrics.ts';
import { describeSlowIfAvailable } from '../support/available.ts';
import { iperfReceiver } from '../support/iperf.ts';
import { group } from '../support/manifests.ts';
import { metricIn } from '../support/metrics.ts';
import { until } from '../support/until.ts';
import { clusterUnavailable } from './bed/index.ts';
import { SYSTEM, useCluster } from './support.ts';

const ADDRESS = '239.1.1.1';

async function sendDatagrams(count, address) {
  const socket = require('node:dgram').createSocket('udp4');
  for (let sent = 0; sent < count; sent++) await new Promise((done) => socket.send('tick', 9, address, done));
  socket.close();
}

describeSlowIfAvailable('group metrics from the chart', clusterUnavailable(), () => {
  const site = useCluster();

  beforeAll(async () => {
    await site.install('--set=monitoring.groupMetrics.enabled=true');
    await site.namespaces('feeds');
    const sender = site.pod('feeds/sender', 0, 'sleep 1');
    Object.assign(sender.spec.containers[0], {
      image: site.cluster.images.grovecast,
      command: ['/usr/local/bin/node', '-e', 'setTimeout(() => {}, 1_200_000)'],
    });
    await site.cluster.apply([
      group('feeds/ticks', { address: ADDRESS }),
      sender,
      ...[1, 2].map((node) => site.pod(`feeds/receiver-${node}`, node, iperfReceiver(ADDRESS))),
    ]);
    await site.expectStatus('feeds/ticks', { receivers: 2, selectedSources: 3 });
  });

  const send = (count) =>
    site.kubectl('exec sender -n feeds -- /usr/local/bin/node -e', `(${sendDatagrams})(${count}, '${ADDRESS}')`);
  const countsAt = async (pod) => {
    const series = groupSeriesIn(await site.metricsOf(pod));
    return [series['packets.sent'], series['packets.delivered']];
  };

  test("count each datagram on one replica, through the bundled NATS's permissions and a change of leader", async () => {
    const leader = await site.leader();
    const [follower] = (await site.pods('operator'))
      .map(({ metadata }) => metadata.name)
      .filter((name) => name !== leader);
    await send(100);
    await until(async () => expect(await countsAt(leader)).toEqual([100, 200]));
    expect(await countsAt(follower)).toEqual([0, 0]);
    for (const pod of [leader, follower])
      expect(metricIn(await site.metricsOf(pod), 'grovecast_operator_agents_without_counters')).toBe(0);

    await site.kubectl(`annotate pod ${leader} ${SYSTEM} controller.kubernetes.io/pod-deletion-cost=-1`);
    await site.kubectl(`scale deployment/grovecast-operator ${SYSTEM} --replicas=1`);
    await site.kubectl(`wait pod/${leader} ${SYSTEM} --for=delete --timeout=60s`);
    await send(30);
    await until(async () => expect(await countsAt(follower)).toEqual([30, 60]), 60_000);
  });

  test('top lists the pods through the API server', async () => {
    const { groups, unanswered } = JSON.parse(await site.plugin('top ticks -n feeds -o json'));
    expect(unanswered).toEqual([]);
    expect(groups[0].pods.map(({ name }) => name)).toEqual(expect.arrayContaining(['receiver-1', 'receiver-2']));
  });
});
