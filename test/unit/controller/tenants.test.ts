import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { TENANT_QUERIES, TOKEN_HEADER } from '../../../bus/tenant-access.ts';
import { FLEET_PROBLEM } from '../../../operator/plan/status/tenant-view.ts';
import { QUERIES_PER_SECOND, tenantServer } from '../../../operator/tenants/server.ts';
import { TenantTokens } from '../../../operator/tenants/tokens.ts';
import { describeIfAvailable } from '../../support/available.ts';
import { group, namespaceObject, overlayFleet, podObject, rendezvousPoint } from '../../support/manifests.ts';
import { log, natsUnavailable, startFleet } from './rig.ts';

const namespaceWith = (name: string, uid: string) => ({ ...namespaceObject(name), metadata: { name, uid } });

/** `desk` imports `feeds/ticks` as `prices`, and has a pod on node a. */
async function startTenants(source = {}) {
  const rig = await startFleet(source);
  const everyone = { namespaceSelector: {} };
  for (const object of [
    namespaceWith('feeds', '1'),
    namespaceWith('desk', '2'),
    group('feeds/ticks', { address: '239.1.1.1', sources: everyone, receivers: everyone }),
    group('desk/prices', { import: { namespace: 'feeds', name: 'ticks' } }),
    podObject('desk/trader', 'a', '10.244.0.9'),
  ])
    await rig.apply(object);
  await rig.run(2);
  const tokens = new TenantTokens(Buffer.alloc(32, 1), 300);
  const server = tenantServer({ controller: rig.controller, tokens, requestToken: () => undefined, log });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const tokenOf = (name) => tokens.issue(rig.planner.objects.Namespace.get(name), rig.clock.unixMs());
  const get = (namespace, query, parameters = {}, token = tokenOf(namespace)) =>
    fetch(
      `http://127.0.0.1:${server.address().port}/v1/${query}?${new URLSearchParams({ namespace, ...parameters })}`,
      {
        headers: { [TOKEN_HEADER]: token },
      },
    );
  return { ...rig, tokenOf, get, answer: async (...args) => (await get(...args)).json() };
}

describeIfAvailable("the operator's port for tenants", natsUnavailable, () => {
  test('has the queries that concern a namespace', () => {
    expect(TENANT_QUERIES).toEqual(expect.arrayContaining(['status', 'why', 'events']));
    for (const name of ['links', 'routes', 'trace']) expect(TENANT_QUERIES).not.toContain(name);
  });

  test('takes a token until it expires, and not for a later namespace of the same name', async () => {
    const { get, tokenOf, wait, apply } = await startTenants();
    const statusWith = async (token) => (await get('desk', 'status', {}, token)).status;
    const first = tokenOf('desk');
    await wait(299_000);
    expect([await statusWith(first), await statusWith(tokenOf('feeds')), await statusWith('')]).toEqual([
      200, 403, 403,
    ]);
    await wait(1_000);
    const second = tokenOf('desk');
    expect([await statusWith(first), await statusWith(second)]).toEqual([403, 200]);
    await apply(namespaceWith('desk', '3'));
    expect(await statusWith(second)).toBe(403);
  });

  test("limits each namespace's queries, and names what a question lacks", async () => {
    const { get, wait, answer } = await startTenants();
    for (let count = 0; count < QUERIES_PER_SECOND; count++) expect((await get('desk', 'status')).status).toBe(200);
    expect([(await get('desk', 'status')).status, (await get('feeds', 'status')).status]).toEqual([429, 200]);
    await wait(1_000);
    expect((await answer('desk', 'why', { group: 'prices' })).message).toBe('pod: is required');
  });

  test("shows of the fleet only the namespace's nodes, points and peers", async () => {
    const rig = await startTenants({ problems: () => ['spec.hostNetworkNamespaces[0]: feeds'] });
    const peers = [{ name: 'ours', namespaces: ['desk'] }, { name: 'theirs', namespaces: ['feeds'] }, { name: 'all' }];
    await rig.apply(overlayFleet('default', { peering: { name: 'here', nodeSelector: { edge: 'yes' } }, peers }));
    await rig.apply(rendezvousPoint('unused'));
    await rig.report('a', { drops: { notASource: 7, queueFull: 3 } });
    const view = await rig.answer('desk', 'status');
    expect(Object.keys(view)).toEqual(['version', 'nodes', 'groups', 'rendezvousPoints', 'peers', 'problems']);
    expect(view).toMatchObject({
      nodes: [{ name: 'a' }],
      groups: [{ name: 'prices' }],
      rendezvousPoints: [{ name: 'default' }],
      peers: [{ name: 'ours' }, { name: 'all' }],
      problems: [FLEET_PROBLEM],
    });
    expect(view.nodes[0].drops).toEqual({ queueFull: 3 });
  });

  test("names neither side's pods to the other when a shared group is in trouble", async () => {
    const rig = await startTenants();
    const pods = ['on-a', 'desk/trader'];
    const member = { id: rig.groupId, place: { parent: null, attached: true }, receivers: pods, senders: pods };
    const writeProblems = Object.fromEntries(pods.map((pod) => [pod, 'its interface is down']));
    for (const trouble of [{}, { writeProblems }, { lostRuns: pods }]) {
      await rig.run(1, { a: { groups: [{ ...member, ...trouble }] }, b: {}, c: {} });
      for (const [namespace, pod, name, foreign] of [
        ['feeds', 'on-a', 'ticks', /desk|trader|prices/],
        ['desk', 'trader', 'prices', /on-a/],
      ]) {
        for (const query of ['status', 'why']) {
          const text = JSON.stringify(await rig.answer(namespace, query, { pod, group: name }));
          expect(text).toContain(query === 'why' || Object.keys(trouble).length > 0 ? pod : name);
          expect(text).not.toMatch(foreign);
        }
      }
    }
  });

  test("does not pass on what the origin's problem says of its namespace", async () => {
    const { apply, answer } = await startTenants();
    await apply(
      group('feeds/ticks', { address: '239.1.1.1', receivers: { namespaceSelector: {} }, layeringPolicy: 'vip' }),
    );
    expect((await answer('feeds', 'status')).groups[0].message).toContain('vip');
    expect((await answer('desk', 'status')).groups[0]).toMatchObject({
      reason: 'PolicyNotFound',
      message: expect.not.stringContaining('vip'),
    });
  });

  test("lists the namespace's events, its imported trees' and those of links between its nodes", async () => {
    const { announce, answer } = await startTenants();
    await announce('a', { type: 'joined', namespace: 'feeds', group: 'ticks', pod: 'on-a' });
    await announce('a', { type: 'joined', namespace: 'desk', group: 'prices', pod: 'trader' });
    await announce('a', { type: 'parentChanged', namespace: 'feeds', group: 'ticks', parent: 'b' });
    await announce('a', { type: 'linkDown', peer: 'b' });
    await announce('a', { type: 'peerChanged', peer: 'theirs', way: null });
    const seenIn = async (namespace) => (await answer(namespace, 'events')).events.map(({ type, pod }) => pod ?? type);
    expect(await seenIn('feeds')).toEqual(['on-a', 'parentChanged', 'linkDown']);
    expect(await seenIn('desk')).toEqual(['trader', 'parentChanged']);
  });
});
