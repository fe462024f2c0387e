import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { GROVECAST } from '../../fleet/fleet.ts';
import { iperfSummaries } from '../support/iperf.ts';
import { until } from '../support/until.ts';
import { RELEASE_NAMESPACE, startCluster } from './bed/index.ts';

export const SYSTEM = `--namespace=${RELEASE_NAMESPACE}`;
/** The tests' own namespaces bear this label, so that they can be removed from a cluster that is not ours. */
const OURS = 'grovecast.io/test';

/** What the suites do to a cluster, in their own words. `cluster` is set while the suite runs. */
export class Site {
  cluster;

  /** Takes a command line without quoting, then any arguments that hold spaces. */
  kubectl(line: string, ...args: string[]) {
    return this.cluster.kubectl([...line.split(' '), ...args]);
  }

  async get(line: string) {
    return JSON.parse(await this.kubectl(`get ${line} --output=json`));
  }

  /** Runs the plugin the way kubectl finds it. */
  plugin(line: string, options = {}) {
    const PATH = `${GROVECAST.replace(/\/grovecast$/, '')}:${process.env.PATH}`;
    return this.cluster.kubectl(['grovecast', ...line.split(' ')], { ...options, env: { ...options.env, PATH } });
  }

  async namespaces(...names: string[]) {
    await this.cluster.apply(
      names.map((name) => ({ apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels: { [OURS]: 'true' } } })),
    );
    for (const name of names) await until(() => this.kubectl(`get serviceaccount default -n ${name}`));
  }

  /** An ordinary pod, with no capabilities and not root. `node` is an index. */
  pod(id: string, node: number, command: string, labels = {}) {
    const [namespace, name] = id.split('/');
    const securityContext = { runAsUser: 1000, allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } };
    const container = {
      name: 'main',
      image: this.cluster.images.toolbox,
      imagePullPolicy: 'IfNotPresent',
      securityContext,
    };
    return {
      apiVersion: 'v1',
      kind: 'Pod',
      metadata: { name, namespace, labels },
      spec: {
        nodeName: this.cluster.nodes[node].name,
        restartPolicy: 'Never',
        terminationGracePeriodSeconds: 1,
        // Without a request, a receiver can wait for the processor until its socket overflows.
        containers: [
          {
            ...container,
            command: command.split(' '),
            resources: { requests: { cpu: command.startsWith('iperf') ? '200m' : '1m' } },
          },
        ],
      },
    };
  }

  /** An ordinary pod that runs our own command. */
  commandPod(id: string, node: number, words: string) {
    const pod = this.pod(id, node, 'sleep 1');
    const [container] = pod.spec.containers;
    Object.assign(container, { image: this.cluster.images.grovecast, command: undefined, args: words.split(' ') });
    return pod;
  }

  logs(id: string) {
    const [namespace, name] = id.split('/');
    return this.kubectl(`logs -n ${namespace} ${name}`);
  }

  async install(...args: string[]) {
    await this.cluster.installChart(args);
    await this.agentsRolledOut();
  }

  async agentsRolledOut() {
    await until(() => this.kubectl(`rollout status daemonset/grovecast-agent ${SYSTEM} --timeout=10s`), 180_000);
  }

  async pods(component: string) {
    return (await this.get(`pods ${SYSTEM} --selector=app.kubernetes.io/component=${component}`)).items;
  }

  async leader() {
    return (await this.get(`lease grovecast-operator ${SYSTEM}`)).spec.holderIdentity.split('_')[0];
  }

  metricsOf(pod: string, port = 9470) {
    return this.kubectl(`get --raw /api/v1/namespaces/${RELEASE_NAMESPACE}/pods/${pod}:${port}/proxy/metrics`);
  }

  /** Waits until the status is current and looks like this. `conditions` maps each type that is True to its reason. */
  expectStatus(id: string, expected, { kind = 'multicastgroup', timeoutMs = 60_000 } = {}) {
    const [name, namespace = 'default'] = id.split('/').reverse();
    return until(async () => {
      const { metadata, status } = await this.get(`${kind} ${name} -n ${namespace}`);
      const holding = (status.conditions ?? []).filter((each) => each.status === 'True');
      const { conditions, ...fields } = expected;
      expect(status).toMatchObject({ observedGeneration: metadata.generation, ...fields });
      if (conditions) expect(Object.fromEntries(holding.map(({ type, reason }) => [type, reason]))).toEqual(conditions);
      return status;
    }, timeoutMs);
  }

  /** Waits for an iperf receiver's summaries, one for each sender, and returns them. */
  iperfResults(id: string, senders = 1) {
    return until(async () => {
      const log = await this.logs(id);
      const summaries = iperfSummaries(log);
      expect(summaries, log).toHaveLength(senders);
      return summaries;
    }, 120_000);
  }
}

/** Gives the enclosing suite a cluster. */
export function useCluster(options = {}, start = startCluster): Site {
  const site = new Site();
  beforeAll(async () => {
    site.cluster = await start(options);
  });
  afterEach(async ({ task }) => {
    if (task.result?.state === 'fail') process.stderr.write(`${await site.cluster.diagnostics()}\n`);
  });
  afterAll(async () => {
    if (site.cluster?.external) {
      await site.kubectl(`delete namespaces --selector=${OURS}`);
      await site.cluster.helm(['uninstall', 'grovecast', SYSTEM, '--ignore-not-found', '--wait']);
    }
    await site.cluster?.stop();
  });
  return site;
}
