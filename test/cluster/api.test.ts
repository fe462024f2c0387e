import { expect, test } from 'vitest';
import { KIND_NAMES, KINDS } from '../../crds/kinds.ts';
import { describeIfAvailable } from '../support/available.ts';
import { INVALID_RESOURCES } from '../support/invalid-resources.ts';
import { group, overlayFleet, rendezvousPoint } from '../support/manifests.ts';
import { controlPlaneUnavailable, startControlPlane } from './bed/index.ts';
import { useCluster } from './support.ts';

describeIfAvailable('the API server, with the CRDs and no operator', controlPlaneUnavailable(), () => {
  const site = useCluster({}, startControlPlane);

  test('the plugin says when Grovecast is not installed', async () => {
    await expect(site.plugin('why pod group')).rejects.toThrow('Grovecast is not installed in this cluster');
    await expect(site.plugin('status')).rejects.toThrow('Grovecast is not installed in this cluster');
  });

  test('accepts the CRDs and the examples', async () => {
    await site.kubectl('apply -f helm/grovecast/generated');
    await site.kubectl('wait --for=condition=Established crd --all');
    await site.kubectl('create namespace feeds');
    await site.kubectl('create namespace desk');
    for (const path of ['', 'demo/group.yaml', 'market-data', 'notices', 'programs', 'routing'])
      expect(await site.kubectl(`apply --dry-run=server -f examples/${path}`)).toContain('multicastgroup');
  });

  test.each(INVALID_RESOURCES)(
    'refuses invalid resource %#, naming field and reason',
    async (object, field, reason) => {
      const error = await site.cluster
        .kubectl(['create', '-f', '-'], { input: JSON.stringify(object) })
        .catch((failure) => failure);
      expect(error.message).toContain(field);
      expect(error.message).toContain(reason);
    },
  );

  test.each([group('default/bare'), rendezvousPoint('bare'), overlayFleet('default')])(
    'fills in the same defaults as the schema for a $kind, and marks it as not yet seen',
    async ({ spec, ...object }) => {
      await site.cluster.apply(object);
      const stored = await site.get(`${object.kind} ${object.metadata.name}`);
      expect(stored.spec).toEqual(KINDS[object.kind].spec.parse({}));
      expect(stored.status).toEqual({ observedGeneration: -1 });
    },
  );

  test('offers descriptions, short names and a category', async () => {
    expect(await site.kubectl('explain mcg.spec.tree.maxFanout')).toContain('The most children that a node may have.');
    for (const kind of KIND_NAMES) await site.kubectl(`get ${KINDS[kind].shortName}`);
    expect((await site.kubectl('get grovecast --output=name')).trim().split('\n')).toHaveLength(3);
  });

  test('the plugin shows a group that no operator has seen', async () => {
    expect(await site.plugin('status')).toMatch(/no operator pod is ready[\s\S]*bare .*NotReconciled/);
  });
});
