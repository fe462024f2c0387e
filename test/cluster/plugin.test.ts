import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { stateEvent } from '../../bus/events.ts';
import { GROVECAST } from '../../fleet/fleet.ts';
import { describeSlowIfAvailable } from '../support/available.ts';
import { iperfReceiver, iperfSender } from '../support/iperf.ts';
import { group, selecting } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { CHART, clusterUnavailable } from './bed/index.ts';
import { SYSTEM, useCluster } from './support.ts';

describeSlowIfAvailable('kubectl grovecast', clusterUnavailable(), () => {
  const site = useCluster();
  const wanted = { role: 'subscriber' };
  const why = (pod, name = 'ticks') => site.plugin(`why ${pod} ${name} -n feeds`);

  beforeAll(async () => {
    await site.install();
    await site.namespaces('feeds');
    await site.cluster.apply([
      group('feeds/ticks', { address: '239.1.1.1', receivers: selecting(wanted) }),
      site.pod('feeds/near', 0, iperfReceiver('239.1.1.1'), wanted),
      site.pod('feeds/far', 1, iperfReceiver('239.1.1.1'), wanted),
      site.pod('feeds/asleep', 1, 'sleep 3600', wanted),
      site.pod('feeds/unlabelled', 2, iperfReceiver('239.1.1.1')),
    ]);
    await site.expectStatus('feeds/ticks', { receivers: 2, selectedSources: 4 });
  });

  test('why follows a pod from not getting the traffic to getting it', async () => {
    expect((await why('unlabelled')).split('\n')[0]).toBe(
      "unlabelled does not get ticks because its labels do not match the group's spec.receivers.podSelector.",
    );
    expect(await why('asleep')).toContain('no program in it has joined 239.1.1.1');
    expect(await why('nobody')).toContain('no such pod is running');
    expect(await why('far', 'tocks')).toContain('has no such MulticastGroup');
    expect(await why('far')).toContain('nothing has been sent to 239.1.1.1 in the last 30 seconds');
    await site.cluster.apply(site.pod('feeds/sender', 0, iperfSender('239.1.1.1', '1m', 240)));
    await until(
      async () => expect(await why('pod/far')).toMatch(/^[\d,]+ packets of ticks were written into far/),
      60_000,
    );
  });

  test('status leads with a summary, and gives JSON and YAML', async () => {
    expect((await site.plugin('status')).split('\n')[0]).toMatch(/^1 of 1 group ready, (\d+) of \1 nodes ready$/);
    const expected = {
      namespace: 'feeds',
      name: 'ticks',
      ready: true,
      tree: [{ parent: null }, { parent: expect.any(String) }],
    };
    expect(JSON.parse(await site.plugin('status -n feeds ticks -o json')).groups).toMatchObject([expected]);
    expect(parse(await site.plugin('status -A -o yaml')).groups).toMatchObject([expected]);
    await expect(site.plugin('status -n default ticks')).rejects.toThrow(
      'there is no MulticastGroup ticks in namespace default',
    );
  });

  test("tree shows each edge's delay, loss and rate, and takes its namespace from the context", async () => {
    await until(
      async () => expect(await site.plugin('tree ticks -n feeds')).toMatch(/[\d.]+ ms +0% loss +1\.\d+ Mbit\/s/),
      30_000,
    );
    expect(await site.plugin('tree ticks -n feeds -o dot')).toMatch(/^digraph[\s\S]* -> /);
    expect(await site.plugin('tree ticks -n feeds -o svg')).toMatch(/^<svg[\s\S]*Mbit\/s/);
    await expect(site.plugin('tree ticks --context nowhere')).rejects.toThrow('the kubeconfig has no context nowhere');

    const config = JSON.parse(await site.kubectl('config view --raw --flatten --minify --output=json'));
    config.contexts.push({ name: 'other', context: { ...config.contexts[0].context, namespace: 'feeds' } });
    const script = 'cat >"$1"; "$0" tree ticks --kubeconfig "$1" --context other; status=$?; rm "$1"; exit $status';
    const file = (await site.cluster.run('mktemp', [])).trim();
    expect(await site.cluster.run('sh', ['-c', script, GROVECAST, file], { input: JSON.stringify(config) })).toMatch(
      /^feeds\/ticks/,
    );
  });

  test('the Role grovecast-inspect is enough, also for the commands that tenants do not have', async () => {
    await site.kubectl(`create rolebinding inspect ${SYSTEM} --role=grovecast-inspect --user=platform`);
    await site.kubectl('create rolebinding view -n feeds --clusterrole=view --user=tenant');
    await until(async () =>
      expect(await site.plugin('why far feeds/ticks --as platform')).toMatch(/of ticks were written into far/),
    );
    expect(await site.plugin('links --as platform')).toMatch(/^NODE +PEER/);
    await expect(site.plugin('-n feeds --as tenant links')).rejects.toThrow('the Role grovecast-inspect');
  });

  test('events --follow prints each event once, through a change of operator', async () => {
    const follower = site.cluster.spawn(GROVECAST, ['events', '--follow', '-n', 'feeds', '-o', 'json']);
    let output = '';
    follower.stdout.on('data', (chunk) => (output += chunk));
    const about = (pod) =>
      output
        .split('\n')
        .slice(0, -1)
        .map((line) => stateEvent.parse(JSON.parse(line)))
        .filter((event) => event.pod === pod)
        .map(({ type }) => type);
    await until(() => expect(about('far')).toEqual(['joined']));
    await site.cluster.apply(site.pod('feeds/visitor', 2, iperfReceiver('239.1.1.1'), wanted));
    await until(() => expect(about('visitor')).toEqual(['joined']), 60_000);
    for (const { metadata } of await site.pods('operator')) {
      await site.kubectl(`delete pod ${metadata.name} ${SYSTEM}`);
      await site.kubectl(`rollout status deployment/grovecast-operator ${SYSTEM}`);
    }
    await site.kubectl('delete pod visitor -n feeds');
    await until(() => expect(about('visitor')).toEqual(['joined', 'left']), 60_000);
    expect(about('far')).toEqual(['joined']);
    follower.kill();
  });

  test('operator and agents log JSON, and serve every metric that the dashboard and the alerts use', async () => {
    const [[operator], [agent]] = [await site.pods('operator'), await site.pods('agent')];
    const served = (await site.metricsOf(operator.metadata.name)) + (await site.metricsOf(agent.metadata.name, 9471));
    const queries = [
      ...parse(readFileSync(`${CHART}/monitoring/alerts.yaml`, 'utf8')).groups.flatMap(({ rules }) => rules),
      ...JSON.parse(readFileSync(`${CHART}/monitoring/dashboard.json`, 'utf8')).panels.flatMap(
        ({ targets = [] }) => targets,
      ),
    ].flatMap(({ expr }) => (expr.includes('grovecast_group_') ? [] : expr));
    const selectors = queries.flatMap((query) => [
      ...query.matchAll(/((?:grovecast|process)_\w+)(?:\{(\w+)=~?"([\w|]+)"\})?/g),
    ]);
    expect(selectors.length).toBeGreaterThan(queries.length);
    for (const [, name, label, values] of selectors) {
      expect(served).toContain(`# TYPE ${name} `);
      for (const value of values?.split('|') ?? []) expect(served).toContain(`${name}{${label}="${value}"}`);
    }
    expect(served).not.toMatch(/feeds|ticks/);
    for (const { metadata } of [operator, agent]) {
      const lines = (await site.logs(`grovecast-system/${metadata.name}`)).trim().split('\n');
      for (const line of lines)
        expect(JSON.parse(line)).toMatchObject({ level: expect.any(String), msg: expect.any(String) });
    }
  });

  describe('on a sick cluster', () => {
    test('without NATS, status says that nobody can tell', async () => {
      await site.kubectl(`scale statefulset/grovecast-nats ${SYSTEM} --replicas=0`);
      await until(
        async () => expect(await site.plugin('status')).toContain('Problem: the operator cannot reach NATS'),
        90_000,
      );
      expect(await why('far')).toContain('nobody can tell');
      await site.expectStatus('feeds/ticks', { conditions: { Reconciling: 'NatsUnreachable' } });
      await site.kubectl(`scale statefulset/grovecast-nats ${SYSTEM} --replicas=1`);
      await site.expectStatus('feeds/ticks', { conditions: { Ready: 'Serving' }, nodes: 2 });
    });

    test('without the operator, every command answers from the resources', async () => {
      await site.kubectl(`scale deployment/grovecast-operator ${SYSTEM} --replicas=0`);
      await until(async () => expect(await site.pods('operator')).toEqual([]), 60_000);
      expect(await site.plugin('status')).toMatch(
        /^Last known: .*\n.*cannot ask the operator[\s\S]*feeds +ticks +239\.1\.1\.1 +True +2/,
      );
      expect(await site.plugin('tree ticks -n feeds')).toContain('└─ ');
      expect(await why('unlabelled')).toContain('labels do not match');
      expect(await why('far')).toContain('only the operator knows');
      await expect(site.plugin('status --as platform')).rejects.toThrow(
        '(no operator pod is ready), nor read the resources',
      );
      expect(await site.plugin('events -n feeds')).toContain('NatsUnreachable  feeds/ticks');
    });

    test('with a silent API server, it gives up and says why', async ({ skip }) => {
      skip(site.cluster.external, "it needs the bed's own cluster");
      site.cluster.freezeApiServer();
      const failure = await site.cluster.run(GROVECAST, ['status']).catch((error) => error);
      site.cluster.thawApiServer();
      expect(failure.message).toMatch(/grovecast: cannot reach the API server at .*: no answer within 5 s/);
    });
  });
});
