import { beforeAll, describe, expect, test } from 'vitest';
import { ACCESS_OBJECT, TENANT_QUERIES, TOKEN_HEADER } from '../../bus/tenant-access.ts';
import { describeSlowIfAvailable } from '../support/available.ts';
import { iperfReceiver, iperfSender } from '../support/iperf.ts';
import { group } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { clusterUnavailable, RELEASE_NAMESPACE } from './bed/index.ts';
import { SYSTEM, useCluster } from './support.ts';
import { type Viewer, viewerOf } from './viewer.ts';

const TOKEN_SECONDS = 20;
const PROXY = `/api/v1/namespaces/${RELEASE_NAMESPACE}/services/grovecast-tenants/proxy`;

/** kubectl cannot set a header. */
const REQUEST = `
  import { KubeClient } from '${new URL('../../dist/operator/kube/client.js', import.meta.url)}';
  const [path, token] = process.argv.slice(1);
  const answer = new KubeClient({}).call('GET', path, { headers: { '${TOKEN_HEADER}': token } });
  console.log(await answer.then(JSON.stringify, (error) => error.message));`;

describeSlowIfAvailable('a user who may only view one namespace', clusterUnavailable(), () => {
  const site = useCluster();
  let feeds: Viewer;
  let desk: Viewer;
  const tokenOf = (namespace) =>
    site.kubectl(`get configmap ${ACCESS_OBJECT} -n ${namespace} -o jsonpath={.data.token}`);
  /** Returns the answer, or the refusal. */
  const request = (viewer, path, token) =>
    site.cluster.run(process.execPath, ['--input-type=module', '-e', REQUEST, PROXY + path, token], {
      env: viewer.env,
    });
  const freshToken = async (viewer, namespace) => {
    await site.kubectl(`delete configmap ${ACCESS_OBJECT} -n ${namespace} --ignore-not-found`);
    await viewer.plugin(`status -n ${namespace}`);
    return tokenOf(namespace);
  };

  // `desk` imports `feeds/ticks`. All that one of the two must not learn of the other has "feeds-" or "desk-" in its name.
  beforeAll(async () => {
    await site.install(`--set=tenantAccess.tokenSeconds=${TOKEN_SECONDS}`);
    await site.namespaces('feeds', 'desk', 'bare', 'unasked');
    const everyone = { namespaceSelector: {} };
    await site.cluster.apply([
      group('feeds/ticks', { address: '239.1.1.1', sources: everyone, receivers: everyone }),
      group('feeds/feeds-private', { address: '239.2.2.2' }),
      group('desk/desk-prices', { import: { namespace: 'feeds', name: 'ticks' } }),
      site.pod('feeds/feeds-sender', 0, iperfSender('239.1.1.1', '100k', 900)),
      site.pod('feeds/feeds-receiver', 1, iperfReceiver('239.1.1.1')),
      site.pod('desk/desk-sender', 1, iperfSender('239.1.1.1', '100k', 900)),
      site.pod('desk/desk-receiver', 1, iperfReceiver('239.1.1.1')),
      site.pod('bare/lonely', 2, iperfReceiver('239.3.3.3')),
    ]);
    await site.expectStatus('feeds/ticks', { receivers: 2, senders: 2 });
    [feeds, desk] = [await viewerOf(site, 'feeds'), await viewerOf(site, 'desk')];
  });

  test.for(['token', 'certificate'])('gets live answers with a %s', async (login, { skip }) => {
    skip(site.cluster.external && login === 'certificate', "it needs the bed's own cluster");
    const viewer = await viewerOf(site, 'feeds', login);
    await until(async () =>
      expect(await viewer.plugin('why feeds-receiver ticks')).toMatch(/were written into feeds-receiver/),
    );
    await until(async () => expect(await viewer.plugin('tree ticks')).toMatch(/[\d.]+ ms +0% loss +[\d.]+ kbit\/s/));
    expect(await viewer.plugin('status')).toMatch(/^2 of 2 groups ready, 2 of 2 nodes ready\n/);
    expect(await viewer.plugin('discover')).toMatch(/239\.1\.1\.1 .*ticks.*feeds-sender/);
    expect(await viewer.plugin('top')).toMatch(/ticks[\s\S]*feeds-sender/);
    expect(await viewer.plugin('ping ticks --count 300')).toMatch(/ 300\/300 +0% .* Ok$/m);
    expect(await viewer.plugin('events -n feeds')).toContain('feeds-receiver');
    await expect(viewer.plugin('links')).rejects.toThrow('the Role grovecast-inspect');
  });

  test('is answered in a namespace that has no group', async () => {
    const viewer = await viewerOf(site, 'bare');
    const view = JSON.parse(await viewer.plugin('status -o json'));
    expect(view).toMatchObject({ groups: [], nodes: [{ name: site.cluster.nodes[2].name }], problems: [] });
    await until(async () => expect(await viewer.plugin('discover -o yaml')).toContain('address: 239.3.3.3'));
  });

  test('learns no name from another namespace by any query, also of a group that both use', async () => {
    const sides = [
      [feeds, 'feeds', 'ticks', /desk|bare|lonely/],
      [desk, 'desk', 'desk-prices', /feeds-|bare|lonely/],
    ];
    for (const [viewer, namespace, name, foreign] of sides) {
      for (const query of TENANT_QUERIES) {
        for (const subject of [
          `pod=${namespace}-receiver&group=${name}`,
          `pod=${namespace}-sender&group=${name}`,
          '',
        ]) {
          if (subject === '' && ['why', 'ping'].includes(query)) continue;
          await viewer.plugin('status');
          const path = `/v1/${query}?namespace=${namespace}&${subject}`;
          const answer = await until(async () => {
            const text = await request(viewer, path, await tokenOf(namespace));
            if (text.includes('HTTP 403')) await viewer.plugin('status');
            expect(text, path).toMatch(/^\{"version":1/);
            return text;
          });
          expect(answer, path).not.toMatch(foreign);
        }
      }
    }
  });

  test('is refused another namespace, and all that is not a query of its own', async () => {
    await expect(desk.plugin('status -n feeds')).rejects.toThrow('the role view in namespace feeds');
    await expect(desk.plugin('why feeds-receiver feeds/ticks')).rejects.toThrow('the role view in namespace feeds');
    await expect(desk.kubectl(`get configmap ${ACCESS_OBJECT} -n feeds`)).rejects.toThrow('Forbidden');
    const token = await freshToken(desk, 'desk');
    expect(await request(desk, '/v1/status?namespace=desk', token)).toContain('desk-prices');
    for (const query of ['namespace=feeds', 'namespace=desk&namespace=feeds', 'namespace=nowhere', ''])
      expect(await request(desk, `/v1/status?${query}`, token)).toContain('HTTP 403');
    for (const path of ['/v1/links', '/v1/routes', '/v1/trace', '/metrics'])
      expect(await request(desk, `${path}?namespace=desk`, token)).toContain('HTTP 404');
    for (const service of ['grovecast-operator:http', 'grovecast-tenants:9470'])
      await expect(desk.kubectl(`get --raw ${PROXY.replace('grovecast-tenants', service)}/metrics`)).rejects.toThrow(
        'Forbidden',
      );
  });

  test('is refused with a forged token, and the plugin gets a new one in its place', async () => {
    const [version, expiry, signature] = (await freshToken(desk, 'desk')).split('.');
    const forged = [`${version}.${Number(expiry) + 3600}.${signature}`, `${version}.${expiry}.${'A'.repeat(43)}`, 'x'];
    for (const token of forged) {
      expect(await request(desk, '/v1/status?namespace=desk', token)).toContain('HTTP 403');
      await site.kubectl(`patch configmap ${ACCESS_OBJECT} -n desk -p`, JSON.stringify({ data: { token } }));
      expect(await desk.plugin('status')).toMatch(/^1 of 1 group ready/);
    }
  });

  test("loses access with its RoleBinding, and a token that it has kept within that token's life", async () => {
    const viewer = await viewerOf(site, 'desk');
    const token = await freshToken(viewer, 'desk');
    const expiresAtMs = Number(token.split('.')[1]) * 1000;
    expect(expiresAtMs).toBeLessThanOrEqual(Date.now() + TOKEN_SECONDS * 1000);
    expect(await request(viewer, '/v1/status?namespace=desk', token)).toContain('desk-prices');
    await site.kubectl(`delete rolebinding ${viewer.name} -n desk`);
    await until(() => expect(viewer.plugin('status')).rejects.toThrow('the role view in namespace desk'));
    await until(() => expect(Date.now()).toBeGreaterThan(expiresAtMs), TOKEN_SECONDS * 1000);
    expect(await request(viewer, '/v1/status?namespace=desk', token)).toContain('HTTP 403');
    expect(await desk.plugin('status')).toMatch(/^1 of 1 group ready/);
  });

  test('who may view all namespaces gets the stored status of all, and the live one of each', async () => {
    await site.kubectl('create clusterrolebinding auditor --clusterrole=view --user=auditor');
    await until(async () =>
      expect(await site.plugin('status --as auditor')).toMatch(/^Last known: 3 of 3.*\n.*with -n/),
    );
    expect(await site.plugin('status -n desk --as auditor')).toMatch(/^1 of 1 group ready/);
    await site.kubectl('delete clusterrolebinding auditor');
  });

  test('is told when a quota keeps the token out', async () => {
    await site.namespaces('full');
    await site.kubectl('create quota none -n full --hard=count/configmaps=0');
    await until(() =>
      expect(site.kubectl('create configmap one -n full --dry-run=server')).rejects.toThrow('exceeded'),
    );
    const viewer = await viewerOf(site, 'full');
    expect(await viewer.plugin('status')).toMatch(/^Last known: .*\n.*its Events say why/);
    expect(await viewer.kubectl('get events')).toMatch(/TokenNotWritten.*exceeded quota/);
  });

  test('costs the operator the right to one name, and no write where nobody asks', async () => {
    const operator = `--as=system:serviceaccount:${RELEASE_NAMESPACE}:grovecast-operator`;
    const other = { apiVersion: 'v1', kind: 'ConfigMap', metadata: { name: 'other', namespace: 'feeds' } };
    await expect(
      site.cluster.kubectl(['apply', '--server-side', '-f', '-', operator], { input: JSON.stringify(other) }),
    ).rejects.toThrow('Forbidden');
    for (const line of ['create configmap other', 'get configmaps'])
      await expect(site.kubectl(`${line} -n feeds ${operator}`)).rejects.toThrow(/forbidden/i);
    await expect(tokenOf('unasked')).rejects.toThrow('NotFound');
  });

  describe('while the operator is down', () => {
    beforeAll(async () => {
      await site.kubectl(`scale deployment/grovecast-operator ${SYSTEM} --replicas=0`);
      await until(async () => expect(await site.pods('operator')).toEqual([]), 60_000);
    });

    test('gets the stored status', async () => {
      expect(await feeds.plugin('status')).toMatch(/^Last known: 2 of 2 groups.*\n.*no operator pod is ready/);
    });

    test('can have its namespace deleted', async () => {
      expect(await tokenOf('desk')).not.toBe('');
      await site.kubectl('delete namespace desk --timeout=90s');
      await expect(site.get('namespace desk')).rejects.toThrow('NotFound');
    });
  });

  test('is back to the stored status when the chart turns access off, and the tokens go', async () => {
    await site.install('--set=tenantAccess.enabled=false', '--force-conflicts');
    expect(await feeds.plugin('status')).toMatch(/^Last known: .*\n.*the Role grovecast-inspect/);
    await until(() => expect(tokenOf('feeds')).rejects.toThrow('NotFound'), 60_000);
  });
});
