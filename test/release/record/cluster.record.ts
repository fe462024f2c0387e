/** What the release's chart and operator leave in a real cluster, which is peered with a fleet. */
import { expect, test } from 'vitest';
import { SYSTEM, useCluster } from '../../cluster/support.ts';
import { startBed } from '../../fleet/bed/index.ts';
import { overlayFleet, peerSecret } from '../../support/manifests.ts';
import { KEY } from '../../support/operators.ts';
import { until } from '../../support/until.ts';
import { FAR_RESOURCES, FLEET_SPEC, RESOURCES } from './resources.ts';
import { save, saveRows } from './save.ts';

const site = useCluster();

/** Of nodes and pods, only what the operator plans from. */
function trimmed({ apiVersion, kind, metadata, ...rest }) {
  const { annotations, ownerReferences, ...kept } = metadata;
  const parts = {
    Node: { status: { addresses: rest.status?.addresses } },
    Pod: { spec: { nodeName: rest.spec?.nodeName }, status: { podIP: rest.status?.podIP } },
  };
  return { apiVersion, kind, metadata: kept, ...(parts[kind] ?? rest) };
}

test('Secrets, the peering state and resources', async () => {
  await site.install();
  await site.namespaces('feeds', 'desk');
  const west = await startBed(['a1']);
  const { space } = west.nodes.a1;
  await site.cluster.onNode('n1', 'ip', ['-batch', '-'], {
    input: `link add wan up type veth peer name wan netns ${space.pid}\naddress add 198.18.0.1/24 dev wan\n`,
  });
  await space.ip('address add 198.18.0.2/24 dev wan', 'link set wan up');
  const peers = [{ name: 'east', endpoints: ['198.18.0.1'] }];
  west.apply(peerSecret('east', KEY), overlayFleet('default', { peering: { name: 'west' }, peers }), ...FAR_RESOURCES);

  await site.kubectl('label node n1 role=gateway');
  await site.cluster.kubectl(['apply', SYSTEM, '--filename=-'], { input: JSON.stringify(peerSecret('west', KEY)) });
  const peering = { name: 'east', nodeSelector: { role: 'gateway' } };
  const fleet = (keys) => overlayFleet('default', { ...FLEET_SPEC, peering, peers: [{ name: 'west' }], keys });
  await site.cluster.apply([fleet({ rotateSeconds: 5 }), ...RESOURCES, site.pod('feeds/reader', 0, 'sleep 600')]);
  const keys = async () => JSON.parse(atob((await site.get(`secret grovecast-keys ${SYSTEM}`)).data.rotation));
  await until(async () => expect((await keys()).current.epoch).toBeGreaterThan(0), 120_000);
  await site.cluster.apply(fleet({ rotateSeconds: 3_600 }));
  await site.agentsRolledOut();
  for (const name of ['in', 'out']) await site.expectStatus(`feeds/${name}`, { address: expect.any(String) });
  await until(async () => expect(Object.keys(await keys())).toEqual(['version', 'current', 'sinceMs']), 120_000);

  const { metadata, spec } = (await site.pods('agent')).find((pod) => pod.spec.nodeName === 'n1');
  const { args } = spec.containers[0];
  const read = `fs.readFileSync('${args[args.indexOf('--state-dir') + 1]}/config.json', 'utf8')`;
  const config = await until(async () => {
    const text = await site.kubectl(`exec ${metadata.name} ${SYSTEM} -c agent -- /usr/local/bin/node -p`, read);
    expect(text).not.toContain('"spare"');
    return text.trimEnd();
  });
  const lists = await Promise.all(
    [
      `secrets grovecast-keys grovecast-nats grovecast-peer-west ${SYSTEM}`,
      `configmaps grovecast-peering grovecast-nats-ca ${SYSTEM}`,
      'multicastgroups,layeringpolicies,rendezvouspoints,overlayfleets --all-namespaces',
      'namespaces feeds desk',
      'nodes,pods -n feeds',
    ].map((line) => site.get(line)),
  );
  saveRows(
    'cluster/objects.tsv',
    lists.flatMap(({ items }) => items).map((object) => [JSON.stringify(trimmed(object))]),
  );
  save('cluster/config.json', config);
});
